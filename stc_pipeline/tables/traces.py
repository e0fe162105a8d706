"""raw_traces and rejected_records."""

from collections import Counter
from collections.abc import Iterator
from datetime import date, timedelta
from statistics import median

import numpy as np
import polars as pl

from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.compiled import read_ahead
from stc_pipeline.core.digests import fingerprint
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import today
from stc_pipeline.engine.pipeline import Check, Pipeline, TableBuild, Verdict
from stc_pipeline.engine.stored import in_shape
from stc_pipeline.measure.selection import fleet_numbers
from stc_pipeline.retention import with_carried
from stc_pipeline.store.partitions import NO_DAY, RAW
from stc_pipeline.store.schemas import (
    AT_STOP,
    JOURNEY,
    RECORDED,
    REPORTED,
    SOURCE_FILE,
    TABLES,
    TRIP,
    VEHICLE,
    Column,
    Table,
)
from stc_pipeline.tables.state.days import NOT_OVER
from stc_pipeline.tables.support.checks import record_of
from stc_pipeline.tables.support.declaring import table
from stc_pipeline.traces.fleets import clash_warnings, count_clashes
from stc_pipeline.traces.rows import HARMLESS, REASON_NAMES

USUAL_DAYS = 7


def trace_sources(pipeline: Pipeline, day: date | None) -> dict[str, str]:
    unreadable = [failure.message for failure in pipeline.staged.failures if day in failure.days]
    assert day is not None
    grid = pipeline.project.grid(day)
    # New rules for the time zone can move a day's midnights.
    found = {"trace files": pipeline.staged.fingerprint(day), "midnights": f"{grid.start_us} {grid.end_us}"}
    found |= {NOT_OVER: "yes"} if day >= today(grid.timezone) else {}
    return found | ({"unreadable files": "yes"} if unreadable else {})


def records_balance(pipeline: Pipeline, day: date | None) -> Verdict:
    accepted, rejected = record_of(pipeline, "raw_traces", day), record_of(pipeline, "rejected_records", day)
    read = accepted.stats["rows_read"]
    message = f"{read:,} rows read, {accepted.rows:,} accepted, {rejected.rows:,} rejected"
    return Verdict(read == accepted.rows + rejected.rows, message)


def rejected_share(pipeline: Pipeline, day: date | None) -> Verdict:
    stats = record_of(pipeline, "raw_traces", day).stats
    harmless = stats.get("harmless", 0)
    share = (record_of(pipeline, "rejected_records", day).rows - harmless) / max(stats["rows_read"] - harmless, 1)
    most = pipeline.project.settings.checks.max_rejected_share
    return Verdict(share <= most, f"{share:.1%} of rows rejected; checks.max_rejected_share is {most:.1%}")


def enough_records(pipeline: Pipeline, day: date | None) -> Verdict:
    assert day is not None
    limits, built = pipeline.project.settings.checks, record_of(pipeline, "raw_traces", day)
    rows = built.rows + built.stats.get("harmless", 0)  # earlier days are counted as they were read
    before = [count for back in range(1, USUAL_DAYS + 1) if (count := pipeline.staged.rows_read(day - timedelta(back)))]
    fewest = max(limits.min_records, limits.min_share_of_usual_records * median(before or [0]))
    return Verdict(rows >= fewest, f"{rows:,} records; expected at least {fewest:,.0f}")


RECORDS = (
    Check("raw_traces", "records_balance", "Rows read equal accepted plus rejected.", records_balance, True),
    Check("raw_traces", "enough_records", "The feed has not gone silent or thin.", enough_records, True),
    Check("rejected_records", "rejected_share", "Few rows are rejected for a fault.", rejected_share, True),
)


