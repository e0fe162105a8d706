"""Common tools' exports, poor files among good ones, and the settings that choose files and rows."""

import io
import json

import numpy as np
import polars as pl
import pyproj
import pytest
import shapely

from stc_pipeline.traces.inference.placement import place
from tests.scenes import lonlat

NEAR, T = [13.4, 52.5], 1_715_000_000
ROW = ("v", "2024-05-06T12:53:20", pytest.approx(13.4, abs=1e-6), pytest.approx(52.5, abs=1e-6))
X, Y = pyproj.Transformer.from_crs(4326, 32633, always_xy=True).transform(*NEAR)
FEATURE = {"bbox": NEAR * 2, "type": "Feature", "properties": {"vehicle": "v", "time": T}}
POINT = FEATURE | {"geometry": {"type": "Point", "coordinates": NEAR}}
OWNTRACKS = {"_type": "location", "lat": 52.5, "lon": 13.4, "tst": T, "tid": "v", "vel": 18}
GPX = '<?xml version="1.0" encoding="{}"?><gpx><trk><name>東京</name><trkseg><trkpt lat="52.5" lon="13.4">'
GPX += "<time>2024-05-06T12:53:20Z</time></trkpt></trkseg></trk></gpx>"
PLT = "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track,0,0,2,8421376\n0\n"


def geoparquet():
    column, buffer = {"encoding": "WKB", "crs": pyproj.CRS(32633).to_json_dict()}, io.BytesIO()
    rows = pl.DataFrame({"vehicle": "v", "time": T, "where": [shapely.Point(X, Y).wkb]})
    rows.write_parquet(buffer, metadata={"geo": json.dumps({"primary_column": "where", "columns": {"where": column}})})
    return buffer.getvalue()


EXPORTS = {
    "traccar.csv": (
        f"id,deviceId,serverTime,deviceTime,fixTime,latitude,longitude,speed\n1,v,{T + 9},{T + 4},{T},52.5,13.4,10\n",
        18.52,
    ),
    "owntracks.json": (json.dumps({"count": 1, "data": [OWNTRACKS]}, indent=1), 18),
    "v/2024-05.rec": (
        f'2024-05-06T12:53:20Z\t*  \t{json.dumps(OWNTRACKS)}\n2024-05-06T12:54:00Z\tlwt\t{{"_type":"lwt"}}\n',
        18,
    ),
    "rome.txt": ("v;2024-05-06 14:53:20+02;POINT(52.5 13.4)\n", None),
    "socrata.csv": (f'vehicle,time,Location\nv,{T},"(52.5, 13.4)"\n', None),
    "metres.parquet": (geoparquet(), None),
    "points.geojson": (json.dumps({"bbox": NEAR * 2, "features": [POINT], "type": "FeatureCollection"}), None),
    "sjis/v.gpx": (GPX.format("Shift_JIS").encode("shift_jis"), None),
    "wide/v.gpx": (GPX.format("UTF-16").encode("utf-16"), None),
    "v/Trajectory/20240506.plt": (PLT + "52.5,13.4,0,492,45418.537,2024-05-06,12:53:20\n", None),
    "units.csv": (f"agent_id,tracked_at,x_coord,y_coord,speed\nv,{T},13.4,52.5,10 mph\n", 16.09),
    "nmea.csv": (f"vehicle,time,lat,N/S,lon,E/W\nv,{T},5230.000,N,01324.000,E\n", None),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_loads_unedited(read, name):
    content, kmh = EXPORTS[name]
    found = read({name: content}, zone="Europe/Berlin", near=NEAR)
    assert (found.errors, found.rejected) == ("", [])
    assert [(row[0].rpartition("/")[2], *row[1:5]) for row in found.rows] == [(*ROW, pytest.approx(kmh, abs=0.01))]


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPORTS)
def test_a_mutated_export_gives_rows_or_an_error_that_names_it(read, name):
    rng, whole = np.random.default_rng(2), EXPORTS[name][0]
    files = {name: whole}
    for number in range(20):
        data = np.frombuffer(whole.encode() if isinstance(whole, str) else whole, np.uint8).copy()
        data[rng.integers(len(data))] = rng.integers(256)
        files[f"{number}/{name}"] = data.tobytes()
    found = read(files, near=NEAR)
    assert found.rows
    assert all(line.startswith("traces/") for line in found.errors.splitlines())


def test_a_hemisphere_column_gives_the_sign(read):
    assert read(f"id,time,lat,NS,lon,EW\nv,{T},33.9,S,70.6,W\n").rows[0][2:4] == (-70.6, -33.9)


