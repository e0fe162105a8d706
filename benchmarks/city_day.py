"""One real day against fastmm: the throughput of matching, and `stc init` + `stc run` from end to end."""

import argparse
import os
import tempfile
from pathlib import Path

from benchmarks.compare import ratio, run_side
from benchmarks.usage import Usage, print_table, stc


def init_and_run(root: Path, args: argparse.Namespace) -> Usage:
    inputs = ("--network", args.network, "--traces", args.traces)
    init = stc("init", root, *inputs, "--timezone", args.timezone, "--interval", args.interval)
    run = stc("run", "--project", root)
    print(f"{root.name}: stc init took {init.wall_s:.1f} s\n{run.output}", flush=True)
    return init + run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", type=Path)
    parser.add_argument("traces", type=Path, help="the traces of one day")
    parser.add_argument("--timezone", default="America/Los_Angeles")
    parser.add_argument("--interval", type=int, default=300)
    parser.add_argument("--max-route-m", type=float, default=2000, help="for fastmm; 2,000 is a minute at 120 km/h")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        # An empty cache, so that the first run compiles every kernel and the second none.
        os.environ["NUMBA_CACHE_DIR"] = str(Path(scratch, "kernels"))
        root = Path(scratch, "compiled")
        first, later = init_and_run(Path(scratch, "compiling"), args), init_and_run(root, args)
        peer = run_side("fastmm", root, max_route_m=args.max_route_m)
        one, two = run_side("stc", root), run_side("stc", root, threads=2)
    sides = {"fastmm": peer, "stc, one thread": one, "stc, two threads": two}
    print_table({f"matching {peer.records:,} records": name, **side.columns()} for name, side in sides.items())
    whole = peer.preparation + peer.matching
    runs = {"fastmm, preparation + matching": whole, "stc init + run": later, "the same, first use": first}
    print_table({"end to end": name, **usage.columns()} for name, usage in runs.items())
    print_table(
        [
            ratio("throughput, one thread over fastmm", peer.matching, one.matching),
            ratio("throughput, two threads over one", one.matching, two.matching),
            ratio("time, stc init + run over fastmm", later, whole),
            ratio("the same, first use", first, whole),
        ]
    )


if __name__ == "__main__":
    main()
