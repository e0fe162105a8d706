"""The time and memory of `stc live` while readers ask its addresses, beside an earlier release that nobody asks."""

import argparse
import os
import re
import statistics
import subprocess
import sys
import tempfile
from itertools import islice
from pathlib import Path
from threading import Event, Thread

import requests

from benchmarks.release import HERE, MAIN, RELEASE, checked_out
from benchmarks.usage import print_table

ADDRESSES = ("health", "metrics", "events.json", "speeds.geojson")
# The first ticks load the model and compile.
N_FIRST = 2


def keep_asking(address: str, pause_s: float, stop: Event, sizes: list[int]) -> None:
    with requests.Session() as session:
        while not stop.wait(pause_s):
            for path in ADDRESSES:
                with session.get(address + path, stream=True, timeout=120) as reply:
                    sizes.append(sum(map(len, reply.iter_content(1 << 20))))


def replay(source: Path, args: argparse.Namespace, n_readers: int) -> dict[str, object]:
    command = [sys.executable, "-P", "-c", MAIN, "live", "--project", args.project, "--port", "0"]
    command += ["--at", args.at, "--speed", str(args.speed)]
    stop, sizes, seconds = Event(), [], []
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(source)}, **pipes) as loop:
        if not (found := re.search(r"http://\S+/", said := loop.stdout.readline())):
            sys.exit(said)
        address = found[0]
        readers = [Thread(target=keep_asking, args=(address, args.pause, stop, sizes)) for _ in range(n_readers)]
        ticks = (line for line in loop.stdout if " records of " in line)
        for number, line in enumerate(islice(ticks, N_FIRST + args.ticks)):
            seconds.append(float(line.split()[-2]))
            for reader in readers if number == 0 else ():
                reader.start()
        peak_gb = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{loop.pid}/status").read_text())[1]) * 1024 / 1e9
        stop.set()
        for reader in readers:
            reader.join()
        loop.terminate()
    return {
        "readers": n_readers,
        "first tick, s": seconds[0],
        "mean tick, s": statistics.mean(seconds[N_FIRST:]),
        "longest, s": max(seconds[N_FIRST:]),
        "peak GB": peak_gb,
        "answers": len(sizes),
        "MB sent": sum(sizes) / 1e6,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__ + " It reads the peak of memory as Linux gives it.")
    parser.add_argument("project", type=Path)
    parser.add_argument("at", help='where the replay starts, such as "2008-05-22 17:00"')
    parser.add_argument("--speed", type=float, default=12)
    parser.add_argument("--ticks", type=int, default=10)
    parser.add_argument("--readers", type=int, default=10)
    parser.add_argument("--pause", type=float, default=1, help="seconds between a reader's rounds of every address")
    parser.add_argument("--commit", default=RELEASE, help='default: the latest release; "" for none')
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        rows = (
            [{"code": args.commit, **replay(checked_out(args.commit, Path(scratch, "then")), args, 0)}]
            if args.commit
            else []
        )
    print_table([*rows, {"code": "today", **replay(HERE, args, args.readers)}])


if __name__ == "__main__":
    main()
