"""A day with history on a grid of 350,000 segments and on a quarter of it, and the gain from a second worker."""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from shutil import rmtree

from benchmarks.usage import Usage, print_table, script, stc

# Junctions along one side, and records a day.
SIZES = {"quarter": (149, 1_250_000), "whole": (297, 5_000_000)}
LAST_DAY, N_DAYS, INTERVALS = "2024-05-08", 3, 288


def last_day(root: Path) -> Usage:
    for folder in root.glob(f"data/*/day={LAST_DAY}"):
        rmtree(folder)
    usage = stc("run", "--project", root)
    print(usage.output, flush=True)
    return usage


@contextmanager
def cluster(n_workers: int, folder: Path) -> Iterator[str]:
    """On loopback."""
    from distributed import Client

    dask, file = [sys.executable, "-m", "dask"], folder / f"scheduler-{n_workers}.json"
    options = [
        "--scheduler-file",
        str(file),
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    worker = [*dask, "worker", *options, "--nthreads", "1", "--no-nanny", "--memory-limit", "0"]
    commands = [[*dask, "scheduler", *options, "--port", "0"], *[worker] * n_workers]
    # Each worker is held to one thread, so that it stands for a machine of one core.
    processes = [
        subprocess.Popen(["env", "POLARS_MAX_THREADS=1", *words], stderr=subprocess.DEVNULL) for words in commands
    ]
    try:
        time.sleep(3)
        with Client(scheduler_file=str(file), timeout=120) as client:
            client.wait_for_workers(n_workers)
            yield client.scheduler.address
    finally:
        for process in processes:
            process.kill()


def on_workers(root: Path, n_workers: int) -> float:
    settings = (file := root / "stc.toml").read_text()
    with cluster(n_workers, root) as address:
        file.write_text(settings.replace("[execution]", f'[execution]\nthreads = 1\ndask_scheduler = "{address}"'))
        try:
            return last_day(root).wall_s
        finally:
            file.write_text(settings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--workers", action="store_true", help="also build the first size on one and two Dask workers")
    args, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.sizes:
            (side, records), root = SIZES[name], Path(scratch, name)
            script("inputs", root, "--grid", side, records, "--days", N_DAYS)
            earlier = stc("run", "--project", root, "--to", "2024-05-07")
            usage, segments = last_day(root), 4 * side * (side - 1)
            row = {"segments": segments, "records": records, **usage.columns(), "earlier days' peak": earlier.peak_gb}
            rows.append(row | {"CPU s a million cells": 1e6 * usage.cpu_s / (segments * INTERVALS)})
        print_table(rows)
        if args.workers:
            one, two = (on_workers(Path(scratch, args.sizes[0]), count) for count in (1, 2))
            print_table([{"wall s, one worker": one, "two workers": two, "gain": one / two}])


if __name__ == "__main__":
    main()
