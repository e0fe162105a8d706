"""Numbers as files spell them."""

import polars as pl

BLANKS = " \0\t\n\u00a0\u202f\u200b\ufeff"


def as_numbers(column: pl.Series, *, has_hemisphere: bool = False) -> pl.Series:
    """NULL where there is no number. A comma is a decimal mark: no value here is written in thousands."""
    if not column.dtype.is_numeric():
        column = column.cast(pl.String)
    result = column.cast(pl.Float64, strict=False)
    if result.null_count() == column.null_count() or column.dtype != pl.String:
        return result
    if not len(odd := (result.is_null() & (column != "")).arg_true()):
        return result
    spelled = column.gather(odd).str.strip_chars(BLANKS).str.normalize("NFKC")
    spelled = spelled.str.replace_many([",", "\u2212", "°"], [".", "-", ""])
    if has_hemisphere:
        spelled = spelled.str.replace(r"^(?:[SW] ?([\d.]+)|([\d.]+) ?[SW])$", "-${1}${2}").str.strip_chars("NE ")
    return result.scatter(odd, spelled.cast(pl.Float64, strict=False))
