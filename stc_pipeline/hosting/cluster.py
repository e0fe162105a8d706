"""Runs from the command line on a Dask cluster. Imported only if execution.dask_scheduler is set."""

from collections.abc import Sequence
from typing import Any

import dagster as dg

from stc_pipeline.core.errors import StcError
from stc_pipeline.defs.dask import TURN

CONNECT_TIMEOUT_S = 10


def execute_on_cluster(root: str, days: list[str], options: dict[str, Any]) -> Sequence[dg.DagsterEvent]:
    """One run, with its steps on the workers. Several threads may call this at once."""
    with TURN:
        job = dg.build_reconstructable_job("stc_pipeline.defs.build", "build_job", None, {"root": root, "days": days})
        return dg.execute_job(job, **options).all_events


def count_workers(address: str) -> int:
    """Asked before a run, which would otherwise wait for workers without a word."""
    from distributed import Client  # after `defs.dask`, which explains a missing extra

    try:
        with Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False) as client:
            threads = client.nthreads()
    except (OSError, ValueError):
        raise StcError(
            f"no Dask scheduler answers at {address}. Start it, or change execution.dask_scheduler."
        ) from None
    if not threads or max(threads.values()) > 1:
        # Dagster cannot run two steps in one process at once.
        cause = "has workers with several threads" if threads else "has no workers"
        raise StcError(f"the Dask scheduler at {address} {cause}. Start each as `dask worker {address} --nthreads 1`.")
    return len(threads)
