"""Today's code beside an earlier release, on a city's days. Run it in a git checkout."""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from shutil import copytree, ignore_patterns

from benchmarks.usage import Usage, print_table, run

MAIN = "from stc_pipeline.cli.main import main; main()"
RELEASE, REPEATS = "7370848", 5
HERE = Path(__file__).parents[1]


def stc_of(source: Path, *arguments: object, **environment: str) -> Usage:
    return run(sys.executable, "-P", "-c", MAIN, *arguments, PYTHONPATH=str(source), **environment)


def checked_out(commit: str, folder: Path) -> Path:
    if not folder.exists():
        folder.mkdir(parents=True)
        archive = subprocess.run(["git", "archive", commit], cwd=HERE, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        compileall.compile_dir(folder / "stc_pipeline", quiet=1)
    return folder


def measure(source: Path, root: Path, args: argparse.Namespace) -> dict[str, float]:
    stc = partial(stc_of, source, NUMBA_CACHE_DIR=str(root / "kernels"))
    # The demo compiles the kernels, so that the city's run compiles none.
    cold, warm = (stc("demo", root / name, "--first-day", "2024-05-06") for name in ("cold", "warm"))
    found = {"stc demo, wall s": warm.wall_s, "the same on first use": cold.wall_s}
    for name, traces in {"the first day": min(args.traces.iterdir()), "all days": args.traces}.items():
        inputs = ("--network", args.network, "--traces", traces, "--timezone", args.timezone)
        stc("init", city := root / name.replace(" ", "-"), *inputs, "--interval", args.interval)
        found |= {f"{name}, {unit}": value for unit, value in stc("run", "--project", city).columns().items()}
    days = list(city.glob("data/completed_speeds/day=*"))
    found["a day's tables, MB"] = sum(file.stat().st_size for file in city.glob("data/*/day=*/*")) / len(days) / 1e6
    for name, command in {"stc status, wall s": "status", "stc run with nothing to do, wall s": "run"}.items():
        found[name] = min(stc(command, "--project", city).wall_s for _ in range(REPEATS))
    if args.paper:
        paper = copytree(args.paper, root / "paper", ignore=ignore_patterns("data"), copy_function=os.link)
        print((usage := stc("run", "--project", paper)).output, flush=True)
        found |= {f"the paper's size, {unit}": value for unit, value in usage.columns().items()}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", type=Path)
    parser.add_argument("traces", type=Path, help="a folder")
    parser.add_argument("--timezone", default="America/Los_Angeles")
    parser.add_argument("--interval", type=int, default=300)
    parser.add_argument("--paper", type=Path, help="also build this project, from `benchmarks.inputs DIR --demo paper`")
    parser.add_argument("--commit", default=RELEASE, help="default: the latest release")
    parser.add_argument("--keep", type=Path, help="a folder to leave the projects in")
    args = parser.parse_args()
    compileall.compile_dir(HERE / "stc_pipeline", quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        earlier, folder = checked_out(args.commit, Path(scratch, "earlier")), args.keep or Path(scratch)
        then, now = measure(earlier, folder / "then", args), measure(HERE, folder / "now", args)
    print_table(
        {"": name, args.commit: then[name], "today": now[name], "ratio": now[name] / then[name]} for name in now
    )


if __name__ == "__main__":
    main()
