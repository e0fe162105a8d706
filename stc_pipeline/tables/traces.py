"""raw_traces and rejected_records."""

from datetime import date

from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.pipeline import Work
from stc_pipeline.store.partitions import NO_DAY
from stc_pipeline.tables.builder import Job


def trace_sources(work: Work, day: date | None) -> dict[str, str]:
    unreadable = [failure.message for failure in work.staged.failures if day in failure.days]
    return {"trace files": work.staged.fingerprint(day)} | ({"unreadable files": "yes"} if unreadable else {})


def build_raw_traces(job: "Job") -> None:
    staged, day = job.work.staged, job.grid.day
    # Going on without a file would replace a good day by a thinner one.
    if unreadable := [failure.message for failure in staged.failures if day in failure.days]:
        raise StcError("\n".join(unreadable))
    total, done = staged.rows_read(day), 0
    if not total:
        job.warnings.append(f"{day} has no traces; its speeds are estimates, and none is marked as measured.")
    with job.writer("raw_traces") as accepted_out, job.writer("rejected_records") as rejected_out:
        for accepted, rejected in staged.read_day(day, job.settings.execution.chunk_rows):
            accepted_out.write(accepted)
            rejected_out.write(rejected)
            done += len(accepted) + len(rejected)
            job.report(done, total)
        accepted_out.stats["rows_read"] = total
    keep_undated_rejects(job.work)


def keep_undated_rejects(work: Work) -> None:
    """Rows that belong to no day have a partition of their own, with `day` NULL."""
    inputs = {"trace files": work.staged.fingerprint(None)}
    built = work.store.build("rejected_records", NO_DAY)
    if built is None or built.inputs != inputs:
        with work.store.writer("rejected_records", NO_DAY, inputs) as out:
            out.write(work.staged.undated_rejects())
