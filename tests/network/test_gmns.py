import pytest

from stc_pipeline.core.errors import InputError
from stc_pipeline.network.formats.files import network_files

A, B, C, BEND = (13.0, 52.0), (13.01, 52.0), (13.01, 52.01), (13.012, 52.005)
TABLES = {
    "node.csv": "node_id,x_coord,y_coord\n01,13.0,52.0\n1,13.01,52.0\n3,13.01,52.01\n",
    "geometry.csv": 'geometry_id,geometry\ng,"LINESTRING (13.01 52, 13.012 52.005, 13.01 52.01)"\n',
    "config.csv": "dataset_name,speed,crs\ntown,mph,4326\n",
    "link.csv": (
        "link_id,from_node_id,to_node_id,directed,geometry_id,dir_flag,free_speed,facility_type,allowed_uses\n"
        "a,01,1,false,,,25,Residential,ALL\n"
        "b,1,3,true,g,1,50,Freeway,\n"
        "c,3,1,true,g,-1,,Freeway,auto\n"
        'd,3,01,false,,,,,"WALK, BIKE"\n'
        "e,3,9,true,,,,,\n"
    ),
}


@pytest.fixture
def folder(tmp_path):
    for name, text in TABLES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


@pytest.mark.parametrize("name", ["", "link.csv", "node.csv"])
def test_gmns(folder, load, name):
    network = load(folder / name)
    assert network.arcs == {"a:fwd": ("01", "1"), "a:rev": ("1", "01"), "b": ("1", "3"), "c": ("3", "1")}
    assert network.lines == {"a:fwd": [A, B], "a:rev": [B, A], "b": [B, BEND, C], "c": [C, BEND, B]}
    assert network.column("speed_limit_kmh") == {"a:fwd": 40.2336, "a:rev": 40.2336, "b": 80.4672, "c": 110}
    assert network.warnings == "1 road skipped for lack of a valid line: e"
    assert {file.name for file in network_files(folder / name)} == set(TABLES)


def test_links_are_directed_unless_they_say_otherwise(folder, load):
    (folder / "link.csv").write_text("link_id,from_node_id,to_node_id\na,01,1\nb,1,3\n")
    assert load(folder).lines == {"a": [A, B], "b": [B, C]}


def test_a_node_in_two_places_is_refused(folder, load):
    (folder / "node.csv").write_text(TABLES["node.csv"] + "3,14,52\n")
    with pytest.raises(InputError, match="several places: 3"):
        load(folder)
