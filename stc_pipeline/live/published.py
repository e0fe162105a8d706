"""The paper's own online mode: complete the interval that has ended, and forecast the next."""

import numpy as np
import polars as pl

from stc_pipeline.core.clock import Span
from stc_pipeline.live.model import Model
from stc_pipeline.measure import lags
from stc_pipeline.stc.fleet.predict import Speeds
from stc_pipeline.stc.published.sweep import Problem, complete_published, forecast_published
from stc_pipeline.stc.result import CORRELATED, MEASURED


def published_speeds(model: Model, measured: tuple[pl.DataFrame, pl.DataFrame] | None, span: Span) -> Speeds:
    """`measured` has the matched points and the covered cells. The method gives no band and no chance of a jam."""
    roads, pairs, settings = model.network.roads, model.network.pairs, model.project.settings.completion
    kmh, n_windows = (
        np.full((span.n_intervals, len(roads)), np.nan, np.float32),
        -(-span.n_intervals // settings.window),
    )
    by_window = np.tile(lags.free_flow_lags(roads.graph, pairs, span.interval_s), (n_windows + 1, 1)).astype(np.int8)
    if measured:
        points, covered = measured
        kmh[covered["interval"].to_numpy(), covered["segment"].to_numpy()] = covered["speed_kmh"].to_numpy()
        tracked = lags.track_lags([points], roads.graph, pairs, span, settings.window)
        by_window = lags.lags_by_window(tracked, by_window[0], n_windows)
    links = pairs.upstream, pairs.segment, by_window, np.arange(len(kmh)) // settings.window
    problem = Problem(kmh, *links, roads.limit_kmh, *model.covered, settings.window, settings.min_neighbours)
    done = complete_published(problem)
    found = np.column_stack([done.speeds[-2], forecast_published(problem, done.speeds)[-1]])
    source = np.column_stack([done.source[-2], np.where(done.source[-2] == MEASURED, CORRELATED, done.source[-2])])
    unknown = np.full_like(found, np.nan)
    return Speeds(found, unknown, unknown, unknown, source.astype(np.uint8))
