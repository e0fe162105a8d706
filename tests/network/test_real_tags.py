"""Maps as their publishers tag them, and what the matcher makes of that."""

import json

import numpy as np
import polars as pl
import pytest
import shapely

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.network.cutting import advice_on_long_roads
from stc_pipeline.network.former_ids import with_former_ids
from stc_pipeline.network.graph import build_roads
from stc_pipeline.network.read import read_network
from stc_pipeline.network.tags import limit_kmh
from stc_pipeline.project import open_project
from stc_pipeline.tables.support.network_file import read_project_network
from tests.fleets import feature, init, traffic, write_roads, write_traces
from tests.scenes import drive, lonlat, match

STREET = {"highway": "residential"}


def tagged(tags):
    return "".join(f'<tag k="{key}" v="{value}"/>' for key, value in tags.items())


@pytest.fixture
def osm(tmp_path):
    def read(ways, barriers=None, more="", **settings):
        """Ways are (points, tags), with ids from 1, or (points, tags, attributes). Nodes count in order of use."""
        ids = {point: n for n, point in enumerate(dict.fromkeys(p for way in ways for p in way[0]), 1)}
        text = "".join(
            '<node id="{}" lon="{:.7f}" lat="{:.7f}">{}</node>'.format(
                n, *lonlat([p])[0], tagged((barriers or {}).get(p, {}))
            )
            for p, n in ids.items()
        )
        for number, (points, tags, *own) in enumerate(ways, 1):
            text += f"<way {own[0] if own else f'id={str(number)!r}'}>" + "".join(
                f'<nd ref="{ids[p]}"/>' for p in points
            )
            text += f"{tagged(tags)}</way>"
        (tmp_path / "map.osm.xml").write_text(f'<osm version="0.6">{text}{more}</osm>')
        return read_network(tmp_path / "map.osm.xml", NetworkSettings(**settings)).segments

    return read


def ways_driven(segments, *plan, **options):
    return [name.partition("-")[0] for name in match(build_roads(segments), drive(plan, **options)).route]


@pytest.mark.parametrize("lane", [{"oneway:bus": "no"}, {"busway:left": "opposite_lane"}, {"lanes:psv:backward": 1}])
def test_bus_roads_are_added_without_renaming_the_rest(osm, lane):
    ways = [
        ([(0, 0), (50, 0), (100, 0), (200, 0)], STREET | {"oneway": "yes"} | lane),
        ([(100, 0), (100, 90)], STREET),
        ([(50, 0), (50, 90)], {"highway": "busway", "oneway": "yes"}),
    ]
    assert osm(ways)["segment_id"].to_list() == ["1-1", "1-2", "2-1:fwd", "2-1:rev"]
    found = osm(ways, restricted_roads=True)["segment_id"].to_list()
    assert found == ["1-1a", "1-1a:bus", "1-1b", "1-1b:bus", "1-2", "1-2:bus", "2-1:fwd", "2-1:rev", "3-1"]


LOOP = [
    ([(0, 0), (500, 0)], STREET),
    ([(500, 0), (600, 0), (700, 0)], STREET),
    ([(700, 0), (1500, 0)], STREET),
    ([(500, 0), (500, 80), (700, 80), (700, 0)], STREET),
]
ROUND = [(100, 0), (500, 0), (500, 80), (700, 80), (700, 0), (1400, 0)]


@pytest.mark.parametrize(
    ("tags", "way"),
    [
        ({"barrier": "bollard"}, "4"),
        ({"barrier": "gate", "access": "private"}, "4"),
        ({"barrier": "gate"}, "2"),
        ({"barrier": "block", "motor_vehicle": "yes"}, "2"),
    ],
)
def test_a_barrier_closes_the_short_cut(osm, tags, way):
    assert ways_driven(osm(LOOP, {(600, 0): tags}), *ROUND, every_s=100) == ["1", way, "3"]


