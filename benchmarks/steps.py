"""Build a project's steps again, one at a time and without Dagster, and print what each costs."""

import argparse
import resource
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.usage import MAXRSS_PER_GB, print_table
from stc_pipeline.engine.runner import run_step
from stc_pipeline.project import open_project
from stc_pipeline.tables.registry import open_pipeline
from stc_pipeline.tables.state.days import known_days


def profile(root: Path, names: list[str]) -> Iterator[dict[str, object]]:
    """Of the project's last day."""
    pipeline = open_pipeline(open_project(root))
    last = known_days(pipeline)[-1]
    for step in [pipeline.step_of[name] for name in names] or [step for step in pipeline.steps if not step.is_live]:
        day, started = last if step.is_daily else None, time.process_time()
        outcome = run_step(pipeline, step, day, force=True)
        yield {
            "step": step.name,
            "rows": pipeline.store.read_record(step.name, day).rows,
            "wall s": outcome.seconds,
            "CPU s": time.process_time() - started,
            "peak GB so far": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MAXRSS_PER_GB,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project", type=Path)
    parser.add_argument("steps", nargs="*", help="default: all")
    args = parser.parse_args()
    print_table(profile(args.project, args.steps))


if __name__ == "__main__":
    main()
