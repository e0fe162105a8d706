"""raw_traces and rejected_records."""

from collections import Counter
from datetime import date, timedelta
from statistics import median

from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.pipeline import Check, Pipeline, Verdict
from stc_pipeline.store.partitions import NO_DAY
from stc_pipeline.tables.builder import TableBuild, table
from stc_pipeline.tables.checks import record_of

USUAL_DAYS = 7


def trace_sources(pipeline: Pipeline, day: date | None) -> dict[str, str]:
    unreadable = [failure.message for failure in pipeline.staged.failures if day in failure.days]
    assert day is not None
    grid = pipeline.project.grid(day)
    # New rules for the time zone can move a day's midnights.
    found = {"trace files": pipeline.staged.fingerprint(day), "midnights": f"{grid.start_us} {grid.end_us}"}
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


@table(also_writes=("rejected_records",), settings=("timezone",), sources=trace_sources, revision="2", checks=RECORDS)
def raw_traces(build: TableBuild) -> None:
    """Gathers the day's rows from every trace file, and accepts or rejects each."""
    staged, day = build.pipeline.staged, build.grid.day
    # Going on without a file would replace a good day by a thinner one.
    if unreadable := [failure.message for failure in staged.failures if day in failure.days]:
        raise StcError("\n".join(unreadable))
    total, done = staged.rows_read(day), 0
    if not total:
        build.warnings.append(f"{day} has no traces; its speeds are estimates, and none is marked as measured.")
    set_aside: Counter[str] = Counter()
    harmless = 0
    with build.keeping_writer("raw_traces") as accepted_out, build.writer("rejected_records") as rejected_out:
        for accepted, rejected in staged.read_in_full(day, build.settings.execution.chunk_rows):
            accepted_out.write(build.as_stored(accepted))
            for reasons in (rejected["reason"], accepted["speed_fault"].drop_nulls()):
                set_aside.update(dict(reasons.value_counts().rows()))
            harmless += int(rejected["is_harmless"].sum())
            rejected_out.write(rejected)
            done += len(accepted) + len(rejected)
            build.report(done, total)
        accepted_out.stats.update(rows_read=total, file_names=staged.names_digest(day), harmless=harmless)
        accepted_out.stats["set_aside"] = dict(sorted(set_aside.items()))
    keep_undated_rejects(build.pipeline)


def keep_undated_rejects(pipeline: Pipeline) -> None:
    """Rows that belong to no day have a partition of their own, with `day` NULL."""
    inputs = {"trace files": pipeline.staged.fingerprint(None)}
    built = pipeline.store.read_record("rejected_records", NO_DAY)
    if built is None or built.inputs != inputs:
        with pipeline.store.writer("rejected_records", NO_DAY, inputs) as out:
            out.write(pipeline.staged.undated_rejects())
