"""From the spells of single segments to closures: spells that touch in space and time are one."""

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.core.components import components
from stc_pipeline.network.graph import Graph

BOTH_WAYS = "Both ways"


def touching_spells(graph: Graph, spells: pl.DataFrame) -> Array:
    """For each spell, the number of its closure. An `ended_at` of NULL has not come yet."""
    segment, times = spells["segment"].to_numpy(), spells.select("started_at", "ended_at").with_row_index()
    ends = pl.concat(times.with_columns(node=nodes[segment]) for nodes in (graph.tail, graph.head))
    pairs = ends.join(ends, on="node").filter(
        pl.col("started_at") <= pl.col("started_at_right"),
        (pl.col("started_at_right") < pl.col("ended_at")).fill_null(True),
    )
    return components(len(spells), pairs["index"].to_numpy(), pairs["index_right"].to_numpy())


def named_spells(graph: Graph, names: pl.DataFrame, spells: pl.DataFrame) -> pl.DataFrame:
    """Adds each spell's `closure`, and that closure's `name` and `heading`. `names` are the rows of segment_names.

    A closure is named after the street that lost the most driving. Its spells are sorted by the passes that they miss.
    """
    segment, closure = spells["segment"].to_numpy(), touching_spells(graph, spells)
    missing = pl.col("expected_passes") - pl.col("n_passes")
    rows = spells.with_columns(
        *names[segment].select("segment_id", "heading", name="label"),
        closure=closure,
        missing_m=missing * pl.Series(graph.length_m[segment], dtype=pl.Float64),
        is_two_way=np.isin(closure * len(names) + graph.twin[segment], closure * len(names) + segment)
        & (graph.twin[segment] >= 0),
    ).sort(-missing, "segment", "started_at")
    rows = rows.with_columns(street_m=pl.col("missing_m").sum().over("closure", "name"))
    heading = pl.when(pl.col("is_two_way").any().over("closure", "name")).then(pl.lit(BOTH_WAYS)).otherwise("heading")
    main = pl.col("name", "heading").get(pl.col("street_m").arg_max()).over("closure")
    return rows.with_columns(heading=heading).with_columns(main).drop("missing_m", "street_m", "is_two_way")


def closure_rows(graph: Graph, spells: pl.DataFrame) -> pl.DataFrame:
    """The rows of `closures`, from `named_spells`."""
    # The times of a quiet segment are far less sure than those of a busy one.
    most = pl.col("expected_passes").max()
    spells = spells.with_columns(is_busy=most.over("closure", "segment") >= most.over("closure") / 2)
    started_at, ended_at = (pl.col(name).filter("is_busy") for name in ("started_at", "ended_at"))
    rows = spells.group_by("closure", maintain_order=True).agg(
        pl.col("name", "heading", "n_passes", "expected_passes").first(),
        started_at.min(),
        ended_at=pl.when(~ended_at.has_nulls()).then(ended_at.max()),
        segment_ids=pl.col("segment_id").unique(maintain_order=True),
        segments=pl.col("segment").unique(maintain_order=True),
    )
    length_m = [graph.length_m[segments].sum() for segments in rows["segments"].to_list()]
    return rows.with_columns(length_m=pl.Series(length_m, dtype=pl.Float32)).sort("started_at", maintain_order=True)
