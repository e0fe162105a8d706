"""stc init"""

import os
import re
import time
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from pathlib import Path
from shlex import quote
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stc_pipeline.cli.common import collect_garbage_rarely, local_path, program, warn
from stc_pipeline.core.errors import InputError, StcError
from stc_pipeline.core.units import spelt_length
from stc_pipeline.core.zones import zone
from stc_pipeline.traces.remote import is_url

if TYPE_CHECKING:
    from stc_pipeline.config.fleets import Fleet
    from stc_pipeline.config.settings import Settings
    from stc_pipeline.live.setup import FoundFeed
    from stc_pipeline.project import Project
    from stc_pipeline.traces.inspect import Inspection

# Western China, which keeps Beijing's time, is just within this.
MAX_HOURS_FROM_SUN = 3
RETAIN_AFTER_DAYS = 7


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", callback=local_path, help="The project folder to create.")],
    network: Annotated[Path, typer.Option(metavar="FILE", help="The road network.")],
    traces: Annotated[
        list[str] | None, typer.Option(metavar="PATH...", help="Trace files, folders or globs, or a feed's URL.")
    ] = None,
    more_traces: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="PATH")] = None,
    timezone: Annotated[str | None, typer.Option(metavar="TZ", help="IANA time zone. Default: UTC.")] = None,
    interval: Annotated[int | None, typer.Option(metavar="SECONDS", help="Interval length. Default: 80.")] = None,
    method: Annotated[str | None, typer.Option(metavar="NAME", help="stc_plus (default) or stc.")] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Any setting, such as traces.crs=gcj02.")
    ] = None,
    headers: Annotated[
        list[str] | None,
        typer.Option("--header", metavar="NAME=VARIABLE", help="For a feed: a header, and the variable with its key."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing stc.toml.")] = False,
    fleets: Annotated[
        list[str] | None,
        typer.Option("--fleet", metavar="NAME=PATH", help="A named fleet's traces. The first one's speed is wanted."),
    ] = None,
) -> None:
    """Create a project from a road network and GPS traces.

    Says what was understood of the files, and writes a commented stc.toml.
    """
    collect_garbage_rarely()
    root = folder.expanduser().resolve()
    if not network.expanduser().exists():
        raise InputError(network.expanduser().absolute(), "there is no such file", "Check --network")
    given = {"timezone": timezone, "interval_s": interval, "method": method}
    values: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    values["network"] = {"path": _from_project(root, str(network))}
    values["traces"] = {"paths": [_from_project(root, path) for path in [*(traces or []), *(more_traces or [])]]}
    values["traces"]["retain_after_days"] = RETAIN_AFTER_DAYS
    if not (traces or fleets):
        raise typer.BadParameter("give --traces, or a --fleet for each fleet")
    for name, equals, path in (fleet.partition("=") for fleet in fleets or []):
        if not (equals and path):
            raise StcError(f"--fleet {name}: not a name and a path. Write it like --fleet vans=exports/vans.")
        values.setdefault("fleets", {}).setdefault(name, {"paths": []})["paths"].append(_from_project(root, path))
    for override in overrides or []:
        _apply(values, override)
    # A file on the command line is looked for from here, like the others.
    for section in _trace_sections(values):
        if isinstance(feed := section.get("gtfs"), str) and feed and Path(feed).expanduser().exists():
            section["gtfs"] = _from_project(root, feed)
    if isinstance(zones := values.get("zones"), dict) and Path(str(zones.get("path"))).expanduser().exists():
        zones["path"] = _from_project(root, zones["path"])
    if "gtfs" not in values["traces"] and _is_static_feed(network.expanduser()):
        values["traces"]["gtfs"] = values["network"]["path"]
    feeds = _find_feeds(values, headers or [])
    try:
        create_project(root, values, force, feeds)
    except InputError as error:
        if not re.search(r"\b(traces|network|execution)\.[a-z]", error.fix):
            raise
        # The fix names a setting, but there is no stc.toml to put it in yet.
        raise StcError(f"{error} Give settings to `stc init` as --set KEY=VALUE.") from error
    _find_days(root)
    if "timezone" not in values:
        warn("no --timezone was given, so days run from midnight UTC and times without an offset are read as UTC.")
    for name in (name for found in feeds for name in found.variables):
        warn(f"the key in the feed's address was not written down. Put it in the environment: export {name}=...")
    print(f"Next: {program()} {'live' if feeds else 'run'} --project {quote(str(folder))}")


def _trace_sections(values: dict[str, Any]) -> list[dict[str, Any]]:
    sections = [values["traces"], *values.get("fleets", {}).values()]
    return [section for section in sections if isinstance(section, dict)]


def _is_static_feed(path: Path) -> bool:
    from stc_pipeline.network.formats.gtfs import is_feed

    return is_feed(path)


def _find_feeds(values: dict[str, Any], headers: list[str]) -> list["FoundFeed"]:
    """Moves the addresses of feeds from traces.paths to live.feeds, and from a fleet's paths to its feeds."""
    paths = [path for section in _trace_sections(values) for path in section.get("paths", [])]
    urls = [path for path in paths if isinstance(path, str) and re.match("https?://", path)]
    if any("=" not in header for header in headers) or (headers and not urls):
        raise StcError("--header goes with a feed's URL. Write it like --header x-api-key=FEED_KEY.")
    if not urls:
        return []
    from stc_pipeline.live.setup import as_feed
    from stc_pipeline.project import parse_settings
    from stc_pipeline.traces.sources import POLLS_FOLDER

    settings = parse_settings(values | {"traces": values["traces"] | {"paths": []}, "fleets": {}}, "stc init")
    from_env = dict(header.split("=", 1) for header in headers)
    found = {url: feed for url in urls if (feed := as_feed(url, from_env, settings.traces, settings.timezone))}
    for section in _trace_sections(values):
        if feeds := [
            found[path].feed.model_dump(exclude_defaults=True) for path in section.get("paths", []) if path in found
        ]:
            live, is_unnamed = values.setdefault("live", {}), section is values["traces"]
            section["paths"] = [path for path in section["paths"] if path not in found]
            if is_unnamed:
                section["paths"].append(POLLS_FOLDER)
            (live if is_unnamed else section).setdefault("feeds", []).extend(feeds)
            # A fix that falls between two polls is lost, and most feeds renew theirs twice a minute.
            live.setdefault("every_s", 30)
    return list(found.values())


def _find_days(root: Path) -> None:
    """Dagster's partitions come from the trace cache, so a sample of the files goes into it now."""
    from stc_pipeline.project import open_project
    from stc_pipeline.traces.fleets import stage_fleets

    project = open_project(root)
    settings, store = project.settings, project.store
    with suppress(StcError):  # the project is made; the first run reports whatever is still wrong
        where = (root, settings.all_fleets, settings.timezone, store.trace_cache)
        stage_fleets(*where, first_day=store.forgotten_before(), only_sample=True)


def _from_project(root: Path, path: str) -> str:
    """Relative if inside the project, so that both move together; else absolute, so that the project can move alone."""
    if is_url(path):
        return path
    absolute = Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100 (a link to the latest export stays a link)
    return (absolute.relative_to(root) if absolute.is_relative_to(root) else absolute).as_posix()


def _apply(values: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    section, _, name = key.strip().partition(".") if "." in key else ("", "", key.strip())
    target = values.setdefault(section, {}) if section else values
    if section == "fleets" and "." in name:
        *inner, name = name.split(".", 2 if ".measure." in name else 1)
        for part in inner:
            target = target.setdefault(part, {})
    name = name.strip('"')
    if not equals or not isinstance(target, dict):
        raise StcError(f"--set {override}: not a setting and a value. Write it like --set matching.gps_noise_m=15.")
    try:
        target[name] = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        target[name] = text


def create_project(
    root: Path, values: dict[str, Any], force: bool, feeds: Sequence["FoundFeed"] = (), gives_advice: bool = True
) -> None:
    import shapely

    from stc_pipeline.answers.corridors import corridor_rows
    from stc_pipeline.answers.places import RoadFinder
    from stc_pipeline.network.cutting import advice_on_long_roads
    from stc_pipeline.network.graph import build_roads
    from stc_pipeline.network.opened import driven_ways
    from stc_pipeline.project import SETTINGS_FILE, Project, parse_settings, render_settings
    from stc_pipeline.tables.support.network_file import check_cells, hand_over_network, read_project_network

    file = root / SETTINGS_FILE
    if file.exists() and not force:
        raise InputError(file, "it exists already", "Edit it, or pass --force to replace it")
    settings = parse_settings(values, "stc init")
    project = Project(root, settings)
    project.store.check_format()
    roads, key = read_project_network(project)
    _describe(f"Network {settings.network.path}", roads.notes, roads.warnings)
    advice = advice_on_long_roads(roads.segments) if gives_advice and not settings.network.max_segment_m else []
    for warning in (*advice, *settings.calendar.warnings()):
        warn(warning)
    check_cells(settings, len(roads.segments), project.network_path)
    if settings.corridors:
        finder = RoadFinder(build_roads(roads.segments))
        legs = corridor_rows(finder, roads.segments["name"], settings.corridors, warn)
        for rows in legs.partition_by("corridor"):
            length = spelt_length(float(rows["length_m"].sum()), settings.publish.is_in_miles)
            print(f"Corridor {rows['corridor'][0]!r}: {length} over {len(rows)} segments")
    lines = shapely.from_wkb(roads.segments["geometry"].to_numpy())
    for feed, reply, _ in feeds:
        from stc_pipeline.live.replies import keep_reply

        print(f"Feed {feed.label}: `stc live` will poll it every {settings.live.every_s:g} s")
        keep_reply(project, feed, reply, time.time())
    inspected = {fleet.name: _inspect(project, fleet, lines) for fleet in settings.all_fleets}
    found = next(iter(inspected.values()))
    if found.fixes and (
        driven := driven_ways(roads.unbuilt, lines, *(found.fixes[n] for n in ("vehicle", "lon", "lat")))
    ):
        print(f"The fleet drives {len(driven):,} of the roads under construction, so network.open_ways now lists them.")
        opened = settings.network.model_copy(update={"open_ways": (*settings.network.open_ways, *driven)})
        settings = settings.model_copy(update={"network": opened})
        project = Project(root, settings)
        roads, key = read_project_network(project)
    if project.gtfs_path:
        _describe_timetables(project.gtfs_path, settings.timezone, is_live=settings.is_live)
    if "timezone" in values:
        _check_zone(settings.timezone, float(shapely.get_coordinates(lines[0])[0, 0]))
    notes = [note for each in inspected.values() for note in each.notes]
    text = render_settings(_with_findings(settings, inspected))
    project.store.write_text(file, _with_notes(_with_notes(text, "network", roads.notes), "traces", notes))
    hand_over_network(project, roads, key)
    print(f"Wrote {file}: method {settings.method}, {settings.interval_s} s intervals, days in {settings.timezone}.")


def _describe_timetables(place: Path, timezone: str, is_live: bool) -> None:
    from stc_pipeline.core.zones import today
    from stc_pipeline.traces.formats.gtfs_static import feeds_in, read_timetable, valid_span

    spans = {path: valid_span(path) for path in feeds_in(place)}
    for path, (first, last) in spans.items():
        timetable, valid = (
            read_timetable(path),
            f", for {first} to {last}" if date.min < first and last < date.max else "",
        )
        print(f"Static feed {path.name}: {len(timetable.stops):,} stops, {len(timetable.trips):,} bus trips{valid}")
    if is_live and (ended := max(last for _, last in spans.values())) < today(timezone):
        warn(f"{place} expired on {ended}, so it may not have today's trips and stops. Get the agency's current feed.")


def _inspect(project: "Project", fleet: "Fleet", lines: Any) -> "Inspection":
    from stc_pipeline.traces.fleets import own_files
    from stc_pipeline.traces.inspect import inspect_traces

    settings = project.settings
    traces = own_files(project.root, fleet, settings.all_fleets)
    if fleet.name:  # it may lack a column that [traces] keeps for the other fleets
        traces = traces.model_copy(update={"keep_columns": settings.fleets[fleet.name].keep_columns})
    found = inspect_traces(project.root, traces, settings.timezone, lines)
    _describe(f"Fleet {fleet.name}" if fleet.name else "Traces", found.notes, found.warnings)
    return found


def _with_findings(settings: "Settings", inspected: dict[str | None, "Inspection"]) -> "Settings":
    """The place is the same for every fleet, and the order of dates is each one's own."""
    traces = settings.traces.model_copy(update={"near": next(iter(inspected.values())).settings.near})
    sections: dict[str | None, Any] = {None: traces} | dict(settings.fleets)
    for name, found in inspected.items():
        if found.settings.date_order != "auto":
            sections[name] = sections[name].model_copy(update={"date_order": found.settings.date_order})
    return settings.model_copy(update={"traces": sections.pop(None), "fleets": sections})


def _check_zone(timezone: str, longitude: float) -> None:
    """A valid zone of the wrong place gives no error, only days and rush hours that are shifted."""
    noons = (datetime(date.today().year, month, 1, 12, tzinfo=zone(timezone)) for month in (1, 7))
    offsets_h = [(noon.utcoffset() or timedelta()) / timedelta(hours=1) for noon in noons]
    apart_h = min(abs((offset_h - longitude / 15 + 12) % 24 - 12) for offset_h in offsets_h)
    if apart_h > MAX_HOURS_FROM_SUN:
        warn(
            f"clocks in {timezone} are {apart_h:.0f} hours from the sun's time on this network, so days and rush hours "
            "will be shifted. Set timezone in stc.toml to the city's; for times written in another, traces.timezone."
        )


def _with_notes(text: str, section: str, notes: list[str]) -> str:
    """As comments: pinned as settings, they would be forced on later files of another shape."""
    lines = ["Found by `stc init`, and found again in each file unless a setting below says otherwise:"]
    lines += ["  " + "".join(letter if letter.isprintable() else "?" for letter in note) for note in notes]
    heading = f"\n[{section}]\n"
    return text.replace(heading, heading + "".join(f"## {line}\n" for line in lines) + "\n", 1)


def _describe(title: str, notes: list[str], warnings: list[str]) -> None:
    print("\n  ".join([title, *notes]), flush=True)
    for warning in warnings:
        warn(warning)