@pytest.mark.parametrize(
    ("tags", "to", "way"),
    [
        ({"restriction": "no_straight_on"}, 2, "4"),
        ({"restriction": "only_left_turn"}, 4, "4"),
        ({"restriction": "no_left_turn"}, 4, "2"),
        ({"restriction:hgv": "no_straight_on"}, 2, "2"),
    ],
)
def test_routes_obey_turn_restrictions(osm, tags, to, way):
    members = (("way", 1, "from"), ("node", 2, "via"), ("way", to, "to"))
    relation = "".join(f'<member type="{kind}" ref="{ref}" role="{role}"/>' for kind, ref, role in members)
    segments = osm(LOOP, more=f'<relation id="1">{relation}{tagged({"type": "restriction"} | tags)}</relation>')
    assert ways_driven(segments, *ROUND, every_s=100) == ["1", way, "3"]
    assert ways_driven(segments, *ROUND[::-1], every_s=120) == ["3", "2", "1"]


def test_only_the_latest_version_of_a_way_counts(osm):
    line = [(0, 0), (100, 0)]
    versions = [(1, 2, {"name": "new"}, ""), (1, 1, {"name": "old"}, ""), (2, 1, {}, ""), (3, 1, {}, 'action="delete"')]
    ways = [(line, STREET | tags, f'id="{way}" version="{version}" {more}') for way, version, tags, more in versions]
    found = osm([*ways, ([], {}, 'id="2" version="2" visible="false"')])
    assert set(found.select("osm_way_id", "name").rows()) == {(1, "new")}


def test_zones_are_in_their_countrys_unit():
    assert [round(limit_kmh(text)) for text in ("GB:zone20", "UK:20", "DE:zone30", "BE-VLG:zone:30")] == [
        32,
        32,
        30,
        30,
    ]


def test_good_fixes_are_on_the_street_above_a_tunnel(osm):
    road = {"highway": "primary", "oneway": "yes"}
    ways = [
        ([(0, 0), (300, 0)], road),
        ([(300, 0), (1500, 0)], road | {"tunnel": "yes"}),
        ([(300, 0), (320, 4), (1500, 4)], road),
    ]
    assert ways_driven(osm(ways), (0, 0), (1400, 0), noise_m=3) == ["1", "3"]
    assert ways_driven(osm(ways[:2]), (0, 0), (1400, 0), noise_m=3) == ["1", "2"]


def test_an_outer_lane_is_not_the_frontage_road(osm):
    road = {"highway": "primary", "oneway": "yes"}
    ways = [([(0, 0), (3000, 0)], road | {"lanes": 5}), ([(0, 0), (99, -17), (2900, -17), (3000, 0)], road)]
    assert ways_driven(osm(ways), (0, -10), (3000, -10), noise_m=3) == ["1"]


def rows_of(tmp_path, **columns):
    rows = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    file = write_roads(
        tmp_path, [feature([(0, 50 * n), (99, 50 * n)], id=f"r{n}", **row) for n, row in enumerate(rows)]
    )
    return read_network(file, NetworkSettings()).segments["segment_id"].to_list()


@pytest.mark.parametrize(
    ("columns", "ids"),
    [
        ({"ONE_WAY_DI": ["FT", "TF", "B"]}, "r0 r1 r2:fwd r2:rev"),
        ({"zz": ["FT", "TF", "TW", "NV"]}, "r0 r1 r2:fwd r2:rev"),
        ({"dir": [1, -1, 0]}, "r0 r1 r2:fwd r2:rev"),
        ({"TrafDir": ["W", "A", "T", "P"]}, "r0 r1 r2:fwd r2:rev"),
        ({"dir": ["N", "S"], "bridge": ["T", "F"]}, "r0:fwd r0:rev r1:fwd r1:rev"),
        ({"oneway": [1] * 4, "KIND": ["Major Arterial", "SIDEWALK", "Minor Railway", "Trail"]}, "r0"),
        ({"oneway": [1] * 3, "TYPE": ["Road", "Path", "Ave"]}, "r0 r1 r2"),
        ({"oneway": [1] * 3, "clazz": [15, 72, 91]}, "r0"),
        ({"oneway": [1] * 3, "tag_id": [110, 116, 303]}, "r0"),
        ({"oneway": [1] * 3, "RW_TYPE": [1, 6, 14]}, "r0"),
    ],
)
def test_columns_are_told_by_their_values(tmp_path, columns, ids):
    assert rows_of(tmp_path, **columns) == ids.split()


