"""What lags, correlations and neighbours add to `stc_plus`, on a built project's latest full day.

Each is taken out in turn. The score is the error of held-out vehicles' trip times and, with --truth, of true speeds.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.truth import relative_error, true_cells
from benchmarks.usage import print_table
from stc_pipeline.core.compiled import Array
from stc_pipeline.evaluation.experiments.days import open_variant
from stc_pipeline.evaluation.experiments.trips import implied_times
from stc_pipeline.evaluation.experiments.vehicles import holding_out
from stc_pipeline.evaluation.options import Options
from stc_pipeline.project import open_project
from stc_pipeline.stc.plus.fleet.neighbours import no_correlations
from stc_pipeline.tables.plus_inputs import PlusDay
from stc_pipeline.tables.speeds import plus_problem
from stc_pipeline.tables.stored import number_of


def variants(day: PlusDay) -> Iterator[tuple[str, Array, Array]]:
    """A name, the completed speeds and the forecast."""
    found, usual = day.profile.correlations, no_correlations(day.profile.pairs)
    for name, correlations in {
        "as shipped": found,
        "every lag 0": found._replace(lag=usual.lag),
        "and one correlation for all pairs": usual,
        "no neighbours": usual._replace(believed=0 * usual.believed),
    }.items():
        other = replace(day)
        vars(other)["profile"] = replace(day.profile, correlations=correlations)
        yield name, other.complete(look_ahead=True).speeds, other.forecast()


def rows(root: Path, truth: Path | None) -> Iterator[dict[str, object]]:
    variant, (day,) = open_variant(open_project(root), [])
    grid, network, on_truth = variant.pipeline.project.grid(day), variant.network, {}
    if truth:
        cells = network.with_rows(true_cells(truth, day, network.store.read("road_segments")))
        at = cells.select(number_of("interval_start", grid)).to_series().to_numpy(), cells["segment"].to_numpy()
        for name, completed, forecast in variants(plus_problem(variant.completion_build(day, "stc_plus"))):
            scored = cells.with_columns(speeds=pl.Series(completed[at]), forecast=pl.Series(forecast[at]))
            on_truth[name] = {f"true {c}": scored.select(relative_error(c)).item() for c in ("speeds", "forecast")}
    with holding_out(variant, day, Options()) as (rest, trips):
        real_s = trips.rows["time_s"].to_numpy()
        for name, *tables in variants(plus_problem(rest.completion_build(day, "stc_plus"))):
            errors = (np.linalg.norm(implied_times(trips, t, grid) - real_s) / np.linalg.norm(real_s) for t in tables)
            on_trips = dict(zip(("trips", "trips by forecast"), map(float, errors), strict=True))
            yield {"variant": name, **on_trips, **on_truth.get(name, {})}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project", type=Path)
    parser.add_argument("--truth", type=Path, help="a folder of speeds-DAY.parquet")
    args = parser.parse_args()
    print_table(rows(args.project, args.truth), decimals=4)


if __name__ == "__main__":
    main()
