"""The cache follows the source files, whatever happens to them or to the process."""

import os
import shutil
import signal
import subprocess
import sys
from datetime import date

import pytest

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import StcError
from stc_pipeline.traces.cache import refresh
from stc_pipeline.traces.cache.loading import records_of
from stc_pipeline.traces.cache.staging import stage

MONDAY, TUESDAY = date(2024, 5, 6), date(2024, 5, 7)
# Stages the project in argv[1] and prints each file that it parses; dies at rename number argv[2].
SCRIPT = """
import itertools, signal, sys
from pathlib import Path
from stc_pipeline.traces.cache import refresh
from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.traces.cache.staging import stage

root, renames, replace, write = Path(sys.argv[1]), itertools.count(1), Path.replace, refresh.write_source
Path.replace = lambda *ends: signal.raise_signal(9) if next(renames) == int(sys.argv[2]) else replace(*ends)
refresh.write_source = lambda path, *rest: print(path.name) or write(path, *rest)
refresh.SAVE_EVERY_S = -1
stage(root, TraceSettings(paths=["traces"]), "UTC", root / "cache")
"""


def rows(vehicle, *days):
    return "id,time,lon,lat\n" + "".join(f"{vehicle},{day}T10:00:00Z,13.4,52.5\n" for day in days)


def staged(root, zone="UTC", parse=lambda path: True, **settings):
    return stage(root, TraceSettings(paths=["traces"], **settings), zone, root / "cache", parse=parse)


@pytest.fixture
def root(tmp_path, write_files):
    write_files(tmp_path / "project", {"a.csv": rows("a", MONDAY, TUESDAY), "b.csv": rows("b", TUESDAY)})
    return tmp_path / "project"


@pytest.fixture
def parsed(monkeypatch):
    names, write = [], refresh.write_source
    monkeypatch.setattr(refresh, "write_source", lambda path, *rest: names.append(path.name) or write(path, *rest))
    return names


def test_each_file_is_parsed_once(root, parsed, tables):
    assert len(tables(staged(root)).rows) == 3
    (root / "traces/a.csv").touch()
    assert len(tables(staged(root, speed_unit="mph")).rows) == 3
    assert parsed == ["a.csv", "b.csv"]
    staged(root, "Asia/Tokyo")
    assert len(parsed) == 4


def test_a_moved_or_copied_project_stays_as_it_was(root, parsed, tables):
    before = staged(root)
    expected = tables(before).rows
    copy = shutil.copytree(root, root.with_name("copy"))
    for folder in (copy, root.rename(root.with_name("moved"))):
        assert staged(folder).fingerprint(MONDAY) == before.fingerprint(MONDAY)
        assert tables(staged(folder)).rows == expected
    assert len(parsed) == 2


def test_a_change_touches_only_its_days(root, write_files):
    before = staged(root)
    write_files(root, {"a.csv": rows("a", MONDAY, TUESDAY) + f"a,{TUESDAY}T11:00:00Z,13.4,52.5\n"})
    after = staged(root)
    assert after.fingerprint(MONDAY) == before.fingerprint(MONDAY)
    assert after.fingerprint(TUESDAY) != before.fingerprint(TUESDAY)
    (root / "traces/a.csv").unlink()
    assert staged(root).days == [TUESDAY]
    assert len(list((root / "cache").glob("*.parquet"))) == 1


def test_an_edit_that_keeps_size_and_time_is_seen(root, write_files, tables):
    staged(root)
    status = (root / "traces/b.csv").stat()
    write_files(root, {"b.csv": rows("c", TUESDAY)})
    os.utime(root / "traces/b.csv", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert tables(staged(root)).rows[-1][0] == "c"


def test_a_file_being_written_stays_at_its_last_known_state(root, write_files, tables):
    before = staged(root)
    write_files(root, {"a.csv": "id,ti", "c.csv": rows("c", MONDAY), "d.csv": rows("d", TUESDAY)})
    during = staged(root, parse=lambda path: path.name == "d.csv")
    assert during.fingerprint(MONDAY) == before.fingerprint(MONDAY)
    assert ([row[0] for row in tables(during).rows], during.failures) == (["a", "a", "b", "d"], [])
    write_files(root, {"a.csv": rows("e", MONDAY)})
    assert [row[0] for row in tables(staged(root)).rows] == ["c", "e", "b", "d"]


def test_a_file_that_turns_unreadable_holds_up_its_days(root, write_files):
    staged(root)
    write_files(root, {"b.csv": b"\x1f\x8b broken", "2024-05-06.csv": b"\x1f\x8b broken"})
    failures = {failure.file: failure.days for failure in staged(root).failures}
    assert failures == {"traces/b.csv": [TUESDAY], "traces/2024-05-06.csv": [MONDAY]}


@pytest.mark.parametrize("name", ["manifest.json", "*.parquet"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9], lambda data: data.replace(b"a", b"c")])
def test_a_damaged_cache_is_made_again(root, tables, name, damage):
    expected = tables(staged(root))
    for file in (root / "cache").glob(name):
        file.write_bytes(damage(file.read_bytes()))
    assert tables(staged(root)).rows == expected.rows


