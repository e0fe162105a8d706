"""The experiments that are scored on covered cells: recovering hidden ones, and forecasting."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import date

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.engine.stored import covered_speeds
from stc_pipeline.evaluation.baselines.cells import CellIndex
from stc_pipeline.evaluation.baselines.spatial import knn, kriging
from stc_pipeline.evaluation.baselines.temporal import last_value, linear, usual_so_far
from stc_pipeline.evaluation.experiments.contenders import (
    completions,
    covered_profile,
    forecasts,
    scaled_by_cells,
    speeds_since_yesterday,
)
from stc_pipeline.evaluation.experiments.masks import choose_hidden, sample_cells, without_cells
from stc_pipeline.evaluation.experiments.variant import Variant
from stc_pipeline.evaluation.options import Options, Pattern
from stc_pipeline.stages.network import instant_of

OURS = ("stc", "stc_plus", "stc_plus_causal")


@contextmanager
def hiding(variant: Variant, day: date, is_hidden: Array) -> Iterator[Variant]:
    with variant.branch() as branch:
        branch.edit(
            "matched_points", day, lambda points: without_cells(points, is_hidden, variant.pipeline.project.grid(day))
        )
        yield branch


def hidden_cells(variant: Variant, day: date, options: Options, say: Callable[[str], None]) -> Iterator[pl.DataFrame]:
    """For each pattern and ratio, every method's estimates of the same hidden cells."""
    grid = variant.pipeline.project.grid(day)
    reference, profile = covered_speeds(variant.network, grid), covered_profile(variant, day)
    is_covered = ~np.isnan(reference)
    for pattern in options.patterns if is_covered.any() else ():
        for ratio in options.ratios:
            say(f"{day}: hiding {ratio:.0%} of covered cells ({pattern})")
            rng = np.random.default_rng([options.seed, day.toordinal(), list(Pattern).index(pattern)])
            is_hidden = choose_hidden(is_covered, pattern, ratio, grid.interval_s, rng)
            cells = sample_cells(is_hidden & is_covered, options.n_cells, rng)
            with hiding(variant, day, is_hidden) as branch:
                rows = _rows(branch, day, cells, reference, profile, recoveries(branch, day, cells), delay=0)
                n_left = np.sum(~np.isnan(covered_speeds(branch.network, grid)))
            yield rows.with_columns(
                pattern=pl.lit(pattern.value), missing_ratio=ratio, covered_left_share=float(n_left / is_covered.sum())
            )


def recoveries(variant: Variant, day: date, cells: CellIndex) -> Iterator[tuple[str, Array]]:
    from stc_pipeline.evaluation.baselines.state_space import arima

    yield from ((method, speeds[cells]) for method, speeds in completions(variant, day, OURS))
    visible, first = speeds_since_yesterday(variant, day)
    later = CellIndex(cells.interval + first, cells.segment)
    yield from (
        (spatial.__name__, spatial(visible, variant.network.roads.centres, later)) for spatial in (knn, kriging)
    )
    yield from ((temporal.__name__, temporal(visible, later)) for temporal in (arima, last_value, linear))


def forecast_cells(variant: Variant, day: date, options: Options, say: Callable[[str], None]) -> Iterator[pl.DataFrame]:
    """Every method's forecast of the same covered cells, one interval ahead, with nothing hidden."""
    reference = covered_speeds(variant.network, variant.pipeline.project.grid(day))
    cells = sample_cells(~np.isnan(reference), options.n_cells, np.random.default_rng([options.seed, day.toordinal()]))
    if len(cells.segment):
        say(f"{day}: forecasting")
        yield _rows(
            variant, day, cells, reference, covered_profile(variant, day), predictions(variant, day, cells), delay=1
        )


def predictions(variant: Variant, day: date, cells: CellIndex) -> Iterator[tuple[str, Array]]:
    from stc_pipeline.evaluation.baselines.state_space import arima, kalman

    yield from ((method, speeds[cells]) for method, speeds in forecasts(variant, day))
    visible, first = speeds_since_yesterday(variant, day)
    later = CellIndex(cells.interval + first, cells.segment)
    yield from ((temporal.__name__, temporal(visible, later)) for temporal in (arima, kalman, last_value))


def _rows(
    variant: Variant,
    day: date,
    cells: CellIndex,
    reference: Array,
    profile: Array | None,
    found: Iterable[tuple[str, Array]],
    delay: int,
) -> pl.DataFrame:
    """Where a method has no answer it is given the profile's, so that none is scored on easier cells than another."""
    grid, roads = variant.pipeline.project.grid(day), variant.network.roads
    if profile is None:
        usual = scaled = np.full(len(cells.segment), np.nan)
        fallback = usual_so_far(covered_speeds(variant.network, grid), roads.limit_kmh, cells)
    else:
        usual = fallback = profile[cells]
        scaled = scaled_by_cells(variant, day, profile, delay)[cells]
    places = pl.DataFrame({"interval": cells.interval}).select(
        day=day,
        hour=grid.clock_slots()[cells.interval] * grid.interval_s // 3600,
        interval_start=instant_of(pl.col("interval"), grid),
        segment_id=roads.ids.gather(cells.segment),
        reference=reference[cells].astype(np.float64),
    )
    return pl.concat(
        places.with_columns(
            method=pl.lit(method),
            estimate=np.where(np.isnan(speeds), fallback, speeds).astype(np.float64),
            is_fallback=np.isnan(speeds),
        )
        for method, speeds in (*found, ("profile", usual), ("scaled_profile", scaled))
    )
