"""From roads to the directed segments of `road_segments`."""

from hashlib import blake2b

import numpy as np
import polars as pl
import shapely

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.core.components import components
from stc_pipeline.network import tags
from stc_pipeline.network.cutting import cut_long_roads, n_pieces
from stc_pipeline.network.nodes import node_numbers, without_zero_lengths
from stc_pipeline.network.roads import Findings, counted, lines_of, listed, wkb_of
from stc_pipeline.store.schemas import TABLES

WELL_CONNECTED_SHARE = 0.7


def directed_segments(roads: pl.DataFrame, settings: NetworkSettings, findings: Findings) -> pl.DataFrame:
    """Ids and nodes are settled before the filters, so that a filter never renames anything."""
    is_closed = pl.col("direction") == "closed"
    findings.warn_about(roads.filter(is_closed)["label"], "skipped as closed in both directions")
    roads = roads.filter(~is_closed)
    if not roads.is_empty():
        roads = without_zero_lengths(roads, findings)
    if roads.is_empty():
        raise findings.error("it has no road that can be driven", "Check that it is the right file and area")
    roads = _filtered(_with_unique_ids(roads, findings), settings, findings)
    n_segments = n_pieces(settings.max_segment_m) * pl.when(direction="both").then(2).otherwise(1)
    check_segment_count(roads.select(n_segments.sum()).item(), settings, findings)
    segments = _with_banned_turns(_each_direction(cut_long_roads(roads, settings.max_segment_m)))
    if n_unposted := segments["speed_limit_kmh"].null_count():
        findings.notes.append(f"No speed limit on {counted(n_unposted, 'segment')}: a default for the class is used")
    default = pl.col("road_class").replace_strict(tags.DEFAULT_LIMIT_KMH, default=tags.UNCLASSED_LIMIT_KMH)
    segments = segments.with_columns(
        pl.col("speed_limit_kmh").replace(np.inf, tags.ZONE_LIMIT_KMH["none"]).fill_null(default),
        pl.col("is_limit_conditional").fill_null(False),
        is_limit_posted=pl.col("speed_limit_kmh").is_finite().fill_null(False),
    )
    return segments.select(column.name for column in TABLES["road_segments"].columns).sort("segment_id")


def check_segment_count(n: int, settings: NetworkSettings, findings: Findings) -> None:
    if n > settings.max_segments:
        raise findings.error(
            f"it makes more than {settings.max_segments:,} directed segments",
            "Narrow it with network.bbox or network.road_classes, or raise network.max_segments",
        )


def describe_connectivity(segments: pl.DataFrame, findings: Findings) -> None:
    names, start, end = node_numbers(segments)
    strong = components(len(names), start, end, "strong")
    n_core = int(np.bincount(strong[start][strong[start] == strong[end]], minlength=1).max())
    n_pieces = int(components(len(names), start, end).max()) + 1
    share = n_core / segments.height
    findings.notes.append(
        f"{counted(segments.height, 'directed segment')}, {counted(len(names), 'node')}, "
        f"{segments['length_m'].sum() / 1000:,.1f} km"
    )
    if findings.is_of_routes:
        return
    findings.notes.append(
        f"Connected: {np.floor(share * 1000) / 10:g}% of segments can all be reached from each other; "
        + ("it is all one piece" if n_pieces == 1 else f"there are {n_pieces:,} separate pieces")
    )
    if share < WELL_CONNECTED_SHARE:
        findings.warnings.append(
            f"The network is poorly connected: only {share:.0%} of segments can all be reached from each other. "
            "Check the node and one-way columns, network.directed, network.snap_m, network.split_lines and the filters"
        )


