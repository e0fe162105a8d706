"""How the time and memory of `stc run` grow with ten times the records, or ten times the segments.

The city is one connected grid. The first row is nearly empty and shows the cost of starting, which the last two
columns take off both sides, so that it does not flatter them.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.usage import Usage, print_table, script, stc

# Junctions along one side: 2,024 and 20,448 segments.
SIDE, LARGE_SIDE = 23, 72
NEARLY_EMPTY = (4, 20_000)


def measure(side: int, n_records: int) -> Usage:
    with tempfile.TemporaryDirectory() as scratch:
        script("inputs", Path(scratch, "grid"), "--grid", side, n_records)
        return stc("run", "--project", Path(scratch, "grid"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=1_000_000, help="of the base case")
    n_records = parser.parse_args().records
    measure(*NEARLY_EMPTY)  # compiles whatever kernels are not cached yet
    sizes = [NEARLY_EMPTY, (SIDE, n_records), (SIDE, 10 * n_records), (LARGE_SIDE, n_records)]
    start, base, *_ = runs = [measure(*size) for size in sizes]

    def rows() -> Iterator[dict[str, object]]:
        for (side, records), run in zip(sizes, runs, strict=True):
            yield {
                "segments": 4 * side * (side - 1),
                "records": records,
                **run.columns(),
                "x memory": run.peak_gb / base.peak_gb,
                "x wall, net": (run.wall_s - start.wall_s) / (base.wall_s - start.wall_s),
                "x CPU, net": (run.cpu_s - start.cpu_s) / (base.cpu_s - start.cpu_s),
            }

    print("\n".join(run.output for run in runs[1:]))
    print_table(rows())


if __name__ == "__main__":
    main()