def test_an_id_that_a_project_has_outlives_a_better_reading(tmp_path):
    file = write_roads(tmp_path, [feature([(0, 0), (99, 0)], PHYSICALID=7, oneway="yes")])
    former, now = (read_network(file, NetworkSettings(id_column=name)).segments for name in ("", None))
    assert now["segment_id"].to_list() == ["7"]
    assert with_former_ids(now, former, is_same_file=False)["segment_id"].equals(former["segment_id"])
    assert with_former_ids(now, former.with_columns(segment_id=pl.lit("6")), is_same_file=False).equals(now)


OVERTURE = {
    "id": "a",
    "subtype": "road",
    "class": "primary",
    "names": {"primary": "Long Road"},
    "connectors": [{"connector_id": f"c{at}", "at": at} for at in (0, 0.25, 1)],
    "speed_limits": [
        {"max_speed": {"value": 25, "unit": "mph"}, "between": [0, 0.5]},
        {"max_speed": {"value": 70, "unit": "km/h"}, "between": [0.5, 1]},
        {"max_speed": {"value": 10, "unit": "km/h"}, "when": {"mode": ["hgv"]}},
    ],
    "access_restrictions": [{"access_type": "denied", "when": {"heading": "backward"}, "between": [0.25, 1]}],
}


def test_overture_rules_hold_for_their_part(tmp_path):
    rail = OVERTURE | {"id": "b", "subtype": "rail"}
    file = write_roads(tmp_path, [feature([(0, 0), (300, 0), (1000, 0)], **row) for row in (OVERTURE, rail)])
    found = read_network(file, NetworkSettings()).segments
    assert found.select("segment_id", pl.col("length_m", "speed_limit_kmh").round()).rows() == [
        ("a-1:fwd", 250, 40),
        ("a-1:rev", 250, 40),
        ("a-2", 250, 40),
        ("a-3", 500, 70),
    ]
    assert (found["name"][0], found["to_node"][0]) == ("Long Road", "c0.25")


@pytest.mark.slow
def test_no_wrong_type_in_an_overture_row_crashes(tmp_path):
    rng, junk = np.random.default_rng(0), [None, 3, "x", [], {}, [None], [{"when": 1}], {"primary": 1}, [[2]], 1e400]
    keys = [*OVERTURE, "road_flags", "prohibited_transitions", "subclass"]
    for _ in range(80):
        row = json.loads(json.dumps(OVERTURE)) | {"id": "b", rng.choice(keys): junk[rng.integers(len(junk))]}
        file = write_roads(tmp_path, [feature([(0, y), (1000, y)], **one) for y, one in ((0, OVERTURE), (99, row))])
        try:
            assert "a-3" in read_network(file, NetworkSettings()).segments["segment_id"]
        except InputError as error:
            pytest.fail(f"{row}: {error}")


def test_boulder(shared_data):
    found = read_network(shared_data / "overture/boulder.parquet", NetworkSettings())
    assert not found.segments["road_class"].is_in(["footway", "cycleway", "path", "standard_gauge"]).any()
    assert found.segments.filter(name="Broadway")["speed_limit_kmh"].max() == pytest.approx(40 * 1.609, abs=9)
    assert shapely.is_valid(shapely.from_wkb(found.segments["geometry"].to_numpy())).all()
    assert not any("poorly connected" in warning for warning in found.warnings)