@pytest.mark.parametrize("line", ["{x:.2f} {y:.2f} {t}.0", "{y:.0f} {x:.0f} {t}"])
def test_projected_columns_without_a_header_are_told_by_where_they_fall(read, line):
    found = read({"v.txt": line.format(x=X, y=Y, t=T) + "\n"}, crs="32633", near=NEAR)
    assert found.rows[0][:4] == (*ROW[:2], pytest.approx(13.4, abs=1e-4), pytest.approx(52.5, abs=1e-4))


def test_a_column_that_numbers_the_rows_gives_way_to_the_next(read):
    rows = "".join(f"{n},t{n // 20},{T + 60 * n},13.4,52.5\n" for n in range(40))
    assert read("trace_id,id,time,lon,lat\n" + rows).frame["vehicle_id"].unique().sort().to_list() == ["t0", "t1"]


@pytest.mark.parametrize(
    ("position", "reason"), [("99,999", "position_out_of_range"), ("0,0", "zero_position"), (",", "missing_position")]
)
@pytest.mark.parametrize("header", ["", "vehicle,lat,lon,time\n"])
def test_a_file_without_a_fix_costs_only_its_rows(read, header, position, reason):
    night = header + "".join(f"{name},{position},{T}\n" for name in "abc")
    found = read({"a_night.csv": night, "day.csv": f"{header}v,52.5001,13.4001,{T}\n"}, near=NEAR)
    assert (len(found.rows), found.errors, found.reasons) == (1, "", dict.fromkeys([1, 2, 3], reason))


def test_a_tracker_that_sends_only_zeros_costs_only_its_rows(read):
    found = read({"dead.csv": "vehicle,time,lon,lat\n" + "d,0,0,0\n" * 3, "v.csv": f"time,lon,lat\n{T},13.4,52.5\n"})
    assert (len(found.rows), len(found.rejected), found.errors) == (1, 3, "")


def test_the_parts_of_a_split_file_follow_the_header_of_the_first(read):
    found = read({"aa.csv": f"vehicle,time,lon,lat,speed_kmh\nu,{T},13.4,52.5,7\n", "ab.csv": f"v,{T},13.4,52.5,9\n"})
    assert [row[4] for row in found.rows] == [7, 9]


def test_other_files_are_passed_over_and_named(read):
    roads = json.dumps(
        {"type": "FeatureCollection", "features": [{"geometry": {"type": "LineString", "coordinates": []}}]}
    )
    good = f"vehicle,time,lon,lat\nv,{T},13.4,52.5\n"
    found = read({"a.csv": good, "roads.geojson": roads, "deep/b.kml": "x", "test/c.csv": "junk"}, exclude=["*/test/*"])
    assert (len(found.rows), found.errors) == (1, "")
    assert sorted(line.split(": passed over")[0] for line in found.warnings.splitlines()) == [
        "traces/deep/b.kml",
        "traces/roads.geojson",
    ]


@pytest.mark.parametrize(
    ("content", "advice", "settings"),
    [
        (f"v,{T},13.4001,52.5001\n", "traces.columns", {"columns": ["vehicle", "time", "lon", "lat"]}),
        (f"vehicle,time,timestamp,lon,lat\nv,{T},1,13.4,52.5\n", "traces.time_column", {"time_column": "time"}),
        (f"{X:.3f} {Y:.3f} {T}\n", "traces.columns", {"columns": ["lon", "lat", "time"], "crs": "32633"}),
        ("vehicle,time,lon,lat\nv,06/05/2024 12:53:20,13.4,52.5\n", "traces.date_order", {"date_order": "dmy"}),
    ],
)
def test_the_advice_on_an_ambiguous_file_works(read, content, advice, settings):
    assert advice in read({"v.csv": content}).errors
    assert read({"v.csv": content}, **settings).rows[0][:2] == ROW[:2]


@pytest.mark.parametrize(("shift_m", "is_offset"), [(0, False), (45, True)])
def test_a_trace_that_runs_off_the_map_is_no_offset(shift_m, is_offset):
    ways = ([(0, 0), (600, 0)], [(0, 0), (0, 1500)], [(0, 1500), (2500, 1500)])
    along = np.arange(0, 2400 if shift_m == 0 else 600, 15.0)
    points = np.column_stack([along, np.random.default_rng(0).normal(shift_m, 3, len(along))])
    found = place(lonlat(points), np.array([shapely.LineString(lonlat(way)) for way in ways]), is_wgs84=True)
    assert ("steady offset" in (found.warning or "")) == is_offset
