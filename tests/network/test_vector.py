"""What the rows of a vector file mean."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from stc_pipeline.core.errors import InputError

A, B, C, D, E = (13.0, 52.0), (13.01, 52.0), (13.01, 52.01), (13.0, 52.01), (13.02, 52.0)


def road(key, points, start=None, end=None, **properties):
    return points, {"id": key, "source": start, "target": end, "oneway": "yes", **properties}


def directions(network):
    """For rows drawn from A to B."""
    ways = {key: "forward" if line[0] == A else "backward" for key, line in network.lines.items()}
    return {key.split(":")[0]: "both" if ":" in key else way for key, way in ways.items()}


@pytest.mark.parametrize(
    "meanings",
    [
        {"yes": "forward", "TRUE": "forward", "1": "forward", "-1": "backward", "reverse": "backward", "no": "both"},
        {True: "forward", False: "both", None: "both"},
        {1.0: "forward", 0.0: "both"},
        {"F": "forward", "T": "backward", "B": "both"},
        {"FT": "forward", "TF": "backward", "": "both", "N": None},
        {"Y": "forward", "N": "both"},
    ],
)
def test_oneway_spellings(load_rows, meanings):
    network = load_rows([road(f"r{value}", [A, B], oneway=value) for value in meanings])
    assert directions(network) == {f"r{value}": way for value, way in meanings.items() if way}


@pytest.mark.parametrize("values", [("T", "F"), ("+", "-")])
def test_unclear_oneway_values_need_a_setting(load_rows, values):
    rows = [road(value, [A, B], oneway=value) for value in values]
    with pytest.raises(InputError, match=r"unclear.*network\.oneway_values"):
        load_rows(rows)
    meanings = dict(zip(values, ("forward", "backward"), strict=True))
    assert directions(load_rows(rows, oneway_values=meanings)) == meanings


def test_motorways_and_roundabouts_are_one_way_unless_they_say_otherwise(load_rows):
    rows = [
        road("m", [A, B], oneway=None, highway="motorway"),
        road("r", [A, B], oneway=None, junction="roundabout"),
        road("n", [A, B], oneway="no", highway="motorway"),
    ]
    assert directions(load_rows(rows)) == {"m": "forward", "r": "forward", "n": "both"}


def test_osm2po_and_pgrouting_costs(load_rows):
    costs = {"a": (1, 1), "b": (1, 1e6), "c": (1, -1), "d": (-1, 1), "e": (-1, -1)}
    rows = [([A, B], {"gid": k, "cost": c, "REVERSE_CO": r, "clazz": 12, "kmh": 45}) for k, (c, r) in costs.items()]
    network = load_rows(rows)
    assert directions(network) == {"a": "both", "b": "forward", "c": "forward", "d": "backward"}
    assert set(network.segments.select("road_class", "speed_limit_kmh").rows()) == {("motorway_link", 45)}
    assert "closed in both directions: e" in network.warnings


def test_osmnx_is_not_doubled(load_rows):
    merged = {"osmid": [8, 9], "highway": "['residential', 'tertiary']", "maxspeed": ["20 mph", "25 mph"]}
    rows = [
        ([A, B], {"u": 1, "v": 2, "key": 0, "oneway": False, **merged}),
        ([B, A], {"u": 2, "v": 1, "key": 0, "oneway": False, **merged}),
        ([A, D, B], {"u": 1, "v": 2, "key": 1, "oneway": True, "osmid": 5}),
    ]
    network = load_rows(rows)
    assert network.lines == {"1-2-0": [A, B], "2-1-0": [B, A], "1-2-1": [A, D, B]}
    assert network.column("osm_way_id") == {"1-2-0": None, "2-1-0": None, "1-2-1": 5}
    assert network.column("road_class")["1-2-0"] == "tertiary"
    assert network.column("speed_limit_kmh")["1-2-0"] == pytest.approx(40.2336)
    assert network.segments["osm_node_ids"].null_count() == 3


def test_undirected_osmnx_follows_from_and_to(load_rows):
    rows = [
        ([A, B], {"u": 1, "v": 2, "key": 0, "from": 1, "to": 2, "oneway": False}),
        ([C, B], {"u": 2, "v": 3, "key": 0, "from": 3, "to": 2, "oneway": True}),
    ]
    assert sorted(load_rows(rows).arcs.values()) == [("1", "2"), ("2", "1"), ("3", "2")]


def test_without_a_oneway_column(load_rows):
    def rows(*lines):
        return [(line, {}) for line in lines]

    streets = load_rows(rows([A, B], [B, C]))
    assert len(streets.ids) == 4
    assert "taken as two-way" in streets.warnings
    assert len(load_rows(rows([A, B], [B, C]), directed=True).ids) == 2
    assert len(load_rows(rows([A, B], [B, A], [B, C])).ids) == 3
    with pytest.raises(InputError, match=r"network\.directed"):
        load_rows(rows([A, B], [B, A], [B, C], [C, D], [D, A], [B, E], [C, E], [A, C]))


def test_ends_are_joined_within_the_tolerance(load_rows):
    rows = [road("a", [A, B]), road("b", [(13.010003, 52.0), C])]  # 0.2 m apart
    arcs = load_rows(rows).arcs
    assert arcs["a"][1] == arcs["b"][0] == "13.0100000,52.0000000"
    apart = load_rows(rows, snap_m=0.1)
    assert apart.arcs["a"][1] != apart.arcs["b"][0]
    assert "2 separate pieces" in apart.notes
    assert "poorly connected" in apart.warnings


def test_whole_ways_are_cut_where_others_meet_them(load_rows):
    rows = [road("a", [A, B, E]), road("b", [B, C])]
    assert load_rows(rows).lines == {"a-1": [A, B], "a-2": [B, E], "b": [B, C]}
    assert load_rows(rows, split_lines=False).ids == {"a", "b"}


def test_multilines_heights_loops_and_parallels(load_rows):
    network = load_rows(
        [
            road("chain", [[A, B], [B, C]], 1, 3),
            road("shuffled", [[D, A], [C, D]], 3, 1),
            road("high", [(*A, 30.0), (*C, 99.0)], 1, 3),
            road("loop", [C, E, B, C], 3, 3, oneway="no"),
            road("gap", [[A, B], [E, C]], 1, 3),
        ]
    )
    assert network.lines == {
        "chain": [A, B, C],
        "shuffled": [C, D, A],
        "high": [A, C],
        "loop:fwd": [C, E, B, C],
        "loop:rev": [C, B, E, C],
        "gap-1": [A, B],
        "gap-2": [E, C],
    }
    assert network.arcs["gap-1"][1] != network.arcs["gap-2"][0]
    assert network.warnings == "1 road read in parts that do not form one line: gap"


def test_zero_length_edges_still_connect(load_rows):
    rows = [road("a", [A, B], 1, 2), road("y", [B, B], 2, 3), road("z", [B, B], 3, 4), road("b", [B, A], 4, 1)]
    network = load_rows(rows)
    assert network.arcs == {"a": ("1", "2"), "b": ("2", "1")}
    assert "Connected: 100%" in network.notes


def test_ids_stay_exact(load_rows):
    huge = 2**70
    network = load_rows([road(huge, [A, B], huge, huge + 1), road(huge + 1, [B, C], huge + 1, "007")])
    assert network.arcs == {str(huge): (str(huge), str(huge + 1)), str(huge + 1): (str(huge + 1), "007")}
    with pytest.raises(InputError, match="rounded"):
        load_rows([road("a", [A, B], "1.23457E+17", 2)])


def test_shared_ids_are_told_apart_and_copies_dropped(load_rows):
    network = load_rows([road("a", [A, B]), road("a", [B, C]), road("a", [B, C]), road("b", [C, A])])
    assert sorted(key[:2] for key in network.ids) == ["a~", "a~", "b"]
    assert "exact copy" in network.warnings


def test_an_id_that_looks_like_a_direction_stays_unique(load_rows):
    assert len(load_rows([road("a", [A, B], oneway="no"), road("a:fwd", [B, C])]).ids) == 3


def test_nodes_that_contradict_the_geometry_are_named(load_rows):
    square = [road("ab", [A, B], 1, 2), road("bc", [B, C], 2, 3), road("cd", [C, D], 3, 4), road("da", [D, A], 4, 1)]
    network = load_rows([*square, road("turned", [C, A], 1, 3), road("astray", [B, D], 2, 1)])
    assert network.lines["turned"] == [A, C]
    assert network.arcs["astray"] == ("2", "4")
    assert [line.split(": ")[1] for line in network.warnings.splitlines()] == ["turned", "astray"]


def test_columns_that_are_not_nodes_are_refused(load_rows):
    rows = [road(k, [(13 + k / 100, 52), (13 + (k + 1) / 100, 52)], "survey", "2030") for k in range(20)]
    with pytest.raises(InputError, match=r"network\.from_column"):
        load_rows(rows)
    assert "all one piece" in load_rows(rows, from_column="").notes


def test_rows_without_a_line_are_named(load_rows):
    network = load_rows([road("a", [A, B]), road("none", None), road("dot", [A]), road(None, [A, (13.0, 520.0)])])
    assert network.ids == {"a"}
    assert "none, dot, row 4" in network.warnings


def test_wrong_coordinates_are_diagnosed(load_rows):
    with pytest.raises(InputError, match="swapped"):
        load_rows([road("a", [(37.7, -122.4), (37.8, -122.4)])])
    with pytest.raises(InputError, match="look like degrees"):
        load_rows([road("a", [A, B])], crs="EPSG:25833")
    with pytest.raises(InputError, match="unknown"):
        load_rows([road("a", [A, B])], crs="EPSG:0")


def test_column_overrides_and_units(load_rows):
    rows = [([A, B], {"Nr": 5, "Von": "x", "Nach": "y", "Tempo": 25, "Richtung": 1, "Typ": "Hauptstraße"})]
    columns = {"id": "nr", "from": "Von", "to": "Nach", "speed": "Tempo", "oneway": "Richtung", "class": "Typ"}
    chosen = {f"{role}_column": name for role, name in columns.items()}
    assert "look like mph" in load_rows(rows, **chosen).warnings
    network = load_rows(rows, speed_unit="mph", **chosen)
    row = network.segments.select("segment_id", "from_node", "to_node", "road_class", "speed_limit_kmh").row()
    assert row == ("5", "x", "y", "Hauptstraße", 40.2336)
    with pytest.raises(InputError, match=r"no column 'Name'.*Tempo"):
        load_rows(rows, name_column="Name")


def test_filters(load_rows):
    classes = {"a": "primary", "b": "primary_link", "c": "residential", "d": "footway"}
    lines = {"a": [A, B], "b": [B, C], "c": [C, D], "d": [D, A]}
    rows = [road(key, lines[key], highway=name) for key, name in classes.items()]
    assert load_rows(rows).ids == {"a", "b", "c"}
    assert load_rows(rows, road_classes=["primary", "footway"]).ids == {"a", "b", "d"}
    assert load_rows(rows, bbox=(13.004, 51.9, 13.006, 52.001)).ids == {"a"}
    with pytest.raises(InputError, match=r"outside network\.bbox"):
        load_rows(rows, bbox=(52, 13, 53, 14))
    with pytest.raises(InputError, match="it has: footway, primary"):
        load_rows(rows, road_classes=["trunk"])


points = st.tuples(st.integers(0, 3), st.integers(0, 3)).map(lambda p: (13 + p[0] / 100, 52 + p[1] / 100))
attributes = st.fixed_dictionaries(
    {
        "id": st.none() | st.sampled_from(["a", "b", "c", "a-1", "a:fwd"]),
        "oneway": st.sampled_from(["yes", "no", "-1"]),
        "highway": st.sampled_from(["primary", "service"]),
    }
)


@pytest.mark.slow
@settings(max_examples=30)
@given(st.lists(st.tuples(st.lists(points, min_size=2, max_size=4), attributes), max_size=8), st.randoms())
def test_any_network_gives_sound_segments_with_stable_ids(tmp_path_factory, write_geojson, load, rows, random):
    rows = [*rows, ([A, B], {"id": "z", "oneway": "no", "highway": "primary"})]
    path = tmp_path_factory.mktemp("any") / "r.geojson"
    network = load(write_geojson(path, rows), directed=False)
    places = {}
    for key, line in network.lines.items():
        for node, point in zip(network.arcs[key], (line[0], line[-1]), strict=True):
            assert places.setdefault(node, point) == point
        if key.endswith(":rev"):
            assert network.lines[key[:-3] + "fwd"] == line[::-1]
    assert len(set(places.values())) == len(places)
    assert network.segments["length_m"].min() > 0

    random.shuffle(rows)
    assert_frame_equal(load(write_geojson(path, rows), directed=False).segments, network.segments)
    part = load(path, directed=False, road_classes=["primary"], bbox=(12.9, 51.9, 13.015, 52.015))
    assert set(part.segments.rows()) <= set(network.segments.rows())
