"""Search T and w by the trip times of held-out vehicles.

Errors on hidden cells cannot choose T: a longer interval smooths the reference, and so always looks better. A trip
took the same time whatever the interval.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from datetime import date

import polars as pl

from stc_pipeline.config.settings import Settings
from stc_pipeline.core.errors import StcError
from stc_pipeline.evaluation.experiments.contenders import completions, forecast
from stc_pipeline.evaluation.experiments.results import NOTHING_TO_SCORE
from stc_pipeline.evaluation.experiments.search import Setting, search
from stc_pipeline.evaluation.experiments.trips import implied_times
from stc_pipeline.evaluation.experiments.variant import Variant, with_settings
from stc_pipeline.evaluation.experiments.vehicles import holding_out, trip_rows
from stc_pipeline.evaluation.options import Experiment, Options


def tuned_method(settings: Settings) -> str:
    return (
        "stc_plus_causal" if settings.method == "stc_plus" and not settings.completion.look_ahead else settings.method
    )


def tune(
    variant: Variant,
    days: Sequence[date],
    intervals_s: Sequence[int],
    windows: Sequence[int],
    is_grid: bool,
    options: Options,
    say: Callable[[str], None],
    is_forecast: bool = False,
) -> dict[Setting, pl.DataFrame]:
    """The same trips' times under each setting that was tried, by the project's own method or its forecast."""
    settings, method = variant.settings, tuned_method(variant.settings)
    with ExitStack() as stack:
        held = {day: stack.enter_context(holding_out(variant, day, options)) for day in days}
        cases = [(day, fleet, trips) for day, (fleet, trips) in held.items() if trips is not None]
        if not cases:
            raise StcError(f"There are no trips to tune by: {NOTHING_TO_SCORE[Experiment.vehicles]}.")

        def times(setting: Setting) -> pl.DataFrame:
            say(f"trying interval_s = {setting.interval_s}, window = {setting.window}")
            parts = []
            for day, fleet, trips in cases:
                with fleet.branch(with_settings(settings, setting.interval_s, window=setting.window)) as branch:
                    if is_forecast:
                        speeds = forecast(branch, day, settings.method)
                    else:
                        [(_, speeds)] = completions(branch, day, (method,))
                seconds = implied_times(trips, speeds, branch.pipeline.project.grid(day))
                parts.append(trip_rows(variant, day, trips, method, seconds))
            return pl.concat(parts)

        return search(times, Setting(settings.interval_s, settings.completion.window), intervals_s, windows, is_grid)
