"""What people would call each segment and its two ends. Tables and pages all take their words from here."""

import numpy as np
import polars as pl
import scipy
import shapely

from stc_pipeline.network.graph import Roads
from stc_pipeline.network.roads import Array
from stc_pipeline.network.spelling import one_spelling

COMPASS = ("North", "Northeast", "East", "Southeast", "South", "Southwest", "West", "Northwest")
# A motorway meets no street, so each end is named after the nearest street within NEAR_M. The search looks at the
# N_NEAREST nearest points.
NEAR_M, N_NEAREST = 300.0, 12
MOST_HOPS = 30
DEAD_END = "the road's end"


def name_segments(segments: pl.DataFrame, roads: Roads) -> pl.DataFrame:
    """Rows of segment_names, from those of road_segments."""
    graph, texts = roads.graph, one_spelling(segments["name"], roads)
    names = texts.drop_nulls().unique().sort()
    street = texts.cast(pl.Enum(names)).to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
    places = [shapely.get_coordinates(shapely.get_point(roads.lines, at)) for at in (0, -1)]
    degree = np.bincount(np.unique(np.sort(np.c_[graph.tail, graph.head]), axis=0).ravel())
    ends, is_motorway = [], segments["road_class"].cast(pl.String).eq_missing("motorway").to_numpy()
    for node, far, place, at in zip((graph.tail, graph.head), (graph.head, graph.tail), places, (0, -1), strict=True):
        crossing = _crossing(street, node, np.r_[graph.tail, graph.head])
        joined = _spread(crossing, node, far, street < 0)
        found = np.where(
            (joined < 0) & (degree[node] > 1), _nearest(street, roads.centres, place, street[:, None]), joined
        )
        # What a motorway meets is mostly its own next part, under another name.
        beside = _nearest(np.where(is_motorway, -1, street), roads.centres, place[is_motorway], -1)
        found[is_motorway] = np.where((beside >= 0) & (degree[node] > 1)[is_motorway], beside, found[is_motorway])
        words = pl.concat([names, pl.Series([None], dtype=pl.String)])
        named = words.gather(_spread(found, node, far, degree[node] > 1))
        named = named.set(named.is_null() & pl.Series(degree[node] == 1), DEAD_END)
        ends.append((words.gather(joined), _or_position(named, segments["geometry"], at)))
    east, north = (places[1] - places[0]).T
    heading = pl.Series(COMPASS).gather(np.rint(np.arctan2(east, north) / (np.pi / 4)).astype(int) % 8) + "bound"
    rows = pl.DataFrame({"name": texts, "kind": segments["road_class"], "leaves": ends[0][0], "joins": ends[1][0]})
    label = rows.select(pl.coalesce("name", _unnamed(pl.col("kind").cast(pl.String)))).to_series()
    rows = segments.select("segment_id", label=label, heading=heading, from_street=ends[0][1], to_street=ends[1][1])
    if "from_stop" not in segments.columns:  # it was built by an earlier release
        return rows
    # A map of bus routes has no cross streets, and its roads run from stop to stop.
    has_stops = segments["from_stop"].is_not_null() | segments["to_stop"].is_not_null()
    return rows.with_columns(
        segments[f"{end}_stop"].fill_null(DEAD_END).zip_with(has_stops, rows[f"{end}_street"]).alias(f"{end}_street")
        for end in ("from", "to")
    )


def _unnamed(kind: pl.Expr) -> pl.Expr:
    ramp = pl.coalesce(pl.format("Ramp to {}", "joins"), pl.format("Ramp from {}", "leaves"), pl.lit("Unnamed ramp"))
    noun = kind.str.replace_all("_", " ")
    noun = pl.when(kind.str.contains("(street|motorway|road)$")).then(noun).otherwise(noun + " road")
    return pl.when(kind.str.ends_with("_link")).then(ramp).otherwise("Unnamed " + noun.fill_null("road"))


def _crossing(street: Array, node: Array, all_nodes: Array) -> Array:
    """At one end of each segment, the first in alphabetical order of the other streets that meet there; else -1."""
    touching, none = np.tile(street, 2), len(street) + 1
    touching = np.where(touching < 0, none, touching)
    first, second = np.full((2, all_nodes.max() + 1), none)
    np.minimum.at(first, all_nodes, touching)
    np.minimum.at(second, all_nodes, np.where(touching == first[all_nodes], none, touching))
    other = np.where(first[node] == street, second[node], first[node])
    return np.where(other == none, -1, other)


def _spread(found: Array, node: Array, far: Array, may_ask: Array) -> Array:
    """A segment without a street at this end takes that of the segment which leads on from there."""
    for _ in range(MOST_HOPS):
        beyond, is_known = np.full(max(node.max(), far.max()) + 1, -1), (found >= 0) & may_ask
        np.maximum.at(beyond, far[is_known], found[is_known])
        if not (is_new := may_ask & (found < 0) & (beyond[node] >= 0)).any():
            break
        found = np.where(is_new, beyond[node], found)
    return found


def _nearest(street: Array, centres: Array, places: Array, own: Array | int) -> Array:
    named = np.flatnonzero(street >= 0)
    near = scipy.spatial.KDTree(centres[named]).query(places, N_NEAREST, distance_upper_bound=NEAR_M)[1]
    others = np.append(street[named], -1)[near]
    is_other = (others != own) & (others >= 0)
    return np.where(is_other.any(axis=1), others[np.arange(len(others)), is_other.argmax(axis=1)], -1)


def _or_position(found: pl.Series, geometry: pl.Series, at: int) -> pl.Series:
    """The street's name, or the latitude and longitude where no street is near."""
    rows = found.is_null().arg_true()
    points = shapely.get_coordinates(shapely.get_point(shapely.from_wkb(geometry.gather(rows).to_numpy()), at))
    return found.scatter(rows, [f"{lat:.4f}, {lon:.4f}" for lon, lat in points]) if len(rows) else found
