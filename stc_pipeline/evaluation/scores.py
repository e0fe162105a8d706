"""Errors of estimates against their references."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.evaluation.methods import METHODS

# Standard errors on either side of a figure that make a 95% interval.
Z_95 = 1.96


def relative_error(estimate: Array, reference: Array) -> float:
    """The paper's: the norm of the errors over the norm of the references. NaN if those are all 0."""
    size = np.sum(reference**2)
    return float(np.sqrt(np.sum((estimate - reference) ** 2) / size)) if size else np.nan


def margin(estimate: Array, reference: Array, group: Array, rival: Array | None = None) -> float:
    """Half the 95% interval of the relative error, or of its difference from `rival`'s, by the jackknife.

    Whole groups are left out in turn, because errors of one segment or one vehicle are not independent.
    """
    group = np.unique(group, return_inverse=True)[1]

    def without_each(values: Array) -> Array:
        sums = np.bincount(group, values**2)
        return np.asarray(np.maximum(sums.sum() - sums, 0))

    size = without_each(reference)
    if not size.all():
        return np.nan
    errors = np.sqrt(without_each(estimate - reference) / size)
    if rival is not None:
        errors -= np.sqrt(without_each(rival - reference) / size)
    return float(Z_95 * np.sqrt((len(errors) - 1) * errors.var()))


def score(estimates: pl.DataFrame, by: Sequence[str], group: str, unit: str) -> pl.DataFrame:
    """A row for each method and value of `by`, from columns method, estimate, reference and is_fallback."""
    parts = estimates.partition_by(by, as_dict=True) if by else {(): estimates}
    rows = [
        dict(zip(by, keys, strict=True)) | row for keys, part in parts.items() for row in _compare(part, group, unit)
    ]
    return pl.DataFrame(rows).fill_nan(None).sort(*by, pl.col("method").cast(pl.Enum(list(METHODS))))


def _compare(estimates: pl.DataFrame, group: str, unit: str) -> Iterator[dict[str, object]]:
    """Every method has the same cases, in the same order."""
    methods = {method: part for (method,), part in estimates.partition_by("method", as_dict=True).items()}
    errors = {name: relative_error(*part["estimate", "reference"].to_numpy().T) for name, part in methods.items()}
    best = min(errors, key=errors.__getitem__)
    for method, part in methods.items():
        estimate, reference = part["estimate"].to_numpy(), part["reference"].to_numpy()
        error, groups, rival = estimate - reference, part[group].rank("dense").to_numpy(), methods[best]["estimate"]
        yield {
            "method": method,
            "looks_ahead": METHODS[method].looks_ahead,
            "n": len(part),
            "relative_error": errors[method],
            "margin": margin(estimate, reference, groups),
            "gap": errors[method] - errors[best],
            "gap_margin": margin(estimate, reference, groups, rival.to_numpy()),
            f"mae_{unit}": np.abs(error).mean(),
            f"rmse_{unit}": np.sqrt(np.mean(error**2)),
            f"bias_{unit}": error.mean(),
            "fallback_share": part["is_fallback"].mean(),
        }