def test_overture_rules_of_scope_and_names_along_a_segment(tmp_path):
    halves = (("Long Road", [0, 0.5]), ("Short Road", [0.5, 1]))
    row = OVERTURE | {
        "connectors": [],
        "names": {
            "primary": "Long Road",
            "rules": [{"variant": "common", "value": n, "between": at} for n, at in halves],
        },
        "speed_limits": [
            {"max_speed": {"value": 50, "unit": "km/h"}},
            {"max_speed": {"value": 10, "unit": "km/h"}, "when": {"using": ["to_deliver"]}},
        ],
        "access_restrictions": [{"access_type": "denied"}, {"access_type": "allowed", "when": {"heading": "forward"}}],
    }
    found = read_network(write_roads(tmp_path, [feature([(0, 0), (1000, 0)], **row)]), NetworkSettings()).segments
    assert found.select("segment_id", "name", "speed_limit_kmh").rows() == [
        ("a-1", "Long Road", 50),
        ("a-2", "Short Road", 50),
    ]


def test_a_limit_is_posted_or_assumed(osm):
    limits = [{"maxspeed": "BE-BRU:urban"}, {"maxspeed": "NL:rural"}, {"maxspeed:type": "PL:motorway"}, {}]
    found = osm([([(0, y), (99, y)], STREET | {"oneway": "yes"} | limit) for y, limit in enumerate(limits)])
    assert found.select("speed_limit_kmh", "is_limit_posted").rows() == [
        (30, True),
        (80, True),
        (140, True),
        (30, False),
    ]


@pytest.mark.parametrize("tags", [{"impassable": "yes"}, {"smoothness": "impassable"}])
def test_an_impassable_way_is_left_out(osm, tags):
    assert set(osm([([(0, 0), (99, 0)], STREET), ([(99, 0), (200, 0)], STREET | tags)])["osm_way_id"]) == {1}


@pytest.mark.parametrize(("locked", "n_nodes"), [("yes", 4), ("no", 2)])
def test_a_locked_gate_closes_its_road(osm, locked, n_nodes):
    found = osm([([(0, 0), (99, 0), (200, 0)], STREET)], {(99, 0): {"barrier": "gate", "locked": locked}})
    assert found["from_node"].n_unique() == n_nodes


@pytest.mark.parametrize("are_buses", [False, True])
def test_a_restriction_for_buses_binds_only_them(osm, are_buses):
    ways = [([(0, 0), (99, 0)], STREET), ([(99, 0), (99, 99)], STREET), ([(99, 0), (200, 0)], STREET)]
    members = (("way", 1, "from"), ("node", 2, "via"), ("way", 2, "to"))
    relation = "".join(f'<member type="{kind}" ref="{ref}" role="{role}"/>' for kind, ref, role in members)
    relation += tagged({"type": "restriction", "restriction:bus": "no_left_turn"})
    found = osm(ways, more=f'<relation id="1">{relation}</relation>', restricted_roads=are_buses)
    assert found["banned_turns"].count() == are_buses


@pytest.mark.parametrize("is_driven", [False, True])
def test_init_opens_a_road_under_construction_that_the_fleet_drives(osm, tmp_path, is_driven):
    site, round_it = {"highway": "construction", "construction": "primary", "access": "no"}, [(500, 90), (900, 90)]
    ways = [([(0, 0), (500, 0)], STREET), ([(500, 0), (900, 0)], site), ([(900, 0), (1400, 0)], STREET)]
    osm([*ways, ([(500, 0), *round_it, (900, 0)], STREET)])
    plan = [(0, 0), (500, 0), *round_it * (not is_driven), (900, 0), (1400, 0)]
    write_traces(tmp_path, traffic(lambda number, rng: plan, 20, n=12))
    assert init(tmp_path, network="map.osm.xml").code == 0
    found = read_project_network(open_project(tmp_path))[0].segments
    assert set(found.filter(osm_way_id=2)["road_class"]) == ({"primary"} if is_driven else set())


