"""stc tune"""

from typing import Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, say, warn
from stc_pipeline.cli.evaluate import (
    DEFAULT,
    DaysOption,
    HistoryOption,
    SeedOption,
    TripsOption,
    describe,
    print_scores,
)
from stc_pipeline.core.errors import InputError
from stc_pipeline.evaluation.options import Options


def tune(
    project: ProjectOption = None,
    days: DaysOption = None,
    intervals: Annotated[
        list[int] | None,
        typer.Option("--interval", min=10, max=3600, metavar="SECONDS", help="A T to try. May be repeated."),
    ] = None,
    windows: Annotated[
        list[int] | None, typer.Option("--window", min=3, max=288, metavar="N", help="A w to try. May be repeated.")
    ] = None,
    is_grid: Annotated[bool, typer.Option("--grid", help="Try every pair, not T first and then w.")] = False,
    trips: TripsOption = DEFAULT.n_trips,
    history_days: HistoryOption = None,
    seed: SeedOption = DEFAULT.seed,
    is_forecast: Annotated[
        bool, typer.Option("--forecast", help="Search for predicted_speeds, not for completed_speeds.")
    ] = False,
) -> None:
    """Find the best interval T and window w.

    Scores them by held-out vehicles' trip times, and prints the settings to adopt.
    """
    from stc_pipeline.evaluation.experiments import search, tuning
    from stc_pipeline.evaluation.experiments.days import open_variant
    from stc_pipeline.evaluation.experiments.variant import with_settings
    from stc_pipeline.project import SETTINGS_FILE, open_project
    from stc_pipeline.tables.support.network_file import check_cells

    opened = open_project(project)
    variant, chosen = open_variant(opened, days or [], history_days)
    current = search.Setting(variant.settings.interval_s, variant.settings.completion.window)
    feasible = []
    for interval_s in sorted(set(intervals or [current.interval_s, *search.default_intervals(current.interval_s)])):
        try:
            check_cells(with_settings(variant.settings, interval_s), len(variant.network.roads), opened.network_path)
            feasible.append(interval_s)
        except InputError as error:
            if intervals:
                raise
            warn(f"not trying interval_s = {interval_s}: {error.cause}.")
    has_window = variant.settings.method == "stc"
    if windows and not has_window:
        warn('the window changes speeds only under method = "stc".')
    sizes = sorted(set(windows or [current.window, *(search.WINDOWS if has_window else ())]))
    tried = tuning.tune(variant, chosen, feasible, sizes, is_grid, Options(n_trips=trips, seed=seed), say, is_forecast)
    scored = f"the forecast of {variant.settings.method}" if is_forecast else tuning.tuned_method(variant.settings)

    print(describe(variant, chosen, seed))
    print_scores(search.compare(tried, current), decimals=4)
    print(
        f"Error of {scored} on {len(tried[current]):,} held-out trips. "
        "`change` is against the current settings, give or take `margin`.\n"
    )
    if (choice := search.adopt(tried, current)) == current:
        print("Keep the current settings; none that was tried is clearly better:\n")
    else:
        print(f"Put these in {opened.root / SETTINGS_FILE}, then `stc run`:\n")
    print(f"interval_s = {choice.interval_s}\n\n[completion]\nwindow = {choice.window}")
    for option, value, start, others in zip(
        ("--interval", "--window"), choice, current, zip(*tried, strict=True), strict=True
    ):
        if value != start and value in (min(others), max(others)):
            warn(f"{value} is at the end of the range tried; {option} can try values beyond it.")