@table(
    Table(
        "raw_traces",
        "traces",
        "One row per accepted record.",
        (
            VEHICLE,
            RECORDED,
            Column("lon", "DOUBLE", "WGS 84 longitude."),
            Column("lat", "DOUBLE", "WGS 84 latitude."),
            REPORTED,
            Column("heading_deg", "FLOAT", "Reported heading, clockwise from north; NULL if it gave none."),
            Column(
                "speed_fault",
                "VARCHAR",
                "Why its reported speed was set aside: `frozen_speed`, `unset_speed`, `impossible_speed` or "
                "`unscaled_speed`.",
            ),
            TRIP,
            Column("trace_file", "VARCHAR", "The file that gave it; NULL if that was gone before release 0.3.0."),
            Column("trace_digest", "VARCHAR", "A digest of that file's content, as it was then."),
            Column("route_ref", "VARCHAR", "The route that the record names, if any."),
            JOURNEY,
            Column("fix_error_m", "FLOAT", "The accuracy that the fix claims, or its HDOP as metres."),
            Column("tracker_unit", "VARCHAR", "The unit in which its speed was read."),
            Column("tracker_clock_s", "INTEGER", "Seconds by which its clock was ahead. They have been taken off."),
            Column(
                "tracker_faults", "VARCHAR", "What else was found wrong with its tracker that day; see vehicle_days."
            ),
            AT_STOP,
        ),
    ),
    Table(
        "rejected_records",
        "traces",
        "One row per refused input row. `day` is NULL where the row has no usable time.",
        (
            SOURCE_FILE,
            Column("row_number", "BIGINT", "Position among the file's data rows, from 1."),
            Column("reason", "VARCHAR", "Why it was refused."),
        ),
    ),
    settings=("timezone",),
    sources=trace_sources,
    revision="3",
    checks=RECORDS,
)
def raw_traces(build: TableBuild) -> None:
    """Gathers the day's rows from every trace file, and accepts or rejects each. Retained records are kept."""
    pipeline, store, day = build.pipeline, build.store, build.grid.day
    pipeline.retention().recut_days()
    staged, retention, former = pipeline.staged, pipeline.retention(), store.read_record(RAW, day)
    # Going on without a file would replace a good day by a thinner one.
    if unreadable := [failure.message for failure in staged.failures if day in failure.days]:
        raise StcError("\n".join(unreadable))
    carried = None if build.from_files else retention.records_to_carry(day)
    n_carried = 0 if carried is None else len(carried)
    store.mark_retained(day, bool(n_carried))
    if not (total := staged.rows_read(day) + n_carried):
        build.warnings.append(f"{day} has no traces; its speeds are estimates, and none is marked as measured.")
    # A retained record keeps a column that the user has since taken out of traces.keep_columns.
    columns = [*TABLES[RAW].arrow_schema.names, *build.settings.kept]
    columns += [] if carried is None else [name for name in carried.columns if name not in columns]
    schema, superseded = TABLES[RAW].with_kept(columns), (former.rows if former else 0) - n_carried
    set_aside: Counter[str] = Counter()
    counts: Counter[str] = Counter()
    clashes: Counter[str] = Counter()
    fleets, by_fleet = build.settings.all_fleets, np.zeros(len(build.settings.all_fleets), int)
    carried_files: set[str | None] = set()
    vehicles_of_files: list[pl.DataFrame] = []
    with (
        build.writer("rejected_records") as rejected_out,
        store.writer(RAW, day, build.inputs, schema, superseded) as accepted_out,
    ):

        def reject(rows: pl.DataFrame, is_harmless: pl.Series) -> None:
            set_aside.update(dict(rows["reason"].value_counts().rows()))
            counts.update(rows_read=len(rows), harmless=int(is_harmless.sum()))
            rejected_out.write(rows)

        def accepted() -> Iterator[pl.DataFrame]:
            for good, bad in read_ahead(staged.read_in_full(day, build.settings.execution.chunk_rows), build.threads):
                reject(bad, bad["is_harmless"])
                clashes.update(count_clashes(bad))
                yield good.rename(lambda name: name.removeprefix(KEPT))

        for chunk in with_carried(accepted(), carried):
            rows = in_shape(chunk, RAW, columns)
            accepted_out.write(rows)
            set_aside.update(dict(rows["speed_fault"].drop_nulls().value_counts().rows()))
            carried_files.update(rows["trace_file"].filter(chunk["is_carried"]).unique())
            vehicles_of_files.append(_vehicles_of_files(rows))
            by_fleet += np.bincount(fleet_numbers(rows["vehicle_id"], fleets), minlength=len(fleets))
            content = int(rows.drop("trace_digest").hash_rows().to_numpy().sum())
            counts.update(rows_read=len(rows), carried=int(chunk["is_carried"].sum()), content=content)
            build.report(min(counts["rows_read"], total), total)
        rejects = retention.carried_rejects(day, carried_files)
        reject(rejects, rejects["reason"].is_in(REASON_NAMES.gather(list(HARMLESS)).implode()))
        provenance = retention.provenance(day, counts["carried"])
        rejected_out.stats.update(provenance)
        accepted_out.stats.update(provenance, rows_read=counts["rows_read"], harmless=counts["harmless"])
        accepted_out.stats["shared_files"] = _shared_files(vehicles_of_files)
        accepted_out.stats["set_aside"] = dict(sorted(set_aside.items()))
        if build.settings.fleets:
            accepted_out.stats["fleets"] = {
                fleet.name or "traces": int(n) for fleet, n in zip(fleets, by_fleet, strict=True)
            }
        when = [build.inputs[name] for name in ("midnights", NOT_OVER) if name in build.inputs]
        # Later tables depend on this, so that they stay fresh when other files give the very same records.
        accepted_out.stats["content"] = fingerprint([counts["content"] % 2**64, columns, *when])
    store.mark_retained(day, bool(counts["carried"]))
    build.warnings.extend(clash_warnings(fleets, clashes, staged.rows_by_file(day)))
    keep_undated_rejects(pipeline)


def _vehicles_of_files(rows: pl.DataFrame) -> pl.DataFrame:
    pairs = rows.select("trace_file", "vehicle_id")
    return pairs.filter(pl.any_horizontal(pl.all().ne_missing(pl.all().shift()))).drop_nulls().unique()


def _shared_files(vehicles_of_files: list[pl.DataFrame]) -> list[str]:
    """The files that hold several vehicles, and so are not named after one."""
    counts = Counter(name for rows in vehicles_of_files for name in rows["trace_file"])
    return sorted(name for name, n_vehicles in counts.items() if n_vehicles > 1)


def keep_undated_rejects(pipeline: Pipeline) -> None:
    """Rows that belong to no day have a partition of their own, with `day` NULL."""
    inputs = {"trace files": pipeline.staged.fingerprint(None)}
    built = pipeline.store.read_record("rejected_records", NO_DAY)
    if built is None or built.inputs != inputs:
        with pipeline.store.writer("rejected_records", NO_DAY, inputs) as out:
            out.write(pipeline.staged.undated_rejects())
