"""`stc export --onto` puts speeds on the user's own lines."""

import json

import pytest
from pytest import approx

from tests.fleets import feature, high_street, project_of, straight, traffic, write_roads
from tests.projects import stc
from tests.publish.files import csv_rows, export


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    records = traffic(straight(1200), 10, n=40, kmh=24)
    return project_of(
        tmp_path_factory.mktemp("onto"), high_street([0, 400, 800, 1200], []), records, up_to="free_flow_speeds"
    )


@pytest.fixture
def centreline(tmp_path):
    lines = {"007": [(100, 3), (700, 3)], "=8": [(1500, 3), (900, 3)], "9": [(0, 900), (400, 900)]}
    return write_roads(tmp_path, [feature(line, CNN=name) for name, line in lines.items()])


def test_each_line_has_its_id_both_directions_and_its_share_found(street, centreline, tmp_path):
    out = export(street, "geojson", tmp_path / "out", "--at", "08:30-09:30", "--onto", centreline)
    rows = [found["properties"] for found in json.loads(out.read_text())["features"]]
    found = {(row["line_id"], row["direction"]): (row["found_share"], row["speed_kmh"]) for row in rows}
    assert found.pop(("007", "forward")) == approx((1, 24), rel=0.05)
    assert found.pop(("=8", "backward")) == approx((0.5, 24), rel=0.08)
    assert list(found.values()) == [(0, None)] * 4


def test_ids_stay_text_in_a_spreadsheet(street, centreline, tmp_path):
    rows = csv_rows(export(street, "csv", tmp_path / "out", "--at", "08:00-09:00", "--onto", centreline))
    assert {row["line_id"] for row in rows} == {"007", "'=8", "9"}


def test_lines_of_another_place_are_refused(street, tmp_path):
    far = write_roads(tmp_path, [feature([(0, 9000), (400, 9000)], id="a")])
    result = stc("export", "geojson", "--project", street, "--out", tmp_path / "out", "--onto", far)
    assert (result.code, "--onto-crs" in result.err, (tmp_path / "out").exists()) == (1, True, False)
