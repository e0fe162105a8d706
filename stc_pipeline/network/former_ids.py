"""Keeping a project's segment ids when a later release reads the same roads better."""

import polars as pl

MADE_FROM_GEOMETRY = r"^[0-9a-f]{12}(:fwd|:rev)?$"


def with_former_ids(segments: pl.DataFrame, former: pl.DataFrame, is_same_file: bool) -> pl.DataFrame:
    """A line that the project had keeps its id. A new file has the say on ids, except those that it never gave."""
    is_free = ~pl.col("segment_id").is_in(segments["segment_id"].implode()) & pl.col("geometry").is_unique()
    former = former.filter(is_free & (pl.lit(is_same_file) | pl.col("segment_id").str.contains(MADE_FROM_GEOMETRY)))
    pairs = segments.filter(pl.col("geometry").is_unique()).join(former, on="geometry", suffix="_former")
    if pairs.is_empty():
        return segments
    names = dict(pairs.select("segment_id", "segment_id_former").iter_rows())
    renamed = pl.col("segment_id").replace(names), pl.col("banned_turns").list.eval(pl.element().replace(names))
    return segments.with_columns(*renamed).sort("segment_id")
