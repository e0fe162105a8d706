"""A backfill of every table under `stc ui`, against `stc run` on a copy of the same project."""

import argparse
import json
import tempfile
import time
from datetime import date
from pathlib import Path
from shutil import copytree

from benchmarks.usage import print_table, stc
from stc_pipeline.cli.demo import create_demo
from stc_pipeline.project import open_project
from stc_pipeline.tables.registry import open_pipeline
from stc_pipeline.tables.state.days import known_days
from tests.projects import assert_same_tables
from tests.servers import ask_dagster, free_port, served, wait_for

SMALL_DAYS = 6


def backfill(root: Path) -> tuple[float, int]:
    """The seconds from its launch to its end, and the number of its runs."""
    pipeline, port = open_pipeline(open_project(root)), free_port()
    days = json.dumps([str(day) for day in known_days(pipeline)])
    assets = ", ".join(f'{{path: ["{name}"]}}' for name, step in pipeline.step_of.items() if not step.is_live)
    with served(root, port) as server:
        wait_for(lambda: ask_dagster(port, "assetNodes { id }"), "the definitions", server)
        started = time.perf_counter()
        wanted = f"{{assetSelection: [{assets}], partitionNames: {days}}}"
        ask_dagster(port, f"launchPartitionBackfill(backfillParams: {wanted}) {{ __typename }}", "mutation")

        def status() -> str | None:
            found = ask_dagster(port, "partitionBackfillsOrError { ... on PartitionBackfills { results { status } } }")
            return next((one["status"] for one in found["results"] if one["status"] != "REQUESTED"), None)

        assert wait_for(status, "the backfill to end", server) == "COMPLETED_SUCCESS"
        seconds = time.perf_counter() - started
        return seconds, ask_dagster(port, "runsOrError { ... on Runs { count } }")["count"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project", type=Path, nargs="?", help="one that is not built yet; default: six small days")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        create_demo(warm_up := Path(scratch, "warm-up"), "tiny", date(2024, 5, 6), 2)
        stc("run", "--project", warm_up)
        if args.project is None:
            create_demo(Path(scratch, "small"), "small", date(2024, 5, 6), SMALL_DAYS)
        by_run, by_ui = (
            copytree(args.project or Path(scratch, "small"), Path(scratch, name)) for name in ("run", "ui")
        )
        run_s = stc("run", "--project", by_run).wall_s
        seconds, n_runs = backfill(by_ui)
        stc("run", "--project", by_ui)  # for the rejected rows without a day, which belong to no backfill
        assert_same_tables(by_ui, by_run)
        n_days = len(open_project(by_ui).store.days("completed_speeds"))
    print_table([{"days": n_days, "stc run, s": run_s, "backfill, s": seconds, "its runs": n_runs}])


if __name__ == "__main__":
    main()
