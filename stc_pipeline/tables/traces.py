"""raw_traces and rejected_records."""

from datetime import date

from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.store.partitions import NO_DAY
from stc_pipeline.tables.builder import TableBuild


def trace_sources(pipeline: Pipeline, day: date | None) -> dict[str, str]:
    unreadable = [failure.message for failure in pipeline.staged.failures if day in failure.days]
    return {"trace files": pipeline.staged.fingerprint(day)} | ({"unreadable files": "yes"} if unreadable else {})


def build_raw_traces(build: "TableBuild") -> None:
    staged, day = build.pipeline.staged, build.grid.day
    # Going on without a file would replace a good day by a thinner one.
    if unreadable := [failure.message for failure in staged.failures if day in failure.days]:
        raise StcError("\n".join(unreadable))
    total, done = staged.rows_read(day), 0
    if not total:
        build.warnings.append(f"{day} has no traces; its speeds are estimates, and none is marked as measured.")
    with build.writer("raw_traces") as accepted_out, build.writer("rejected_records") as rejected_out:
        for accepted, rejected in staged.read_day(day, build.settings.execution.chunk_rows):
            accepted_out.write(accepted)
            rejected_out.write(rejected)
            done += len(accepted) + len(rejected)
            build.report(done, total)
        accepted_out.stats["rows_read"] = total
    keep_undated_rejects(build.pipeline)


def keep_undated_rejects(pipeline: Pipeline) -> None:
    """Rows that belong to no day have a partition of their own, with `day` NULL."""
    inputs = {"trace files": pipeline.staged.fingerprint(None)}
    built = pipeline.store.read_record("rejected_records", NO_DAY)
    if built is None or built.inputs != inputs:
        with pipeline.store.writer("rejected_records", NO_DAY, inputs) as out:
            out.write(pipeline.staged.undated_rejects())