def test_no_limit_is_not_a_posted_limit_and_a_limit_for_some_hours_is_conditional(osm):
    tags = [
        {"maxspeed": "none"},
        {"maxspeed": "50", "maxspeed:conditional": "30 @ (Mo-Fr 07:00-09:00; Sa 08:00-12:00)"},
        {"maxspeed": "50", "maxspeed:conditional": "30 @ (weight>7.5)"},
    ]
    ways = [([(0, 100 * n), (100, 100 * n)], STREET | {"oneway": "yes"} | more) for n, more in enumerate(tags)]
    found = osm(ways)["speed_limit_kmh", "is_limit_posted", "is_limit_conditional"]
    assert found.rows() == [(130, False, False), (50, True, True), (50, True, False)]


@pytest.mark.parametrize(("rule", "n_segments"), [("-1 @ (04:00-12:00)", 2), ("no @ Su", 2), ("yes @ Su", 1)])
def test_a_street_that_turns_round_for_some_hours_may_be_driven_both_ways(osm, load_rows, rule, n_segments):
    tags = STREET | {"oneway": "yes", "oneway:conditional": rule}
    assert len(osm([([(0, 0), (100, 0)], tags)])) == n_segments
    assert len(load_rows([([(13.4, 52.5), (13.41, 52.5)], tags)]).ids) == n_segments


def test_overtures_rules_for_some_hours(load_rows):
    def limit(kmh, **when):
        return {"max_speed": {"value": kmh, "unit": "km/h"}, "when": when}

    access = [
        {"access_type": "denied", "when": {"heading": "backward"}},
        {"access_type": "allowed", "when": {"heading": "backward", "during": "04:00-12:00"}},
    ]
    rules = {"speed_limits": [limit(50), limit(30, during="07:00-17:00")], "access_restrictions": access}
    road = {"id": "a", "class": "primary", "connectors": [{"connector_id": f"n{at}", "at": at} for at in (0, 1)]}
    found = load_rows([([(13.4, 52.5), (13.41, 52.5)], road | rules)]).segments
    assert found["speed_limit_kmh", "is_limit_conditional"].rows() == [(50, True)] * 2


def test_long_roads_are_cut_into_equal_pieces_that_keep_their_turn_restrictions(osm):
    ways = [([(0, 0), (400, 0), (900, 0)], STREET), ([(900, 0), (900, 400)], STREET), ([(900, 0), (999, 0)], STREET)]
    members = '<member type="way" ref="1" role="from"/><member type="node" ref="3" role="via"/>'
    members += '<member type="way" ref="2" role="to"/>'
    ban = members + tagged({"type": "restriction", "restriction": "no_left_turn"})
    segments = osm(ways, more=f'<relation id="1">{ban}</relation>', max_segment_m=350)
    pieces = segments.filter(pl.col("segment_id").str.contains("^1-.*fwd"))
    assert pieces["segment_id"].to_list() == ["1-1#1:fwd", "1-1#2:fwd", "1-1#3:fwd"]
    assert pieces["length_m"].to_list() == pytest.approx([300] * 3, abs=0.1)
    assert pieces["from_node"][1:].to_list() == pieces["to_node"][:-1].to_list()
    assert pieces["osm_node_ids"].to_list() == [[1, 2], [1, 2, 3], [2, 3]]
    assert pieces["banned_turns"].to_list() == [None, None, ["2-1#1:fwd"]]
    assert "3-1:fwd" in segments["segment_id"]


def test_a_street_with_a_row_for_each_direction_is_cut_at_the_same_nodes(load_rows):
    line = [(13.4, 52.5), (13.41, 52.503), (13.42, 52.5)]
    segments = load_rows([(line, {"id": "a"}), (line[::-1], {"id": "b"})], directed=True, max_segment_m=300).segments
    assert (build_roads(segments).graph.twin >= 0).all()


def test_a_map_of_long_roads_gets_advice(osm):
    for metres, n_advice in ((6000, 1), (600, 0)):
        assert len(advice_on_long_roads(osm([([(0, 0), (metres, 0)], STREET)]))) == n_advice
