"""Speeds, positions, and the rows that are refused."""

import numpy as np
import pytest

START = 1_715_000_000


def drive(kmh_per_unit, column="speed", vehicle="v", seconds=range(0, 1800, 30)):
    """Due north at 36 km/h."""
    rows = (f"{vehicle},{START + s},13.4,{52.5 + 10 * s / 111_195:.6f},{36 / kmh_per_unit:.4f}\n" for s in seconds)
    return f"id,time,lon,lat,{column}\n" + "".join(rows)


def test_each_file_has_its_own_unit(read):
    units = {"kmh": 1, "mph": 1.609344, "knots": 1.852, "mps": 3.6}
    found = read({f"{name}.csv": drive(factor, vehicle=name) for name, factor in units.items()})
    assert found.frame["speed_kmh"].to_list() == pytest.approx([36] * 240, abs=0.01)
    assert [line.split(":")[0] for line in found.warnings.splitlines()] == [
        f"traces/{name}.csv" for name in ("knots", "mph", "mps")
    ]


@pytest.mark.parametrize("kmh_per_unit", [1, 1.609344, 3.6])
def test_sparse_fixes_on_a_winding_route_still_show_the_unit(read, kmh_per_unit):
    """A turn at random every 300 m, at 36 km/h, and a fix every two minutes."""
    turns = np.random.default_rng(0).integers(-1, 2, 2400)
    places = np.cumsum(300 * 1j ** np.cumsum(turns))[::4] / 111_195
    rows = (f"v,{START + 120 * n},{10 + z.real:.6f},{z.imag:.6f},{36 / kmh_per_unit}\n" for n, z in enumerate(places))
    assert read("id,time,lon,lat,speed\n" + "".join(rows)).rows[0][4] == pytest.approx(36)


def test_false_headings_are_ignored(read):
    north = drive(1, "heading", seconds=range(0, 6000, 30))
    assert read(north.replace("36.0000", "5")).rows[0][5] == 5
    south = read(north.replace("36.0000", "180"))
    assert south.rows[0][5] is None
    assert "traces.heading_column" in south.warnings


def test_a_setting_wins_but_is_checked(read):
    wrong = read(drive(3.6), speed_unit="km/h")
    assert wrong.rows[0][4] == 10
    assert "suggest m/s" in wrong.warnings
    right = read(drive(3.6), speed_unit="km/h", speed_units={"a.*": "m/s"})
    assert (right.rows[0][4], right.warnings) == (36, "")


def test_a_unit_in_the_name_is_checked(read):
    assert read(drive(1.609344, "speed_mph")).warnings == ""
    mislabelled = read(drive(3.6, "speed_kmh"))
    assert mislabelled.rows[0][4] == 36
    assert "although the column's name says km/h" in mislabelled.warnings


def test_speeds_in_no_known_unit_are_ignored(read):
    found = read(drive(0.1))
    assert found.frame["speed_kmh"].null_count() == 60
    assert "no known unit" in found.warnings


def test_snapshots_show_their_unit_together(read):
    found = read({f"{second:04}.csv": drive(3.6, seconds=[second]) for second in range(0, 900, 30)})
    assert found.frame["speed_kmh"].to_list() == [36] * 30


def test_sentinels_become_null_and_zero_stays(read):
    cells = ["-1,-1", "255,511", "999,999", "NULL,", "n/a,NaN", "0,360"]
    found = read("id,time,lon,lat,speed,heading\n" + "".join(f"v,{START + n},13,52,{c}\n" for n, c in enumerate(cells)))
    assert [row[4:] for row in found.rows] == [(None, None)] * 5 + [(0, 0)]


def test_every_refused_row_has_its_reason(read):
    rows = {
        f"v,{START},13.4,52.5": "duplicate",
        f"v,{START + 10},13.4005,52.5": "duplicate",
        f"v,{START + 15},14.4,52.5": "impossible_jump",
        f"v,{START + 16},0,0": "zero_position",
        f"v,{START + 17},13.4,95": "position_out_of_range",
        f"v,{START + 18},13.4,": "missing_position",
        f"v,{START + 19},east,52.5": "bad_position",
        f",{START},13.4,52.5": "missing_vehicle",
        "v,,13.4,52.5": "missing_time",
        "v,2024-02-30T00:00:00Z,13.4,52.5": "bad_time",
        f"v,{START},13,4,52,5": "malformed_row",
    }
    good = [f"v,{START + second},13.4,52.5" for second in (0, 10, 20, 30)]
    found = read("\n".join(["id,time,lon,lat", *good, *rows, ""]))
    assert found.reasons == dict(enumerate(rows.values(), 5))
    assert [row[2:4] for row in found.rows] == [(13.4, 52.5)] * 4


def test_a_device_that_mostly_has_no_fix_is_still_read(read):
    found = read(f"id,time,lon,lat\nv,{START},181,91\nv,{START + 1},181,91\nv,{START + 2},13,52\n")
    assert (len(found.rows), found.reasons) == (1, dict.fromkeys([1, 2], "position_out_of_range"))


def test_duplicates_across_files(read):
    found = read({"a.csv": drive(1, seconds=[0, 30]), "b.csv": drive(1, seconds=[30, 60])})
    assert (len(found.rows), found.rejected) == (3, [("traces/b.csv", 1, "duplicate")])


@pytest.mark.parametrize(
    ("longitudes", "wild"),
    [([14, 13, 13, 13], [1]), ([13, 13, 13, 14], [4]), ([13, 13, 14, 14, 13, 13], [3, 4]), ([13] * 8 + [14] * 8, [])],
)
def test_a_jump_costs_the_wild_fixes_only(read, longitudes, wild):
    found = read("id,time,lon,lat\n" + "".join(f"v,{START + 30 * n},{lon},52\n" for n, lon in enumerate(longitudes)))
    assert found.reasons == dict.fromkeys(wild, "impossible_jump")


@pytest.mark.parametrize(
    ("cells", "settings", "expected"),
    [
        ("500000,0", {"crs": "EPSG:32633"}, (15, 0)),
        ("116.410244,39.916404", {"crs": "GCJ-02"}, (116.404, 39.915)),
        ("116.416627,39.922700", {"crs": "bd09"}, (116.404, 39.915)),
        ("10,60", {"shift_m": [111.195, -111.195]}, (10.002, 59.999)),
        ("122.5 W,37.5 N", {}, (-122.5, 37.5)),
        ("13.123456789012,-52.987654321098", {}, (13.123456789012, -52.987654321098)),
    ],
)
def test_coordinate_systems(read, cells, settings, expected):
    found = read(f"id,time,x,y\nv,{START},{cells}\n", **settings)
    assert found.rows[0][2:4] == pytest.approx(expected, abs=2e-6 if settings else 0, rel=0)


@pytest.mark.parametrize(
    ("cells", "settings", "message"),
    [
        ("391000,5820000", {}, "traces.crs"),
        ("37.7,-122.4", {}, "swapped"),
        ("52.5,13.4", {"near": [13.3, 52.4]}, "swapped"),
    ],
)
def test_wrong_coordinates_are_diagnosed(read, cells, settings, message):
    assert message in read(f"id,time,lon,lat\nv,{START},{cells}\n", **settings).errors
