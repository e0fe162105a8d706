"""Where the fleet drives although the map has no road, or only one the other way."""

from collections.abc import Iterable

import numpy as np
import polars as pl
import shapely

from stc_pipeline.core.compiled import Array
from stc_pipeline.core.components import components
from stc_pipeline.matching.identities import ONE_VEHICLE
from stc_pipeline.network.graph import Roads

CELL_M = 100.0
FEWEST_VEHICLES = 3
# A vehicle is driving if it gets this far by its next record, or within a few records that are close in time.
DRIVEN_M, SPAN_S, LONGEST_STEP_S = 60.0, 15.0, 330.0
# Its direction is known if the ways in and out have this cosine, and it opposes a road's at minus this.
STRAIGHT = 0.95
ON_ROAD_M, OTHER_ROAD_M = 12.0, 30.0
DETOUR = 1.5
# A one-way is reported once this share of the vehicles seen on it go the other way.
WRONG_WAY_SHARE = 0.25
# A place is a drive off the map's edge, and no gap in it, if most of it lies outside the network's outline.
# The outline bridges inlets of twice this many cells, but not the land between two roads out of town.
BRIDGED_CELLS = 5
# A network that is wider than this has its outline drawn in larger cells.
MOST_CELLS_ACROSS = 2000
COLUMNS = {
    "kind": pl.String,
    "lon": pl.Float64,
    "lat": pl.Float64,
    "segment": pl.Int64,
    "length_m": pl.Float64,
    "n_vehicles": pl.Int64,
    "n_records": pl.Int64,
}