def _with_unique_ids(roads: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """A missing or shared id is completed from the geometry, which does not change with the order of rows."""
    made = pl.concat([roads.filter(direction="both")["id"] + suffix for suffix in (":fwd", ":rev")])
    is_unclear = pl.col("id").is_null() | pl.col("id").is_duplicated() | pl.col("id").is_in(made.implode())
    unclear = roads.filter(is_unclear)
    if unclear.is_empty():
        return roads
    findings.warn_about(unclear["id"].drop_nulls(), "with an id that several rows share (a suffix tells them apart)")
    grids = (np.rint(shapely.get_coordinates(line) * 1e7).astype("<i8") for line in lines_of(unclear))
    digests = pl.Series([blake2b(grid.tobytes(), digest_size=6).hexdigest() for grid in grids])
    unclear = unclear.with_columns(id=pl.concat_str("id", digests, separator="~", ignore_nulls=True))
    content = [
        name for name in roads.columns if name not in ("label", "osm_node_ids", "banned_at_start", "banned_at_end")
    ]
    is_first = pl.struct(content).is_first_distinct()
    findings.warn_about(unclear.filter(~is_first)["label"], "skipped as an exact copy of another")
    number = pl.int_range(1, pl.len() + 1).over("id")
    numbered = pl.when(number > 1).then(pl.format("{}~{}", "id", number)).otherwise("id")
    return pl.concat([roads.filter(~is_unclear), unclear.filter(is_first).sort(content).with_columns(id=numbered)])


def _filtered(roads: pl.DataFrame, settings: NetworkSettings, findings: Findings) -> pl.DataFrame:
    n_before = roads.height
    present = sorted(roads["road_class"].drop_nulls().unique())
    if settings.road_classes:
        wanted = {tags.road_class(name).lower() for name in settings.road_classes}
        if absent := sorted(wanted - {name.lower() for name in present}):
            findings.warnings.append(f"network.road_classes names classes that no road has: {listed(absent)}")
        wanted |= {f"{name}_link" for name in wanted}
        roads = roads.filter(pl.col("road_class").str.to_lowercase().is_in(wanted))
    else:
        unfit = tags.NOT_FOR_CARS - (tags.FOR_BUSES if settings.restricted_roads else set())
        roads = roads.filter(~pl.col("road_class").is_in(unfit).fill_null(False))
    if roads.is_empty():
        cause = f"none of its roads is of a class to keep (it has: {listed(present, 30) or 'no classes'})"
        raise findings.error(cause, "Set network.road_classes or network.class_column to match")
    if roads.height < n_before:
        why = "of other classes than network.road_classes" if settings.road_classes else "that cars cannot use"
        findings.notes.append(f"Left out {counted(n_before - roads.height, 'road')} {why}")
    if settings.bbox:
        lines = lines_of(roads)
        is_inside = shapely.intersects(shapely.box(*settings.bbox), lines)
        if not is_inside.any():
            extent = ", ".join(f"{degrees:.4f}" for degrees in shapely.total_bounds(lines))
            raise findings.error(
                f"its roads lie in [{extent}], outside network.bbox", "Give [west, south, east, north]"
            )
        findings.notes.append(f"Kept the {counted(int(is_inside.sum()), 'road')} touching network.bbox")
        roads = roads.filter(is_inside)
    return roads


def _each_direction(roads: pl.DataFrame) -> pl.DataFrame:
    def segment_id(suffix: str) -> pl.Expr:
        return pl.when(direction="both").then(pl.col("id") + suffix).otherwise("id")

    volume = pl.col("daily_volume") / pl.when(direction="both").then(2).otherwise(1)
    roads = roads.with_columns(pl.when(volume.is_finite(), volume > 0).then(volume))
    forward = roads.filter(pl.col("direction") != "backward")
    forward = forward.with_columns(segment_id=segment_id(":fwd"), speed_limit_kmh="forward_kmh", banned="banned_at_end")
    backward = roads.filter(pl.col("direction") != "forward")
    backward = backward.with_columns(
        wkb_of(shapely.reverse(lines_of(backward))),
        pl.col("osm_node_ids").list.reverse(),
        segment_id=segment_id(":rev"),
        speed_limit_kmh="backward_kmh",
        banned="banned_at_start",
        from_node="to_node",
        to_node="from_node",
    )
    return pl.concat([forward, backward])


def _with_banned_turns(segments: pl.DataFrame) -> pl.DataFrame:
    """From the roads that may not be entered to their segments that leave the same junction."""
    bans = segments.select("segment_id", node="to_node", road="banned").drop_nulls().explode("road")
    ways_on = segments.select("road", node="from_node", banned_turns="segment_id")
    banned = bans.join(ways_on, on=["road", "node"]).group_by("segment_id").agg(pl.col("banned_turns").unique().sort())
    return segments.join(banned, on="segment_id", how="left")
