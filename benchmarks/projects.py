"""The roads and records of a project, as the pipeline's own readers give them to its matcher."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from benchmarks.usage import stc
from stc_pipeline.engine.runner import run_step
from stc_pipeline.matching.match import Matcher, match_day, with_habits
from stc_pipeline.project import open_project
from stc_pipeline.store.partitions import Store
from stc_pipeline.tables.registry import open_pipeline
from stc_pipeline.tables.state.days import known_days


@contextmanager
def read_inputs(network: Path, traces: Path, timezone: str) -> Iterator[Store]:
    """A temporary store with road_segments and raw_traces."""
    with tempfile.TemporaryDirectory() as root:
        stc("init", root, "--network", network, "--traces", traces, "--timezone", timezone)
        pipeline = open_pipeline(open_project(Path(root)))
        run_step(pipeline, pipeline.step_of["road_segments"], None)
        for day in known_days(pipeline):
            run_step(pipeline, pipeline.step_of["raw_traces"], day)
        yield pipeline.store


def match(matcher: Matcher, chunks: Iterable[pl.DataFrame] | pl.DataFrame, threads: int = 1) -> pl.DataFrame:
    """As the pipeline does it: habits first."""
    chunks = [chunks] if isinstance(chunks, pl.DataFrame) else list(chunks)
    matcher = with_habits(matcher, chunks, sum(map(len, chunks)), threads)
    with tempfile.TemporaryDirectory() as scratch:
        return pl.concat(match_day(matcher, chunks, Path(scratch), threads))
