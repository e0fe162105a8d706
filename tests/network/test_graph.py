import polars as pl
import shapely

from stc_pipeline.network.graph import build_roads


def test_roads_are_built_from_whole_number_ids_and_the_fewest_columns():
    lines = shapely.linestrings([[(13.0, 52.0), (13.001, 52.0)], [(13.001, 52.0), (13.002, 52.0)]])
    ends = {"segment_id": [7, 8], "from_node": [1, 2], "to_node": [2, 3], "geometry": shapely.to_wkb(lines).tolist()}
    roads = build_roads(pl.DataFrame(ends).with_columns(length_m=68.0, speed_limit_kmh=50.0, road_class=pl.lit("road")))
    assert roads.ids.to_list() == [7, 8]
    assert roads.graph.head[0] == roads.graph.tail[1]
