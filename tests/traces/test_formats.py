"""Three records in every container and spelling give the same table."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import UTC, datetime

import polars as pl
import pytest
import shapely
import xlsxwriter

HEADER = ["vehicle_id", "timestamp", "lon", "lat", "speed_kmh", "heading"]
RECORDS = [
    ["007", "2024-05-06T07:00:00Z", "13.401", "52.501", "30.5", "90"],
    ["007", "2024-05-06T07:00:30Z", "13.402", "52.502", "0.0", ""],
    ["7", "2024-05-06T07:01:00Z", "13.403", "52.503", "", "181"],
]
EXPECTED = [
    ("007", "2024-05-06T07:00:00", 13.401, 52.501, 30.5, 90),
    ("007", "2024-05-06T07:00:30", 13.402, 52.502, 0, None),
    ("7", "2024-05-06T07:01:00", 13.403, 52.503, None, 181),
]


def text(separator=",", header=HEADER, cell="{}"):
    return "".join(separator.join(map(cell.format, row)) + "\n" for row in [header, *RECORDS] if row)


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def typed():
    frame = pl.read_csv(text().encode(), schema_overrides={"vehicle_id": pl.String})
    return frame.with_columns(pl.col("timestamp").str.to_datetime("%FT%TZ").dt.replace_time_zone("UTC"))


def with_points(spell):
    points = shapely.points(typed().select("lon", "lat").to_numpy())
    return typed().drop("lon", "lat").with_columns(geometry=pl.Series([spell(point) for point in points]))


def parquet(frame):
    data = io.BytesIO()
    frame.write_parquet(data)
    return data.getvalue()


def workbook():
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"remove_timezone": True, "default_date_format": "dd/mm/yy hh:mm"}) as book:
        book.add_worksheet("About").write(0, 0, "Exported for the city")
        sheet = book.add_worksheet("Positions")
        for index, row in enumerate([["Fleet report"], [], HEADER, *typed().rows()]):
            sheet.write_row(index, 0, row)
    return data.getvalue()


CSV = text()
LINES = CSV.splitlines(keepends=True)
OBJECTS = typed().with_columns(pl.col("timestamp").dt.epoch("ms")).to_dicts()
NESTED = typed().select(
    "timestamp", "speed_kmh", "heading", vehicle=pl.struct(id="vehicle_id"), gps=pl.struct("lon", "lat")
)
POINTS = [
    {
        "type": "Feature",
        "id": number,
        "properties": {key: value for key, value in item.items() if key not in ("lon", "lat")},
        "geometry": {"type": "Point", "coordinates": [item["lon"], item["lat"]]},
    }
    for number, item in enumerate(OBJECTS)
]
FILES = {
    "plain.csv": CSV,
    "tabs.tsv": text("\t"),
    "bars.txt": text("|"),
    "decimal-commas.csv": text(";").replace(".", ","),
    "quoted-decimal-commas.csv": text(cell='"{}"').replace(".", ","),
    "padded.csv": text(", ", cell=" {}"),
    "bom.csv": CSV.encode("utf-8-sig"),
    "utf16.txt": text("\t").encode("utf-16"),
    "utf16-unmarked.csv": CSV.encode("utf-16-be"),
    "zero-padded.csv": CSV.replace("007", "007\0\0"),
    "full-width.csv": CSV.replace("13.401", "\uff11\uff13\uff0e401"),
    "windows.csv": CSV.replace("\n", "\r\n"),
    "old-mac.csv": CSV.replace("\n", "\r"),
    "title.csv": "Fleet report, May 2024\nExported 2024-05-07\n\n" + CSV,
    "excel-hint.csv": "sep=;\n" + text(";"),
    "blank-rows.csv": "\n" + CSV.replace("\n", "\n\n,,,,,\n"),
    "no-last-newline.csv": CSV.rstrip(),
    "trailing-separator.csv": LINES[0] + "".join(LINES[1:]).replace("\n", ",\n"),
    "newest-first.csv": LINES[0] + "".join(LINES[:0:-1]),
    "names.csv": text(header=["TAXI_ID", "GPS Time", "lng", "Latitude", "Speed (km/h)", "Bearing"]),
    "line-break-in-a-field.csv": "note," + LINES[0] + "".join(f'"two\nlines",{line}' for line in LINES[1:]),
    "it's; drop table -- [1].csv": CSV,
    "a.csv.gz": gzip.compress(CSV.encode()),
    "a.csv.bz2": bz2.compress(CSV.encode()),
    "a.csv.xz": lzma.compress(CSV.encode()),
    "not-packed.csv.gz": CSV,
    "a.zip": zipped({"x/1.csv": "".join(LINES[:2]), "2.csv": "".join([LINES[0], *LINES[2:]]), "README.txt": "Hello"}),
    "a.parquet": parquet(typed()),
    "categories.parquet": parquet(typed().cast({"vehicle_id": pl.Categorical})),
    "nested.parquet": parquet(NESTED),
    "date-and-time.parquet": parquet(
        typed().select(pl.exclude("timestamp"), date=pl.col("timestamp").dt.date(), time=pl.col("timestamp").dt.time())
    ),
    "a.jsonl": "".join(json.dumps(item) + "\n" for item in OBJECTS),
    "nested.jsonl": NESTED.write_ndjson(),
    "list.json": json.dumps(OBJECTS, indent=2),
    "points.json": json.dumps({"type": "FeatureCollection", "features": POINTS}, indent=2),
    "points.jsonl": "".join(json.dumps(point) + "\n" for point in POINTS),
    "geo.parquet": parquet(with_points(shapely.to_wkb)),
    "wkt.csv": with_points(shapely.to_wkt).write_csv(),
    "postgis.csv": with_points(
        lambda point: shapely.to_wkb(shapely.set_srid(point, 4326), True, include_srid=True)
    ).write_csv(),
    "excel-text.csv": CSV.replace("007", '="007"'),
    "a.xlsx": workbook(),
}


@pytest.mark.parametrize("name", FILES)
def test_same_table(read, name):
    found = read({name: FILES[name]})
    assert (found.rows, found.rejected, found.errors) == (EXPECTED, [], "")


def test_gpx(read):
    point = '<trkpt lat="52.5" lon="{}"><time>2024-05-06T07:00:{}</time><speed>10</speed><course>90</course></trkpt>'
    track = point.format(13.4, "00Z") + point.format(13.401, "07")
    gpx = f'<?xml version="1.0"?><gpx><wpt lat="1" lon="1"/><trk><trkseg>{track}</trkseg></trk></gpx>'
    assert read({"van 3.gpx": gpx}, "Europe/Berlin").rows == [
        ("van 3", "2024-05-06T07:00:00", 13.4, 52.5, 36, 90),
        ("van 3", "2024-05-06T07:00:07", 13.401, 52.5, 36, 90),
    ]


def test_code_pages(read):
    western = read(CSV.replace("007", "Müller").encode("cp1252"))
    assert western.rows[-1][0] == "Müller"
    assert "traces.encoding" in western.warnings
    assert read(CSV.replace("007", "京A").encode("gbk"), encoding="gbk").rows[-1][0] == "京A"


def test_a_code_page_that_breaks_json_is_named(read):
    records = [OBJECTS[0] | {"name": "表"}, *OBJECTS[1:]]  # its second byte is a backslash
    lines = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records).encode("cp932")
    whole = json.dumps(records, ensure_ascii=False).encode("cp932")
    assert "traces.encoding" in read({"a.jsonl": lines}).warnings
    assert "traces.encoding" in read({"a.json": whole}).errors
    for content in (lines, whole):
        assert read({"a.json": content}, encoding="cp932").rows == EXPECTED


def test_ids_that_look_the_same_are_one_vehicle(read):
    spellings = ["Bär 2", "Ba\u0308r 2", " Bär\u00a02 "]
    records = [{"id": name, "time": 1715000000 + n, "lon": 13.4, "lat": 52.5} for n, name in enumerate(spellings)]
    western = json.dumps([records[0] | {"time": 1715000009}], ensure_ascii=False).encode("cp1252")
    assert [row[0] for row in read({"a.json": json.dumps(records), "b.json": western}).rows] == ["Bär 2"] * 4


def test_columns_by_position(read):
    names = ["vehicle", "time", "lon", "lat", "speed_kmh", "heading"]
    assert read(text(header=None), columns=names).rows == EXPECTED
    assert read(text(header=None), lon_column=3, lat_column=4, speed_column=5, heading_column=6).rows == EXPECTED
    assert "could be longitude or latitude" in read(text(header=None)).errors
    assert read(text(header=None), near=[13, 52]).rows == [(*row[:4], None, None) for row in EXPECTED]


def test_unclear_columns_name_their_setting(read):
    odd = text(header=["vehicle", "moment", "lon", "lat", "speed", "heading"])
    assert "traces.time_column" in read(odd).errors
    assert read(odd, time_column="moment").rows == EXPECTED
    assert "'lon' and 'lng' could each be" in read(text(header=["id", "time", "lon", "lat", "lng", "x"])).errors


def test_vehicle_from_the_path(read):
    cab = "37.80346 -122.41466 1 1211065890\n"
    assert read({"new_ab.txt": cab}).rows == [("new_ab", "2008-05-17T23:11:30", -122.41466, 37.80346, None, None)]
    assert read({"new_ab.txt": cab}, vehicle_pattern=r"new_(\w+)").rows[0][0] == "ab"
    assert [row[0] for row in read({"vehicle_id=007/0.txt": cab, "ab/2008-05-17.txt": cab}).rows] == ["007", "ab"]


def test_a_fleet_without_ids_is_not_one_vehicle(read):
    rows = [f"{n % 2},{1715000000 + n},{13 + n % 2},52\n" for n in range(20)]
    assert "traces.vehicle_column" in read("".join(["wagen,time,lon,lat\n", *rows])).errors


def test_a_row_number_is_not_a_vehicle(read):
    track = "id,time,lon,lat\n" + "".join(f"{n},{1715000000 + 30 * n},13.4,52.5\n" for n in range(30))
    assert "may number the rows" in read(track).errors
    assert {row[0] for row in read({"van.csv": track}, vehicle_column="").rows} == {"van"}
    snapshot = "id,time,lon,lat\n" + "".join(f"{n},{1715000000 + n},13.4,52.5\n" for n in range(30))
    assert len({row[0] for row in read(snapshot).rows}) == 30


def test_a_row_without_a_point_is_rejected(read):
    points = ["POINT (13.4 52.5)", "SRID=4326;POINT Z (13.4 52.5 30)", "POINT (13.4 52.5)", "", "POINT EMPTY", "PO"]
    found = read("id,time,geom\n" + "".join(f"v,{1715000000 + n},{point}\n" for n, point in enumerate(points)))
    assert [row[2:4] for row in found.rows] == [(13.4, 52.5)] * 3
    assert found.reasons == dict.fromkeys([4, 5, 6], "missing_position")


def test_swapped_points_and_their_cure(read):
    text = "id,time,geom\nv,1715000000,POINT (37.7 -122.4)\n"
    assert "traces.lon_column to 'geom.lat' and traces.lat_column to 'geom.lon'" in read(text).errors
    assert read(text, lon_column="geom.lat", lat_column="geom.lon").rows[0][2:4] == (-122.4, 37.7)


def test_ids_rounded_by_a_spreadsheet_are_refused(read):
    assert "rounded as numbers, such as 8.61235E+14" in read(CSV.replace("007", "8.61235E+14")).errors
    assert read(CSV.replace("007", "12E45")).rows[0][0] == "12E45"


@pytest.mark.parametrize(
    ("time", "is_rounded"),
    [("2024-05-06 07:{tens}0", True), ("1.7150{tens}E+09", True), ("2024-05-06 07:{n:02}", False)],
)
def test_times_rounded_by_a_spreadsheet_are_named(read, time, is_rounded):
    rows = [f"v,{time.format(n=n, tens=n // 10)},13.40{n:02},52.5\n" for n in range(30)]
    found = read("".join(["vehicle,time,lon,lat\n", *rows]))
    assert (len(found.rows), "times are rounded" in found.warnings) == (3 if is_rounded else 30, is_rounded)


def test_long_ids_keep_their_digits(read):
    record = '{"id": %s, "time": 1715000000, "lon": 13.4, "lat": 52.5}\n'
    ids = ["123456789012345678901", "123456789012345678902", "9007199254740993"]
    assert [row[0] for row in read({"a.jsonl": "".join(record % number for number in ids)}).rows] == ids


def test_empty_files_and_companions_are_passed_over(read):
    files = {"a.csv": CSV, "b.csv": "", "c.csv": LINES[0], "d.csv.gz": gzip.compress(b""), "e.json": "[]"}
    found = read(files | {"f.parquet": parquet(typed().clear()), "README.txt": "Hi", "g.csv.part": "x", ".h.csv": "x"})
    assert (found.rows, found.rejected, found.errors) == (EXPECTED, [], "")


@pytest.mark.parametrize("cut", ["8,2024-05-06T07:0", "8,2024-05-06T07:02:00Z,13.404,52.5"])
def test_a_truncated_last_line_is_rejected(read, cut):
    found = read("".join(",".join(row[:4]) + "\n" for row in [HEADER, *RECORDS]) + cut)
    assert (len(found.rows), found.reasons) == (3, {4: "malformed_row"})


@pytest.mark.parametrize("bad", ["1,2,3,4,5,6,7", "v,1715000000", 'v,"1715000000,13.4,52.5'])
def test_an_irregular_line_in_a_long_file_costs_one_row(read, bad):
    lines = [f"v,{1715000000 + second},13.4,52.5" for second in range(12_000)]
    lines[7000] = bad
    found = read("\n".join(["id,time,lon,lat", *lines, ""]))
    assert (found.frame.height, found.reasons) == (11_999, {7001: "malformed_row"})
    assert found.frame["recorded_at"][-1] == datetime.fromtimestamp(1715011999, UTC)


@pytest.mark.parametrize(
    ("name", "content", "settings", "message"),
    [
        ("a.csv.gz", gzip.compress(CSV.encode())[:-20], {}, "damaged or cut short"),
        ("a.parquet", parquet(typed())[:-20], {}, "damaged or cut short"),
        ("a.csv", b"\x89PNG\0\0\0\rIHDR\0\0\x01\n", {}, "not text"),
        ("a.csv", "Dear all,\nhere is the export.\n", {}, "found no columns"),
        ("a.gpx", "<kml></kml>", {}, "not GPX"),
        ("a.gpx", '<!DOCTYPE gpx [<!ENTITY a "b">]><gpx/>', {}, "XML entities"),
        ("a.csv", CSV + "x" * 1_100_000, {}, "traces.max_line_bytes"),
        ("a.csv.gz", gzip.compress(CSV.encode() * 100), {"max_unpacked_gb": 1e-6}, "traces.max_unpacked_gb"),
        ("a.zip", zipped({"a.csv": CSV * 100}), {"max_unpacked_gb": 1e-6}, "traces.max_unpacked_gb"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_an_unusable_file_is_named_and_the_others_are_read(read, name, content, settings, message):
    found = read({name: content, "good.csv": CSV}, **settings)
    assert found.errors.startswith(f"traces/{name}: ")
    assert message in found.errors
    assert found.rows == EXPECTED
