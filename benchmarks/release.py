"""Today's code beside an earlier release: a city's fourth day, its queries, and the demo. Run it in a git checkout."""

import argparse
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from shutil import copy, rmtree

from benchmarks.usage import Usage, print_table, run

MAIN = "from stc_pipeline.cli.main import main; main()"
MONTH_DAYS, REPEATS = 30, 2


def stc_of(source: Path, *arguments: object, **environment: str) -> Usage:
    return run(sys.executable, "-P", "-c", MAIN, *arguments, PYTHONPATH=str(source), **environment)


def fourth_day(source: Path, root: Path, args: argparse.Namespace) -> dict[str, float]:
    stc, (*earlier, last) = partial(stc_of, source), sorted(args.traces.iterdir())[:4]
    (traces := root / "traces").mkdir(parents=True)
    for file in earlier:
        copy(file, traces)
    stc(
        "init",
        root,
        "--network",
        args.network,
        "--traces",
        traces,
        "--timezone",
        args.timezone,
        "--interval",
        args.interval,
    )
    stc("run", "--project", root)
    copy(last, traces)
    usage, day = stc("run", "--project", root), max(root.glob("data/completed_speeds/day=*")).name
    megabytes = sum(file.stat().st_size for file in root.glob(f"data/*/{day}/*")) / 1e6
    return {**usage.columns(), "tables MB": megabytes, **queries(root / "data/completed_speeds" / day / "data.parquet")}


def queries(file: Path) -> dict[str, float]:
    """The month is that day's file, thirty times."""
    import duckdb

    source, seconds = "read_parquet(?, hive_partitioning = false)", {}
    some = f"from {source} using sample 999 (reservoir, 1)"
    place = duckdb.execute(
        f"select median(segment_id), quantile_disc(interval_start, 0.5) from ({some})", [str(file)]
    ).fetchone()
    asked = {"a segment's month, s": ("segment_id", MONTH_DAYS), "the city at one time, s": ("interval_start", 1)}
    for (name, (column, n_days)), value in zip(asked.items(), place, strict=True):
        for _ in range(REPEATS):
            started = time.perf_counter()
            found = duckdb.sql(f"from {source} where {column} = ?", params=[[str(file)] * n_days, value])
            assert len(found.to_arrow_table())
            seconds[name] = time.perf_counter() - started
    return seconds


def demo(source: Path, root: Path) -> dict[str, float]:
    """A day once started is what two more days add to a run, halved."""
    stc = partial(stc_of, source, NUMBA_CACHE_DIR=str(root / "kernels"))
    stc_of(source, "demo", root, "--first-day", "2024-05-06")
    seconds = []
    for last_day in ("2024-05-06", "2024-05-06", "2024-05-08"):
        rmtree(root / "data")
        seconds.append(stc("run", "--project", root, "--to", last_day).wall_s)
    return {"a day of the demo, wall s": (seconds[2] - seconds[1]) / 2, "compiling, wall s": seconds[0] - seconds[1]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", type=Path, nargs="?", help="without it, the demo is measured")
    parser.add_argument("traces", type=Path, nargs="?", help="a folder with a file a day")
    parser.add_argument("--timezone", default="America/Los_Angeles")
    parser.add_argument("--interval", type=int, default=300)
    parser.add_argument("--commit", default="a1824f1", help="default: release 0.1.0")
    args, here = parser.parse_args(), Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as scratch:
        (earlier := Path(scratch, "earlier")).mkdir()
        archive = subprocess.run(["git", "archive", args.commit], cwd=here, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        measure = partial(fourth_day, args=args) if args.network else demo
        then, now = measure(earlier, Path(scratch, "then")), measure(here, Path(scratch, "now"))
    print_table(
        ({"": name, args.commit: then[name], "today": now[name], "ratio": now[name] / then[name]} for name in now), 3
    )


if __name__ == "__main__":
    main()
