"""Move the records that are the only copies to the days that they belong to, after a change of time zone.

Each is added to its new day before it is taken from its old one, so a kill can only leave it in both for a while.
"""

from collections.abc import Callable
from datetime import date

import polars as pl

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.core.zones import today
from stc_pipeline.retention.carrying import RECORD, stored_records
from stc_pipeline.store.partitions import RAW, BuildRecord, Store
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.traces.inference.zones import local_days

# No step has this input, so a partition that has it is stale.
MOVED = "records moved between days"


def recut(store: Store, timezone: str, day: date, carried: pl.DataFrame, is_open: Callable[[date], bool]) -> None:
    """`carried` are the day's only copies. They can go only to days that are open, and not in the future."""
    ordinals = local_days(carried["recorded_at"].dt.epoch("us").to_numpy(), timezone)
    built, moved = store.read_record(RAW, day), []
    assert built is not None
    for ordinal in sorted(set(ordinals.tolist()) - {day.toordinal()}):
        if is_open(other := date.fromordinal(ordinal)) and other <= today(timezone):
            moved.append(carried.filter(ordinals == ordinal))
            _add(store, other, moved[-1], built)
    if moved:
        rows = stored_records(store, day).join(pl.concat(moved), on=RECORD, how="anti", maintain_order="left")
        _rewrite(store, day, rows, built)


def _add(store: Store, day: date, rows: pl.DataFrame, source: BuildRecord) -> None:
    if (built := store.read_record(RAW, day)) is None:
        if store.path(RAW, day).exists():
            raise store.damage_error(RAW, day)
        built = BuildRecord(source.inputs, source.stats | {"sources": {}}, 0)
    else:
        own = stored_records(store, day)
        rows = pl.concat([own, rows.join(own, on=RECORD, how="anti")], how="diagonal").sort(RECORD)
    store.mark_retained(day)
    _rewrite(store, day, rows, built)


def _rewrite(store: Store, day: date, rows: pl.DataFrame, built: BuildRecord) -> None:
    inputs, schema = built.inputs | {MOVED: "yes"}, TABLES[RAW].with_kept(rows.columns)
    with store.writer(RAW, day, inputs, schema, superseded=built.rows - len(rows)) as out:
        out.write(rows)
        out.stats.update({"sources": {}} | built.stats, carried=len(rows), content=fingerprint([inputs, len(rows)]))
