"""The paper's own online mode: complete the interval that has ended, and forecast the next."""

from dataclasses import replace

import numpy as np
import polars as pl

from stc_pipeline.core.clock import Span
from stc_pipeline.live.model import Model
from stc_pipeline.stages.published import lag_matrix, published_problem, speed_matrix
from stc_pipeline.stc.fleet.predict import Speeds
from stc_pipeline.stc.published.sweep import complete_published, forecast_published
from stc_pipeline.stc.result import CORRELATED, MEASURED

NO_CELLS = pl.DataFrame(
    schema=dict.fromkeys(["segment", "interval", "speed_kmh", "pair", "window", "lag_intervals"], pl.Int32)
)


def published_speeds(model: Model, span: Span, covered: pl.DataFrame | None, tracked: pl.DataFrame | None) -> Speeds:
    """The frames are None if there is no recent record. The method gives no band and no chance of a jam."""
    network, settings = model.network, model.project.settings
    kmh = speed_matrix(network, span, NO_CELLS if covered is None else covered)
    lags = lag_matrix(network, span, settings.completion.window, NO_CELLS if tracked is None else tracked)
    problem, _ = published_problem(network, settings, span, kmh, lags, ())
    problem = replace(problem, past_total=model.covered[0], past_count=model.covered[1])
    done = complete_published(problem)
    found = np.column_stack([done.speeds[-2], forecast_published(problem, done.speeds)[-1]])
    source = np.column_stack([done.source[-2], np.where(done.source[-2] == MEASURED, CORRELATED, done.source[-2])])
    unknown = np.full_like(found, np.nan)
    return Speeds(found, unknown, unknown, unknown, source.astype(np.uint8))
