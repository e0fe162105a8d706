import gzip

import osmium
import pytest
from polars.testing import assert_frame_equal

from stc_pipeline.core.errors import InputError
from stc_pipeline.network.formats.osm_tags import way_direction
from stc_pipeline.network.tags import limit_kmh

BIG = 12_000_000_000


def place(node):
    """Node 23 stands in column 2 and row 3."""
    return (1300 + abs(node) % 100 // 10) / 100, (5200 + abs(node) % 10) / 100


def write_osm(path, ways, missing=(), nodes_last=False):
    refs = sorted({node for nodes, _ in ways.values() for node in nodes} - set(missing))
    nodes = "".join('<node id="{}" lon="{}" lat="{}"/>'.format(node, *place(node)) for node in refs)
    lines = "".join(
        f'<way id="{way}">'
        + "".join(f'<nd ref="{node}"/>' for node in way_nodes)
        + "".join(f'<tag k="{k}" v="{v}"/>' for k, v in {"highway": "residential", **tags}.items())
        + "</way>"
        for way, (way_nodes, tags) in ways.items()
    )
    path.write_text(f'<osm version="0.6">{lines + nodes if nodes_last else nodes + lines}</osm>')
    return path


TOWN = {
    1: ([11, 21, 31, 41, BIG + 51], {"name": "High Street", "maxspeed": "40", "maxspeed:backward": "20 mph"}),
    2: ([31, 32, 32, 33], {"highway": "primary", "oneway": "-1"}),
    3: ([21, 22], {"highway": "footway"}),
    4: ([41, 42], {"access": "private"}),
    5: ([41, 40], {"highway": "service", "service": "driveway"}),
    6: ([11, 12, 22, 11], {"area": "yes"}),
}


def test_drivable_ways_are_cut_at_junctions(tmp_path, load):
    network = load(write_osm(tmp_path / "t.osm", TOWN))
    nodes = network.column("osm_node_ids")
    assert nodes == {
        "1-1:fwd": [11, 21, 31],
        "1-1:rev": [31, 21, 11],
        "1-2:fwd": [31, 41, BIG + 51],
        "1-2:rev": [BIG + 51, 41, 31],
        "2-1": [33, 32, 31],
    }
    assert network.lines == {key: [place(node) for node in refs] for key, refs in nodes.items()}
    assert network.arcs == {key: (str(refs[0]), str(refs[-1])) for key, refs in nodes.items()}
    assert network.segments["osm_way_id"].to_list() == [1, 1, 1, 1, 2]
    assert network.segments["speed_limit_kmh"].to_list() == [40, 32.18688, 40, 32.18688, 60]
    assert network.column("name")["1-2:rev"] == "High Street"


def test_every_container_gives_the_same(tmp_path, load):
    plain = write_osm(tmp_path / "t.osm", TOWN)
    (tmp_path / "t.osm.gz").write_bytes(gzip.compress(plain.read_bytes()))
    with osmium.SimpleWriter(tmp_path / "t.osm.pbf") as writer:
        for item in osmium.FileProcessor(plain):
            writer.add(item)
    write_osm(tmp_path / "overpass.osm", TOWN, nodes_last=True)
    for name in ("t.osm.gz", "t.osm.pbf", "overpass.osm"):
        assert_frame_equal(load(tmp_path / name).segments, load(plain).segments)


def test_filters_rename_nothing(tmp_path, load):
    path = write_osm(tmp_path / "t.osm", TOWN)
    assert load(path, bbox=(13.045, 52, 13.06, 52.02)).ids == {"1-2:fwd", "1-2:rev"}
    assert load(path, road_classes=["residential"]).ids == load(path).ids - {"2-1"}
    assert set(load(path, restricted_roads=True).segments["osm_way_id"]) == {1, 2, 4, 5}
    with pytest.raises(InputError, match=r"outside network\.bbox"):
        load(path, bbox=(0, 0, 1, 1))


def test_no_line_crosses_a_gap_in_the_extract(tmp_path, load):
    ways = {1: ([1, 11, 21, 31, 41, 51, 61, 71], {"oneway": "yes"})}
    network = load(write_osm(tmp_path / "t.osm", ways, missing=[1, 31, 61]))
    assert network.column("osm_node_ids") == {"1-1": [11, 21], "1-2": [41, 51]}
    assert "1 way cut off" in network.notes


def test_loops_and_roads_drawn_in_an_editor(tmp_path, load):
    ways = {1: ([11, 21, 31, 32, 21], {"oneway": "yes"}), -2: ([11, -12, -2, 11], {"junction": "roundabout"})}
    nodes = load(write_osm(tmp_path / "t.osm", ways)).column("osm_node_ids")
    assert nodes == {"1-1": [11, 21], "1-2": [21, 31, 32, 21], "-2-1": [11, -12, -2, 11]}


@pytest.mark.parametrize(
    ("ways", "missing", "message"), [({3: TOWN[3]}, [], "no road"), ({1: ([1, 2], {})}, [1, 2], "not their nodes")]
)
def test_nothing_to_drive_on(tmp_path, load, ways, missing, message):
    with pytest.raises(InputError, match=message):
        load(write_osm(tmp_path / "t.osm", ways, missing))


@pytest.mark.parametrize(
    ("tags", "direction"),
    [
        *((f"oneway={value}", "forward") for value in ("yes", "true", "1")),
        *((f"oneway={value}", "backward") for value in ("-1", "reverse")),
        *((f"oneway={value}", "both") for value in ("no", "reversible", "alternating")),
        ("junction=roundabout", "forward"),
        ("highway=motorway", "forward"),
        ("highway=motorway oneway=no", "both"),
        ("oneway=yes oneway:bicycle=no", "forward"),
        ("oneway:motor_vehicle=yes", "forward"),
        ("motor_vehicle:forward=no", "backward"),
        ("access=destination", "both"),
        ("access=no", None),
        ("access=no motorcar=yes", "both"),
        ("access=yes motor_vehicle=agricultural;forestry", None),
    ],
)
def test_directions_and_access(tags, direction):
    assert way_direction(dict(tag.split("=") for tag in tags.split())) == direction


def test_maxspeed_spellings():
    limits = {"50": 50, "50 km/h": 50, "7,5": 7.5, "30mph": 48.28032, "10 knots": 18.52, "50;70": 70, "80|60": 80}
    limits |= {"DE:urban": 50, "DE:rural": 100, "FR:zone30": 30, "DE:zone:20": 20, "GB:nsl_single": 96.56064}
    limits |= {"walk": 7, "none": 130, "signals": None, "0": None, "-1": None, "999": None, "": None}
    assert {text: limit_kmh(text) for text in limits} == limits
