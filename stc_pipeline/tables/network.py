"""road_segments and upstream_pairs: the tables that depend on the network alone."""

import numpy as np

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.engine.pipeline import TableBuild
from stc_pipeline.network import upstream
from stc_pipeline.network.former_ids import with_former_ids
from stc_pipeline.retention import keep_current_map
from stc_pipeline.store.schemas import SEGMENT, UPSTREAM, Column, Table
from stc_pipeline.tables.support.declaring import ROADS, table
from stc_pipeline.tables.support.network_file import network_sources, read_project_network, take_over_network


@table(
    Table(
        "road_segments",
        "network",
        "One row per directed segment.",
        (
            SEGMENT,
            Column("from_node", "VARCHAR", "The junction where it starts."),
            Column("to_node", "VARCHAR", "The junction where it ends."),
            Column("length_m", "DOUBLE", "Length along the geometry."),
            Column("name", "VARCHAR", "Street name."),
            Column("road_class", "VARCHAR", "Class of road, in OpenStreetMap's words where they can be told."),
            Column("speed_limit_kmh", "DOUBLE", "Posted limit, else a default for the class."),
            Column("osm_way_id", "BIGINT", "The OpenStreetMap way, if known."),
            Column("osm_node_ids", "BIGINT[]", "Every OpenStreetMap node in the direction of travel, if known."),
            Column("geometry", "GEOMETRY", "A line in WGS 84, in the direction of travel."),
            Column("lanes", "INTEGER", "Lanes of the whole roadway, if known."),
            Column("is_tunnel", "BOOLEAN", "Whether it is known to run underground."),
            Column("banned_turns", "VARCHAR[]", "Segments that may not be entered from it; NULL if none."),
            Column(
                "is_limit_posted", "BOOLEAN", "Whether the map gives the limit. If not, it is assumed from the class."
            ),
            Column("daily_volume", "DOUBLE", "Vehicles a day in this direction, if the network has volumes."),
            Column("is_limit_conditional", "BOOLEAN", "Whether another limit holds at times, as in school hours."),
            Column("from_stop", "VARCHAR", "On a map made from GTFS: the name of the stop before it."),
            Column("to_stop", "VARCHAR", "The name of the stop after it."),
        ),
        is_daily=False,
    ),
    sources=network_sources,
    revision="6",
)
def road_segments(build: TableBuild) -> None:
    """Reads the network file into directed segments."""
    network = take_over_network(build.pipeline.project) or read_project_network(build.pipeline.project)[0]
    build.warnings.extend(network.warnings)
    segments, former = network.segments, build.store.read_record("road_segments")
    if former and former.inputs.get("setting network") == build.inputs.get("setting network"):
        is_same_file = former.inputs.get("network file") == build.inputs.get("network file")
        stored = build.store.read("road_segments", columns=["segment_id", "geometry"])
        segments = with_former_ids(segments, stored, is_same_file)
    keep_current_map(build.store)
    with build.writer("road_segments") as out:
        out.write(segments)
        out.stats["length_km"] = round(float(np.sum(segments["length_m"].to_numpy())) / 1000, 1)
        # The same file can give other ids when it comes back, since segments inherit those of the map before.
        out.stats["content"] = fingerprint([build.inputs, segments["segment_id"].to_list()])
        out.stats["is_unit_assumed"] = network.is_unit_assumed


@table(
    Table(
        "upstream_pairs",
        "network",
        "One row per pair of segments whose distance in metres, times the intersections between them, is at most d_A.",
        (
            UPSTREAM,
            SEGMENT,
            Column("distance_m", "DOUBLE", "Shortest lawful drive from centre to centre."),
            Column("n_intersections", "INTEGER", "Intersections on that drive."),
        ),
        is_daily=False,
    ),
    needs=(ROADS,),
    settings=("completion.max_upstream_distance",),
    revision="2",
)
def upstream_pairs(build: TableBuild) -> None:
    """Finds the segments from which traffic reaches each segment."""
    pairs = upstream.upstream_pairs(build.network.roads.graph, float(build.settings.completion.max_upstream_distance))
    with build.writer("upstream_pairs") as out:
        for part in pairs.iter_slices(1_000_000):
            out.write(build.network.with_ids(part))
