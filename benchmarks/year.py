"""What a year of stored days costs against a fortnight: adding a day, `stc status`, and a look by the sensor."""

import argparse
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path
from shutil import copytree, rmtree

import dagster as dg

from benchmarks.usage import print_table, stc
from stc_pipeline.cli.demo import create_demo
from stc_pipeline.defs.build import build_definitions
from stc_pipeline.engine.runner import run_step
from stc_pipeline.project import open_project
from stc_pipeline.tables.registry import open_pipeline

FIRST_DAY, SIZES, REPEATS = date(2023, 1, 2), (15, 365), 3


def prepare(root: Path, n_days: int) -> None:
    """All days are built but the last few, whose files wait in later/. Without Dagster, which would take long."""
    create_demo(root, "tiny", FIRST_DAY, n_days + REPEATS)
    (root / "later").mkdir()
    for file in sorted((root / "inputs/traces").iterdir())[n_days:]:
        file.rename(root / "later" / file.name)
    pipeline = open_pipeline(open_project(root))
    for day in (None, *(FIRST_DAY + timedelta(number) for number in range(n_days - 1))):
        for step in pipeline.steps:
            if step.is_daily if day else not pipeline.reads_days(step):
                run_step(pipeline, step, day)


def sensor_s(root: Path) -> float:
    [sensor] = build_definitions(open_project(root)).sensors
    with dg.instance_for_test() as instance:
        started = time.process_time()
        sensor.evaluate_tick(
            dg.build_sensor_context(instance=instance, definitions=build_definitions(open_project(root)))
        )
        return time.process_time() - started


def one_more_day(root: Path) -> dict[str, float]:
    file = min((root / "later").iterdir())
    file.rename(root / "inputs/traces" / file.name)
    costs = {f"stc {command}": stc(command, "--project", root).cpu_s for command in ("run", "status")}
    return costs | {"sensor": sensor_s(root)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder for the prepared projects, which are used again")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        roots = []
        for size in SIZES:
            if not (prepared := (args.keep or Path(scratch)) / f"prepared-{size}").exists():
                prepare(prepared, size)
            rmtree(root := prepared.with_name(str(size)), ignore_errors=True)
            roots.append(copytree(prepared, root))
            stc("run", "--project", root)
        rounds = [[one_more_day(root) for root in roots] for _ in range(REPEATS)]
    least = [{name: min(found[at][name] for found in rounds) for name in rounds[0][0]} for at in (0, 1)]
    print_table(
        {
            "least CPU s": name,
            f"{SIZES[0]} days": short,
            f"{SIZES[1]} days": least[1][name],
            "ratio": least[1][name] / short,
        }
        for name, short in least[0].items()
    )


if __name__ == "__main__":
    main()
