"""Build the demo, a day of buses and a city's day with a release and with today's code, and compare every table."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from shutil import rmtree

from benchmarks.release import HERE, RELEASE, checked_out, stc_of
from benchmarks.usage import print_table
from tests.projects import difference, tables

# The network, the traces and the time zone, within the folder of data sets.
SETS = {
    "washington": ("transit/washington/gtfs.zip", "transit/washington/positions.csv.gz", "America/New_York"),
    "san-francisco": ("san-francisco/sf_streets.zip", "san-francisco/traces/2008-05-20.csv.gz", "America/Los_Angeles"),
}


def build(source: Path, name: str, data: Path, root: Path) -> None:
    rmtree(root, ignore_errors=True)
    if name == "demo":
        stc_of(source, "demo", root, "--first-day", "2024-05-06")
        return
    network, traces, timezone = SETS[name]
    inputs = ("--network", data / network, "--traces", data / traces, "--timezone", timezone)
    stc_of(source, "init", root, *inputs, "--interval", 300)
    stc_of(source, "run", "--project", root)


def differences(then: Path, now: Path) -> Iterator[str]:
    old, new = tables(then), tables(now)
    for name in sorted(old.keys() | new.keys()):
        if name not in old or name not in new:
            yield f"{name}: only one side has it"
        elif found := difference(name, old[name], new[name].select(old[name].columns)):  # a table may gain columns
            yield found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets")
    parser.add_argument("--sets", nargs="+", default=["demo", *SETS], choices=["demo", *SETS])
    parser.add_argument("--commit", default=RELEASE, help="default: the latest release")
    parser.add_argument("--keep", type=Path, help="a folder for the projects; the release's are built only once")
    args = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.keep or Path(scratch)).resolve()
        for name in args.sets:
            then, now = folder / args.commit / name, folder / "today" / name
            if not then.exists():
                build(checked_out(args.commit, folder / args.commit / "source"), name, args.data.resolve(), then)
            build(HERE, name, args.data.resolve(), now)
            found = list(differences(then, now))
            print(*found, sep="\n", file=sys.stderr)
            rows.append(
                {"set": name, "partitions": len(list(now.glob("data/[!.]*/**/*.parquet"))), "differ": len(found)}
            )
    print_table(rows)
    sys.exit(any(row["differ"] for row in rows))


if __name__ == "__main__":
    main()