def test_a_cache_that_is_deleted_while_in_use_is_made_again(root, tables):
    before = staged(root)
    shutil.rmtree(root / "cache")
    assert len(tables(before).rows) == 3


def test_a_file_that_changes_while_in_use_is_named(root, write_files, tables):
    before = staged(root)
    write_files(root, {"b.csv": rows("c", TUESDAY)})
    staged(root)
    with pytest.raises(StcError, match=r"b\.csv: it changed"):
        tables(before)


def test_a_damaged_snapshot_is_made_again_before_it_tells_the_unit(root, write_files, tables):
    def snapshot(n):
        return {f"s{n}.csv": f"id,time,lon,lat,speed\ns,{MONDAY}T10:0{n}:00Z,13.4,52.5,0\n"}

    write_files(root, snapshot(1) | snapshot(2))
    staged(root)
    for file in (root / "cache").glob("*.parquet"):
        file.write_bytes(b"")
    write_files(root, snapshot(3))
    assert len(tables(staged(root)).rows) == 6


def test_the_binary_files_of_earlier_releases_are_removed(root):
    staged(root)
    (old := root / "cache/0123.rows").write_text("an id")
    staged(root)
    assert not old.exists()


@pytest.mark.slow
@pytest.mark.parametrize("renames", [2, 3])  # before the manifest names a file's rows; with the next file half done
def test_a_killed_process_leaves_a_usable_cache(root, write_files, tables, renames):
    staged(root)
    write_files(root, {"a.csv": rows("c", MONDAY), "b.csv": rows("d", TUESDAY)})
    killed = subprocess.run([sys.executable, "-c", SCRIPT, root, str(renames)], capture_output=True)
    assert killed.returncode == -signal.SIGKILL
    assert [row[0] for row in tables(staged(root)).rows] == ["c", "d"]
    assert sorted(path.suffix for path in (root / "cache").glob("*.*")) == [".json", ".parquet", ".parquet"]


@pytest.mark.slow
def test_concurrent_processes_share_the_work(root, write_files, tables):
    write_files(root, {f"{n}.csv": rows(n, MONDAY) for n in range(30)})
    workers = [subprocess.Popen([sys.executable, "-c", SCRIPT, root, "0"], stdout=subprocess.PIPE) for _ in range(2)]
    names = [name for worker in workers for name in worker.communicate()[0].split()]
    assert [worker.returncode for worker in workers] == [0, 0]
    assert len(names) == len(set(names)) == 32
    assert len(tables(staged(root)).rows) == 33


def test_a_file_being_written_lacks_a_column_that_has_been_added_to_the_kept_ones(root, write_files):
    staged(root)
    write_files(root, {"c.csv": f"id,time,lon,lat,Line\nc,{TUESDAY}T10:00:00Z,13.4,52.5,7\n"})
    during = staged(root, parse=lambda path: path.name == "c.csv", keep_columns=["Line"])
    assert next(during.read_in_full(TUESDAY, 10))[0]["kept:Line"].to_list() == [None, None, "7"]


def test_the_records_of_a_day_name_their_vehicles(root):
    assert records_of(staged(root).feeds(TUESDAY))["vehicle_id"].to_list() == ["a", "b"]


def test_a_cache_among_the_traces_is_not_read_as_traces(root):
    assert [stage(root, TraceSettings(paths=["."]), "UTC", root / "cache").n_files for _ in range(2)] == [2, 2]
