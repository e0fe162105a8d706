"""Kill `stc run` at random moments, while files arrive late and a second run goes on beside it.

After every kill each stored table must be readable, and in the end the tables, and the materialisations and checks in
Dagster's history, must equal those of one clean run.
A second project then meets every event that could lose a record, with a killed run after each.
"""

import argparse
import os
import random
import signal
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from shutil import copytree

import dagster as dg
import duckdb

from benchmarks.usage import print_table, stc
from stc_pipeline.cli.demo import create_demo
from stc_pipeline.hosting.instance import open_instance
from stc_pipeline.project import open_project
from tests.archives import Archive
from tests.projects import DAYS, STC, assert_same_tables, configure, identities, tables

# A kill comes this long, at most, after the run's first write; a fifth come while it is starting instead.
LONGEST_WAIT_S, EARLY_SHARE = 1.5, 0.2


def deliver_late(root: Path, withheld: dict[Path, str], rng: random.Random) -> None:
    """A file arrives, or one that had arrived is withdrawn."""
    file = rng.choice(sorted(withheld))
    if file.exists():
        file.unlink()
    else:
        (draft := root / "arriving").write_text(withheld[file])
        draft.rename(file)


def withhold_rows(root: Path) -> dict[Path, str]:
    withheld = {}
    for file in sorted((root / "inputs/traces").iterdir()):
        header, *rows = file.read_text().splitlines(keepends=True)
        file.write_text(header + "".join(rows[:-600]))
        withheld[file.with_stem(f"{file.stem}-late")] = header + "".join(rows[-600:])
    return withheld


def kill_a_run(root: Path, rng: random.Random, counts: Counter[str], check: Callable[[], None]) -> None:
    before, n_runs = identities(root), 1 + (rng.random() < 0.25)
    options = {"start_new_session": True, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    runs = [subprocess.Popen([*STC, "run", "--project", root], **options) for _ in range(n_runs)]
    is_early = rng.random() < EARLY_SHARE
    while not is_early and runs[0].poll() is None and identities(root) == before:
        time.sleep(0.05)
    counts["with two runs at once"] += n_runs > 1
    for process in runs:
        time.sleep(rng.uniform(0, LONGEST_WAIT_S))
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            counts["kills"] += 1
        errors = process.communicate()[1]
        assert process.returncode in (0, -signal.SIGKILL), errors
        check()
    counts["partitions written"] += len(identities(root).items() - before.items())


def read_everything(root: Path) -> None:
    tables(root)
    if (catalog := root / "data/stc.duckdb").exists():
        with duckdb.connect(catalog, read_only=True) as db:
            for (name,) in db.sql("show tables").fetchall():
                db.sql(f"select count(*) from {name}").fetchall()


def recorded(root: Path) -> dict[tuple[object, ...], object]:
    """The latest row count of each partition in Dagster's history, and the latest verdict of each of its checks."""
    found = {}
    kinds = {dg.DagsterEventType.ASSET_MATERIALIZATION, dg.DagsterEventType.ASSET_CHECK_EVALUATION}
    with open_instance(open_project(root)) as instance:
        entries = [entry for run in instance.get_runs() for entry in instance.all_logs(run.run_id, kinds)]
    for entry in sorted(entries, key=lambda entry: entry.timestamp):
        if made := entry.asset_materialization:
            rows = made.metadata["dagster/partition_row_count" if made.partition else "dagster/row_count"]
            found[made.asset_key, made.partition] = rows.value
        else:
            check = entry.dagster_event.asset_check_evaluation_data
            found[check.asset_key, check.partition, check.check_name] = (check.passed, check.description)
    return found


def soak_archive(root: Path, kills: int, rng: random.Random) -> Counter[str]:
    archive, counts = Archive(root), Counter[str]()
    while counts["kills"] < kills:
        event = rng.choice(Archive.EVENTS)
        getattr(archive, event)(rng.randrange(12))
        counts[event] += 1
        kill_a_run(root, rng, counts, archive.check)
        if rng.random() < 0.3:
            stc("run", "--project", root)
            archive.check(is_up_to_date=True)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, counts = random.Random(args.seed), Counter()
    with tempfile.TemporaryDirectory() as scratch:
        create_demo(root := Path(scratch, "soaked"), "tiny", DAYS[0], len(DAYS))
        configure(root, checks={"max_speed_kmh": 20})  # so that some checks fail
        withheld, clean = withhold_rows(root), Path(scratch, "clean")
        stc("run", "--project", copytree(root, Path(scratch, "compiling")))
        while counts["kills"] < args.kills:
            if rng.random() < 0.35:
                deliver_late(root, withheld, rng)
                counts["late files"] += 1
            kill_a_run(root, rng, counts, lambda: read_everything(root))
        copytree(root, clean, ignore=lambda folder, names: ["data"])
        for project in (root, clean):
            stc("run", "--project", project)
        assert_same_tables(root, clean)
        assert recorded(root) == recorded(clean)
        events = soak_archive(Path(scratch, "archive"), args.kills, rng)
    print_table([{**counts, "tables and checks": "the same as after a clean run"}])
    print_table([{**events, "records": "none lost, and none stored twice"}])


if __name__ == "__main__":
    main()
