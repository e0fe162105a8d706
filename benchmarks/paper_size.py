"""The whole pipeline on the day of `stc demo --size paper`, against fastmm's matching alone."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.compare import ratio, run_side
from benchmarks.usage import print_table, script, stc

# Records are at most 20 s apart, so no step is longer; a larger table would only slow fastmm down.
PEER_MAX_ROUTE_M = 1500


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder to leave the project in")
    args = parser.parse_args()
    if args.keep and args.keep.exists():
        parser.error(f"{args.keep} exists already; name a new folder")
    with tempfile.TemporaryDirectory() as scratch:
        warm_up, root = Path(scratch, "warm-up"), args.keep or Path(scratch, "paper")
        for folder, size in ((warm_up, "tiny"), (root, "paper")):
            script("inputs", folder, "--demo", size)
            ours = stc("run", "--project", folder)
        print(ours.output, flush=True)
        peer = run_side("fastmm", root, max_route_m=PEER_MAX_ROUTE_M)
    runs = {"fastmm, matching": peer.matching, "stc run": ours}
    print_table({f"{peer.records:,} records": name, **usage.columns()} for name, usage in runs.items())
    print_table([ratio("time, stc run over fastmm", ours, peer.matching)])


if __name__ == "__main__":
    main()
