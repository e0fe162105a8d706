"""What a tick costs: replays days of a built project in one process, as the loop would, and kills the command."""

import argparse
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

import psutil

from benchmarks.usage import print_table
from stc_pipeline.live.tick import run_tick
from stc_pipeline.project import Project, open_project
from stc_pipeline.publish.live_page import page_folder


def replay(project: Project, n_days: int, every_s: int) -> Iterator[dict[str, object]]:
    last = project.store.days("raw_traces")[-1]
    for day in (last - timedelta(back) for back in reversed(range(n_days))):
        grid, costs = project.grid(day), []
        run_tick(project, grid.start_us + 1)  # loads the day's model
        for now_us in range(grid.start_us + every_s * 10**6, grid.end_us, every_s * 10**6):
            cpu, wall = time.process_time(), time.perf_counter()
            run_tick(project, now_us)
            costs.append((time.process_time() - cpu, time.perf_counter() - wall))
        cpu_s, wall_s = zip(*costs, strict=True)
        yield {
            "day": day,
            "ticks": len(costs),
            "median CPU s": statistics.median(cpu_s),
            "most CPU s": max(cpu_s),
            "most wall s": max(wall_s),
            "memory GB": psutil.Process().memory_info().rss / 1e9,
        }


def kills(project: Project, count: int) -> dict[str, object]:
    """Each comes at a random moment of a loop that ticks without a pause."""
    rng, day, table = random.Random(0), project.store.days("raw_traces")[-1], project.store.path("live_speeds")
    command = [Path(sys.executable).with_name("stc"), "live", "--project", project.root, "--port", "0"]
    n_rows = len(project.store.read("live_speeds"))
    for _ in range(count):
        at = ("--at", f"{day} {rng.randrange(7, 10):02}:00", "--speed", "300")
        with subprocess.Popen([*command, *at], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as loop:
            assert loop.stdout and loop.stdout.readline(), "it did not start again"
            time.sleep(rng.uniform(0, 1.5))
            loop.kill()
        assert len(project.store.read("live_speeds")) == n_rows, table
        project.store.read("live_events")
        assert (page_folder(project) / "now.json").read_text().endswith("}")
    return {"kills": count, "unreadable": 0}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project", type=Path)
    parser.add_argument("--days", type=int, default=2)
    parser.add_argument("--every", type=int, default=3600, help="seconds of the day between ticks")
    parser.add_argument("--kills", type=int, default=0)
    args = parser.parse_args()
    project = open_project(args.project)
    print_table(replay(project, args.days, args.every))
    if args.kills:
        print_table([kills(project, args.kills)])


if __name__ == "__main__":
    main()
