"""Projects written by earlier releases open whole. Never rebuild the archives.

That of 0.1.0 (commit a1824f1) holds two days of six simulated taxis, a user's SQL model, and Dagster's history.
That of 0.2.0 (commit 7936077) holds a forgotten Monday, a retained Tuesday, a built Wednesday, a corridor, and a user's
daily model.
That of 0.3.0 (commit 7370848) holds a forgotten Monday, a retained Tuesday, a Wednesday of polled replies, one reply
that was put aside, and the live tables.
"""

import tarfile
from pathlib import Path
from shutil import rmtree

import duckdb
import polars as pl
import pytest
from polars.testing import assert_series_equal

from tests.fleets import high_street, write_roads, write_traces
from tests.projects import (
    DAYS,
    MONDAY,
    TUESDAY,
    WEDNESDAY,
    assert_same_tables,
    build,
    configure,
    query,
    run,
    status,
    tables,
)

pytestmark = pytest.mark.slow


def unpack(folder, release="0.1.0"):
    with tarfile.open(Path(__file__).with_name(f"project-{release}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder / "town"


@pytest.fixture
def released(tmp_path):
    return unpack(tmp_path)


def by_table(root):
    """Each table's columns and number of rows."""
    found = {}
    for partition, frame in tables(root).items():
        name = partition.partition("/")[0]
        found[name] = (frame.schema, found.get(name, (None, 0))[1] + len(frame))
    return found


def test_every_row_and_column_can_be_queried_before_any_run(released):
    stored = by_table(released)
    assert {"completed_speeds", "bottlenecks", "slow_hours"} <= stored.keys()
    for name, (schema, rows) in stored.items():
        assert query(released, f"select count(*) as n from {name}") == [{"n": rows}]
        assert set(schema) <= {column["column_name"] for column in query(released, f"describe {name}")}
    assert {MONDAY, TUESDAY} <= status(released).keys()


def test_a_run_keeps_every_table_and_column_and_ends_as_a_new_project_would(released, tmp_path):
    before = by_table(released)
    run(released)
    after = by_table(released)
    for name, (schema, _) in before.items():
        assert schema.items() <= after[name][0].items()
    assert {row["state"] for row in status(released).values()} == {"built"}
    with duckdb.connect(released / "data" / "stc.duckdb", read_only=True) as catalog:
        assert catalog.sql("select count(*) from slow_hours").fetchall() == [(after["slow_hours"][1],)]

    fresh = unpack(tmp_path / "fresh")
    (fresh / "data").rename(tmp_path / "old data")
    build(fresh)
    assert_same_tables(released, fresh)


def test_a_half_upgraded_store_can_be_queried(released):
    build(released, [TUESDAY])
    for name, (_, rows) in by_table(released).items():
        assert query(released, f"select count(*) as n from (select * from {name} order by all)") == [{"n": rows}]


def test_forgotten_and_retained_days_of_release_0_2_come_through_a_run_whole(tmp_path):
    root = unpack(tmp_path, "0.2.0")
    before = tables(root)
    for name, (_, rows) in by_table(root).items():
        assert query(root, f"select count(*) as n from {name}") == [{"n": rows}]
    build(root)
    run(root)  # also removes the tables of dropped models
    after = tables(root)
    assert [status(root)[day]["state"] for day in DAYS] == ["forgotten", "retained", "built"]
    assert {f"by_line/day={MONDAY}", f"corridor_times/day={MONDAY}", f"raw_traces/day={TUESDAY}"} <= before.keys()
    assert before.keys() <= after.keys()
    for name, rows in before.items():
        if name.endswith(str(MONDAY)) or name.startswith("raw_traces"):
            assert after[name].select(rows.columns).equals(rows), name


def test_they_also_take_a_late_file_and_a_new_map_in_their_first_run(tmp_path):
    root = unpack(tmp_path, "0.2.0")
    late = pl.read_csv(root / "traces" / "day2.csv", infer_schema=False)[:10]
    late = late.with_columns(pl.col("recorded_at").str.replace("05-08", "05-07"), vehicle_id=pl.lit("late"))
    write_traces(root, late, "late.csv")
    seconds = f"""select sum(3.6 * length_m / speed_kmh) as s
        from completed_speeds join road_segments using (segment_id)
        where name = 'High Street' and interval_start = '{MONDAY} 08:30:00+00'"""
    before = query(root, seconds)[0]["s"]
    write_roads(root, high_street([0, 200, 800, 1600]))
    build(root)
    assert query(root, f"select count(*) as n from raw_traces where day = '{TUESDAY}'") == [{"n": 113 + 10}]
    assert query(root, seconds)[0]["s"] == pytest.approx(before, rel=0.01)


def test_a_store_of_release_0_3_keeps_its_rows_its_replies_and_its_live_tables(tmp_path):
    root = unpack(tmp_path, "0.3.0")
    before, replies = tables(root), {file: file.read_bytes() for file in root.glob("polls/*/**/*.*")}
    assert {"live_speeds", "live_events", f"completed_speeds/day={MONDAY}"} <= before.keys()
    assert {file.suffix for file in replies} >= {".zip", ".pb", ".dat"}
    build(root)
    after = tables(root)
    for name, rows in before.items():
        if name.endswith(str(MONDAY)) or name.startswith(("raw_traces", "live_")):
            assert after[name].select(rows.columns).equals(rows), name
        # The rest is estimated again, by today's model.
        assert len(after[name]) == len(rows), name
        if "speed_kmh" in rows:
            assert_series_equal(after[name]["speed_kmh"], rows["speed_kmh"], rel_tol=0.01)
    assert [status(root)[day]["state"] for day in DAYS] == ["forgotten", "retained", "built"]

    configure(root, matching={"gps_noise_m": 12})
    rmtree(root / "data" / ".cache")
    build(root)
    after = tables(root)
    assert [status(root)[day]["state"] for day in DAYS] == ["forgotten", "retained", "built"]
    for name, rows in before.items():
        if name.endswith(str(MONDAY)) or name.startswith(("raw_traces", "live_")):
            assert after[name].select(rows.columns).equals(rows), name
    assert {file: file.read_bytes() for file in replies} == replies


@pytest.mark.parametrize("gone", ["*.zip", "*.pb"])
def test_a_day_of_polls_of_release_0_3_keeps_the_records_of_replies_that_have_gone(tmp_path, gone):
    root, partition = unpack(tmp_path, "0.3.0"), f"raw_traces/day={WEDNESDAY}"
    before = tables(root)[partition]
    for file in root.glob(f"polls/cabs/{WEDNESDAY}/{gone}"):
        file.unlink()
    build(root)
    assert tables(root)[partition].select(before.columns).equals(before)
    assert status(root)[WEDNESDAY]["state"] == "retained"
