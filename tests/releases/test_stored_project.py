"""A project written by release 0.1.0 (commit a1824f1) opens whole.

The archive holds two days of six simulated taxis, a user's SQL model, and Dagster's history. Never rebuild it.
"""

import tarfile
from pathlib import Path

import duckdb
import pytest

from tests.projects import MONDAY, TUESDAY, assert_same_tables, build, query, run, status, tables


def unpack(folder):
    with tarfile.open(Path(__file__).with_name("project-0.1.0.tar.xz")) as archive:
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
