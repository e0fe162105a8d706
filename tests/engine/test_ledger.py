"""The ledger must save work, and never change an answer."""

import pytest

from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.project import open_project
from stc_pipeline.store.partitions import Store
from stc_pipeline.tables.registry import open_pipeline
from tests.projects import DAYS, MONDAY, TUESDAY, configure, drop_last_rows, status


def freshness(root):
    return Freshness(open_pipeline(open_project(root)), DAYS)


def test_days_found_fresh_are_not_read_again(town, monkeypatch):
    before, read, read_record = status(town), [], Store.read_record
    monkeypatch.setattr(
        Store, "read_record", lambda store, table, day=None: read.append(day) or read_record(store, table, day)
    )
    assert freshness(town).stale_days() == []
    assert set(read) == {None}
    assert status(town) == before


@pytest.mark.parametrize(
    "change",
    [
        lambda root: drop_last_rows(root, MONDAY),
        lambda root: drop_last_rows(root, TUESDAY),
        lambda root: configure(root, completion={"look_ahead": False}),
        lambda root: (root / f"data/hourly_speeds/day={TUESDAY}/data.parquet").write_bytes(b"damaged"),
        lambda root: (root / f"data/probe_evidence/day={MONDAY}/data.parquet").unlink(),
        lambda root: (file := root / "inputs/network.geojson").write_text(file.read_text() + " "),
    ],
)
def test_any_change_is_seen_as_without_it(town, change):
    assert freshness(town).stale_days() == []
    change(town)
    stale = [day for day in DAYS if freshness(town).stale_steps(day)]
    assert freshness(town).stale_days() == stale != []
    (town / "data/.cache/fresh-days.json").write_text("[1")
    assert freshness(town).stale_days() == stale
