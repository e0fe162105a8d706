"""What a year of a feed that is polled every 30 s costs against a week: a tick, and a look at the trace files.

Only the last 27 hours are really polled and parsed. Each earlier hour is a link to one of those, with a copy of its
entry in the cache's manifest. One tracker is dated 2031 throughout.
"""

import argparse
import json
import os
import tempfile
import time
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

from benchmarks.usage import print_table, script, stc

TODAY, HOURS_TODAY, SIZES, REPEATS = date(2024, 5, 6), 3, (7, 365), 3
YESTERDAY, EVERY_S, N_VEHICLES, SIDE = TODAY - timedelta(1), 30, 20, 10
FEED, WRONG_CLOCK = "polls/cabs", "2031-01-01T00:00:00Z"


def reply(when: datetime) -> str:
    """Vehicles that drive up and down the streets of the grid at 24 km/h."""
    import numpy as np

    from benchmarks.inputs import BLOCK_M, CORNER, M_PER_DEGREE

    records = []
    for number in range(N_VEHICLES):
        east = abs((when.timestamp() / 30 + number) % (2 * SIDE - 2) - (SIDE - 1))
        lon, lat = np.array([east, number % SIDE]) * BLOCK_M / M_PER_DEGREE + CORNER
        stamp = when.isoformat() if number else WRONG_CLOCK
        records.append({"vehicle_id": f"v{number}", "time": stamp, "lon": lon, "lat": lat, "speed_kmh": 24})
    return json.dumps(records)


def create(root: Path) -> None:
    from benchmarks.inputs import write_grid
    from stc_pipeline.cli.init import create_project
    from stc_pipeline.traces.sources import POLLS_FOLDER, POLLS_MARKER

    for hour in range(24 + HOURS_TODAY):
        start = datetime.combine(YESTERDAY, datetime.min.time(), UTC) + timedelta(hours=hour)
        (folder := root / FEED / str(start.date())).mkdir(parents=True, exist_ok=True)
        with ZipFile(folder / f"{start:%H}.zip", "w", ZIP_DEFLATED) as pack:
            for when in (start + timedelta(seconds=second) for second in range(0, 3600, EVERY_S)):
                pack.writestr(f"{when:%H%M%S}000.json", reply(when))
    (root / POLLS_FOLDER / POLLS_MARKER).touch()
    write_grid(root / "grid.geojson", SIDE)
    inputs = {"network": {"path": "grid.geojson"}, "traces": {"paths": [POLLS_FOLDER]}}
    create_project(root, {"timezone": "UTC", **inputs}, force=False)
    look(root)


def lengthen(root: Path, n_days: int) -> None:
    from stc_pipeline.project import open_project
    from stc_pipeline.traces.cache.manifest import load_manifest, rows_path, save_manifest
    from stc_pipeline.traces.sources import find_sources

    project = open_project(root)
    manifest = load_manifest(cache := project.store.trace_cache)
    real = {name: entry for name, entry in manifest.entries.items() if str(YESTERDAY) in name}
    for day in (str(YESTERDAY - timedelta(back)) for back in range(1, n_days)):
        if not (root / FEED / day).exists():
            (root / FEED / day).mkdir()
            for name, entry in real.items():
                key, (part,) = day + entry.key[len(day) :], entry.parts
                os.link(root / name, root / name.replace(str(YESTERDAY), day))
                os.link(rows_path(cache, entry.key), rows_path(cache, key))
                days = {its.replace(str(YESTERDAY), day): rows for its, rows in part.days.items()}
                copy = entry._replace(key=key, parts=[part._replace(days=days)])
                manifest.entries[name.replace(str(YESTERDAY), day)] = copy
    for source in find_sources(root, project.settings.traces).sources:
        entry = manifest.entries[source.name]
        manifest.entries[source.name] = entry._replace(stamp=f"{entry.stamp.partition(' ')[0]} {source.stamp}")
    save_manifest(cache, manifest._replace(is_complete=False))
    look(root)


def look(root: Path) -> None:
    """Prints the CPU time of the look itself, without the start of Python."""
    from stc_pipeline.project import open_project
    from stc_pipeline.tables.registry import open_pipeline

    pipeline, started = open_pipeline(open_project(root)), time.process_time()
    assert pipeline.staged.days
    assert not pipeline.staged.failures
    print(time.process_time() - started)


def costs(root: Path) -> dict[str, float]:
    at = f"{TODAY} {HOURS_TODAY:02}:00"
    ticks = [stc("live", "--project", root, "--once", "--at", at) for _ in range(REPEATS + 1)]
    looks = [script("polls", "--look", root) for _ in range(REPEATS)]
    return {
        "`stc live --once`, CPU s": min(tick.cpu_s for tick in ticks),
        "`stc live --once`, GB": min(tick.peak_gb for tick in ticks),
        "a process that looks, CPU s": min(each.cpu_s for each in looks),
        "a process that looks, GB": min(each.peak_gb for each in looks),
        "the look alone, CPU s": min(float(each.output) for each in looks),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a new folder for the project, which is then not removed")
    # The heavy steps run in processes of their own, since a child's peak memory starts from its parent's.
    parser.add_argument("--look", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--prepare", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.look:
        look(args.look)
    elif args.prepare:
        if not args.keep.exists():
            create(args.keep)
        lengthen(args.keep, args.prepare)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            root, found = args.keep or Path(scratch, "project"), []
            for size in SIZES:
                script("polls", "--keep", root, "--prepare", size)
                found.append(costs(root))
        week, year = found
        print_table({"least": n, "a week": week[n], "a year": year[n], "ratio": year[n] / week[n]} for n in week)


if __name__ == "__main__":
    main()
