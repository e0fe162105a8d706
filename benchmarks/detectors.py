"""`complete` on a week of METR-LA loop detectors, scored on cells hidden in the last two days.

FOLDER holds los_speed.csv (mph, a column a detector, a row every five minutes) and los_adj.csv.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.usage import print_table
from stc_pipeline.core.compiled import Array
from stc_pipeline.evaluation.scores import relative_error
from stc_pipeline.stc import complete
from stc_pipeline.traces.inference.units import KMH_PER_UNIT

PER_DAY, SCORED_DAYS, TWO_HOURS = 288, 2, 24


def scores(name: str, truth: Array, is_hidden: Array, links: Array) -> dict[str, object]:
    seen = np.where(is_hidden, np.nan, truth)
    # The publishers filled their own gaps with straight lines, which interpolation would get exactly right.
    is_real = np.pad(np.abs(np.diff(truth, 2, axis=0)) > 1e-5, ((1, 1), (0, 0)))
    is_scored = is_hidden & is_real & (np.arange(len(truth)) >= len(truth) - SCORED_DAYS * PER_DAY)[:, None]
    columns, plus = pl.DataFrame(seen, nan_to_null=True), complete(seen, links)
    found = {
        "last value": columns.fill_null(strategy="forward").to_numpy(),
        "stc": complete(seen, links, "stc").speeds,
        "stc_plus, no look-ahead": complete(seen, links, look_ahead=False).speeds,
        "linear": columns.interpolate().fill_null(strategy="forward").to_numpy(),
        "stc_plus": plus.speeds,
    }
    errors = {key: relative_error(speeds[is_scored], truth[is_scored]) for key, speeds in found.items()}
    return {"hidden": name, **errors, "in band": np.mean(((plus.low <= truth) & (truth <= plus.high))[is_scored])}


def trials(truth: Array, links: Array, seed: int) -> Iterator[dict[str, object]]:
    draw = np.random.default_rng(seed).random
    for share in (0.2, 0.5, 0.8):
        yield scores(f"{share:.0%} at random", truth, draw(truth.shape) < share, links)
    spells = draw((len(truth) // TWO_HOURS, truth.shape[1])) < 0.3
    yield scores("30% in two-hour gaps", truth, spells.repeat(TWO_HOURS, axis=0), links)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    truth = pl.read_csv(args.folder / "los_speed.csv", infer_schema_length=None).to_numpy() * KMH_PER_UNIT["mph"]
    pairs = np.argwhere(np.loadtxt(args.folder / "los_adj.csv", delimiter=",") > 0)
    print_table(trials(truth, np.pad(pairs, ((0, 0), (0, 1))), args.seed), decimals=4)


if __name__ == "__main__":
    main()