def find_gaps(roads: Roads, chunks: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Chunks have whole vehicles' vehicle_id, recorded_at, lon, lat, status, segment and step_m."""
    tree, n_seen = shapely.STRtree(roads.lines), np.zeros(len(roads))
    off, against = [], []
    for records in chunks:
        driving = _driving(roads, records).filter(pl.col("status") != "duplicate").with_columns(vehicle_id=ONE_VEHICLE)
        cell = [(pl.col(axis) // CELL_M).cast(pl.Int64).alias(f"cell_{axis}") for axis in "xy"]
        off.append(driving.filter(status="off_network").select("vehicle_id", "lon", "lat", *cell))
        against.append(_against_oneways(roads, tree, driving.filter("is_straight", "is_unexplained")))
        seen = driving.filter(~pl.col("is_unexplained")).select("segment", pl.col("vehicle_id").rle_id()).unique()
        n_seen += np.bincount(seen["segment"].drop_nulls().to_numpy(), minlength=len(roads))
    found = [_missing_roads(roads, tree, pl.concat(off)), _wrong_ways(roads, pl.concat(against), n_seen)]
    gaps = pl.concat(part.select(*COLUMNS).cast(pl.Schema(COLUMNS)) for part in found)
    # Rounded, so that no row is a vehicle's own position.
    gaps = gaps.filter(pl.col("n_vehicles") >= FEWEST_VEHICLES).with_columns(pl.col("lon", "lat").round(3))
    return gaps.sort("n_vehicles", "n_records", "kind", "lon", "lat", "segment", descending=True)


def _driving(roads: Roads, records: pl.DataFrame) -> pl.DataFrame:
    x, y = roads.plane.project(records["lon"].to_numpy(), records["lat"].to_numpy())
    at, vehicle = x + 1j * y, records["vehicle_id"].rle_id().to_numpy()
    clock_s = vehicle * 1e6 + records["recorded_at"].dt.epoch("ms").to_numpy() / 1000
    before = np.maximum(np.searchsorted(clock_s, clock_s - SPAN_S, "right") - 1, 0)
    after = np.minimum(np.searchsorted(clock_s, clock_s + SPAN_S), len(at) - 1)
    came = np.where(clock_s - clock_s[before] <= LONGEST_STEP_S, at - at[before], 0)
    went = np.where(clock_s[after] - clock_s <= LONGEST_STEP_S, at[after] - at, 0)
    is_straight = ((came * went.conj()).real > STRAIGHT * np.abs(came * went)) & (np.abs(came) > DRIVEN_M / 2)
    # The matcher has to break a trip there, or send it round the block.
    is_unexplained = ~(records["step_m"].to_numpy() <= DETOUR * np.abs(at - np.roll(at, 1)) + ON_ROAD_M)
    is_unexplained |= records["step_m"].to_numpy() < np.abs(at - np.roll(at, 1)) / DETOUR - ON_ROAD_M
    found = {
        "x": x,
        "y": y,
        "angle": np.angle(came + went),
        "is_straight": is_straight,
        "is_unexplained": is_unexplained,
    }
    return records.with_columns(**found).filter(np.maximum(np.abs(came), np.abs(went)) > DRIVEN_M)


def _against_oneways(roads: Roads, tree: shapely.STRtree, records: pl.DataFrame) -> pl.DataFrame:
    """Those on a road that runs the other way, with none near that runs theirs."""
    points = shapely.points(records.select("x", "y").to_numpy())
    row, segment = tree.query(points, "dwithin", OTHER_ROAD_M)
    lines = roads.lines[segment]
    along = shapely.line_locate_point(lines, points[row])
    behind, ahead = (
        shapely.get_coordinates(shapely.line_interpolate_point(lines, np.maximum(along + shift, 0)))
        for shift in (-5, 5)
    )
    cosine = np.cos(np.angle((ahead - behind) @ [1, 1j]) - records["angle"].to_numpy()[row])
    metres = shapely.distance(lines, points[row])
    is_wrong = (cosine < -STRAIGHT) & (metres < ON_ROAD_M) & ~np.isin(row, row[cosine > 0.7])
    pairs = pl.DataFrame({"row": row, "segment": segment, "metres": metres}).filter(is_wrong).sort("metres", "segment")
    pairs = pairs.unique("row", keep="first", maintain_order=True)
    return records.select("vehicle_id", "lon", "lat")[pairs["row"]].with_columns(pairs["segment"])


def _wrong_ways(roads: Roads, records: pl.DataFrame, n_seen: Array) -> pl.DataFrame:
    counts = {"n_vehicles": pl.col("vehicle_id").n_unique(), "n_records": pl.len()}
    found = records.group_by("segment").agg(pl.col("lon", "lat").median(), **counts)
    segment, n_vehicles = found["segment"].to_numpy(), found["n_vehicles"].to_numpy()
    found = found.with_columns(kind=pl.lit("against_oneway"), length_m=roads.graph.length_m[segment])
    return found.filter(n_vehicles >= WRONG_WAY_SHARE * (n_vehicles + n_seen[segment]))


def _is_inside_outline(roads: Roads, points: Array) -> Array:
    """The outline is the roads' morphological closing, with its holes filled and a margin of one cell."""
    from scipy.ndimage import binary_fill_holes, distance_transform_edt  # slow to load

    bounds = shapely.total_bounds(roads.lines).reshape(2, 2)
    cell_m = max(CELL_M, np.ptp(bounds, axis=0).max() / MOST_CELLS_ACROSS)
    margin_m = (BRIDGED_CELLS + 2) * cell_m
    low, high = bounds[0] - margin_m, bounds[1] + margin_m

    def cells(places: Array) -> tuple[Array, ...]:
        return tuple(((places.clip(low, high) - low) // cell_m).astype(int).T)

    is_roadless = np.ones(np.add(cells(high), 1), bool)
    is_roadless[cells(shapely.get_coordinates(shapely.segmentize(roads.lines, cell_m)))] = False
    grown = binary_fill_holes(distance_transform_edt(is_roadless) <= BRIDGED_CELLS)
    return np.asarray(distance_transform_edt(grown)[cells(points)] > BRIDGED_CELLS - 1)


def _missing_roads(roads: Roads, tree: shapely.STRtree, records: pl.DataFrame) -> pl.DataFrame:
    """A place is a group of cells, each driven by more than one vehicle, that lie within two cells of each other."""
    keys = ["cell_x", "cell_y"]
    records = records.filter(pl.col("vehicle_id").n_unique().over(keys) > 1)
    cells = records.select(keys).unique().sort(keys)
    if cells.is_empty():
        return pl.DataFrame(schema=COLUMNS)
    points = shapely.points(cells.to_numpy().astype(float))
    one, other = shapely.STRtree(points).query(points, "dwithin", 2.9)
    place = components(len(points), one, other)
    cells = cells.with_columns(is_inside=_is_inside_outline(roads, (cells.to_numpy() + 0.5) * CELL_M))
    apart = sum((pl.col(key) - pl.col(key).median()).abs() for key in keys)
    places = (
        records.join(cells.with_columns(place=place), on=keys)
        .filter(pl.col("is_inside").mean().over("place") >= 0.5)
        .group_by("place")
        .agg(
            pl.col("lon", "lat").sort_by(apart, "lon", "lat").first(),
            length_m=CELL_M * (1 + pl.max_horizontal(pl.col(key).max() - pl.col(key).min() for key in keys)),
            n_vehicles=pl.col("vehicle_id").n_unique(),
            n_records=pl.len(),
        )
    )
    middles = shapely.points(*roads.plane.project(places["lon"].to_numpy(), places["lat"].to_numpy()))
    return places.with_columns(kind=pl.lit("missing_road"), segment=tree.nearest(middles))
