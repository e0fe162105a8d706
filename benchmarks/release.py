"""Today's code beside an earlier release, on a city's days. Run it in a git checkout."""

import argparse
import compileall
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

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
    inputs = ("--network", args.network, "--traces", args.traces, "--timezone", args.timezone)
    stc("init", city := root / "city", *inputs, "--interval", args.interval)
    usage, days = stc("run", "--project", city), list(city.glob("data/completed_speeds/day=*"))
    found = {f"all days, {name}": value for name, value in usage.columns().items()}
    found["a day's tables, MB"] = sum(file.stat().st_size for file in city.glob("data/*/day=*/*")) / len(days) / 1e6
    for name, command in {"stc status, wall s": "status", "stc run with nothing to do, wall s": "run"}.items():
        found[name] = min(stc(command, "--project", city).wall_s for _ in range(REPEATS))
    return found | {"stc demo, wall s": warm.wall_s, "the same on first use": cold.wall_s}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", type=Path)
    parser.add_argument("traces", type=Path, help="a folder")
    parser.add_argument("--timezone", default="America/Los_Angeles")
    parser.add_argument("--interval", type=int, default=300)
    parser.add_argument("--commit", default=RELEASE, help="default: the latest release")
    parser.add_argument("--keep", type=Path, help="a folder to leave the projects in")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        earlier, folder = checked_out(args.commit, Path(scratch, "earlier")), args.keep or Path(scratch)
        then, now = measure(earlier, folder / "then", args), measure(HERE, folder / "now", args)
    print_table(
        {"": name, args.commit: then[name], "today": now[name], "ratio": now[name] / then[name]} for name in now
    )


if __name__ == "__main__":
    main()
