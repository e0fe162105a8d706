"""stc demo"""

from datetime import date, timedelta
from enum import StrEnum
from pathlib import Path
from shlex import quote
from shutil import rmtree
from typing import Annotated, Literal

import typer

from stc_pipeline.cli.common import local_path, parse_day, program, say
from stc_pipeline.core.errors import InputError

MARKER = ".stc-demo"
NEXT_DAY, MORNING, PLAY_SPEED = "inputs/next-day.csv", "07:00", 60
FIRST_QUERY = "select name, started_at, ended_at from closures"


class DemoSize(StrEnum):
    small = "small"
    paper = "paper"


def demo(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", callback=local_path, help="Where to put the project.")
    ] = Path("stc-demo"),
    size: Annotated[
        DemoSize, typer.Option(help="Three days of a town, or one of the paper's megacity.")
    ] = DemoSize.small,
    first_day: Annotated[
        date | None, typer.Option(parser=parse_day, metavar="DAY", help="Default: so that the last is yesterday.")
    ] = None,
    live: Annotated[bool, typer.Option("--live", help="Then play the next morning on the live map, at speed.")] = False,
) -> None:
    """Simulate a city, run everything, and say what to open next."""
    say(f"Building the demo in {folder}. The first run also compiles its code, and takes longer.")
    from stc_pipeline.cli.run import run_project
    from stc_pipeline.project import open_project
    from stc_pipeline.publish.report import Look, write_report

    root, days = folder.expanduser().resolve(), 3 if size == DemoSize.small else 1
    first_day = first_day or date.today() - timedelta(days + live)
    last_day = first_day + timedelta(days - 1)
    # The works start on the last day that has a like one before it.
    is_alike = (last_day.weekday() > 4) == ((last_day - timedelta(1)).weekday() > 4)
    works_from = last_day - timedelta(not is_alike) if days > 1 else date.max
    create_demo(root, "small" if size == DemoSize.small else "paper", first_day, days, works_from, live)
    project = open_project(root)
    run_project(project)
    if live:
        _play_next_morning(root, last_day + timedelta(1))
        return
    report = write_report(project, Look("A simulated city"))
    sides = f"--before {first_day}..{works_from - timedelta(1)} --after {works_from}"
    compare = f"  {program()} compare --project {quote(str(folder))} {sides}   # finds the road works\n"
    print(
        f"\nThe demo is built (all of it simulated). You can ask it questions:\n"
        f"  {program()} bottlenecks --project {quote(str(folder))}\n"
        f'  {program()} sql --project {quote(str(folder))} "{FIRST_QUERY}"\n'
        f"{compare if days > 1 else ''}  {program()} ui --project {quote(str(folder))}\n"
        f"\nOpen this page in a browser: {report}"
    )


def _play_next_morning(root: Path, day: date) -> None:
    from stc_pipeline.answers.departures import parse_instant
    from stc_pipeline.cli.live import play
    from stc_pipeline.project import Project, open_project
    from stc_pipeline.publish.report import Look

    settings = open_project(root).settings
    traces = settings.traces.model_copy(update={"paths": [*settings.traces.paths, NEXT_DAY]})
    project = Project(root, settings.model_copy(update={"traces": traces}))
    say(f"Playing the morning of {day} from {MORNING}, {PLAY_SPEED} times as fast as it happened.")
    play(lambda: project, parse_instant(f"{day} {MORNING}", project), PLAY_SPEED, Look("A simulated city"), None)


def create_demo(
    root: Path,
    size: Literal["tiny", "small", "paper"],
    first_day: date,
    days: int,
    works_from: date = date.max,
    has_next_day: bool = False,
) -> None:
    from stc_pipeline.cli.init import create_project
    from stc_pipeline.demo.simulate import simulate
    from stc_pipeline.demo.works import CORRIDOR

    marker, recipe = root / MARKER, f"{size} {first_day} {days} {works_from}"
    if has_next_day:
        recipe += " and the next day"
    if not marker.exists() and any((root / name).exists() for name in ("stc.toml", "inputs", "data")):
        raise InputError(root, "it holds a project or data that the demo would replace", "Name another folder")
    if marker.exists() and marker.read_text() == recipe:
        return
    root.mkdir(parents=True, exist_ok=True)
    marker.write_text("")
    for old in ("inputs", "data"):
        rmtree(root / old, ignore_errors=True)
    say("Simulating a city and its fleet...")
    files = simulate(root / "inputs", size, first_day, days + has_next_day, works_from=works_from)
    if has_next_day:  # out of the night's sight
        (files.traces / f"{first_day + timedelta(days)}.csv").rename(root / NEXT_DAY)
    values = {
        "timezone": files.timezone,
        "interval_s": files.interval_s,
        "network": {"path": files.network.relative_to(root).as_posix()},
        "traces": {"paths": [files.traces.relative_to(root).as_posix()]},
        "corridors": {CORRIDOR: files.corridor},
    }
    create_project(root, values, force=True, gives_advice=False)
    marker.write_text(recipe)
