"""One small network in every container gives the same segments."""

import gzip
import json
import shutil
import struct
import zipfile

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pyproj
import pytest
import shapely
from polars.testing import assert_frame_equal

from stc_pipeline.core.errors import InputError
from stc_pipeline.network.formats.files import network_files
from stc_pipeline.store.schemas import TABLES

A, B, C = (13.0, 52.0), (13.01, 52.0), (13.01, 52.01)
LINES = [[A, B], [B, (13.012, 52.005), C], [C, A]]
COLUMNS = {
    "id": ["007", "7", "x'; --"],
    "from_node": [1, 2, 3],
    "to_node": [2, 3, 1],
    "oneway": ["yes", "no", "-1"],
    "name": ["Große Straße", None, "Rue de l'Été"],
    "highway": ["primary", "residential", "tertiary"],
    "maxspeed": ["70", None, "20 mph"],
}
ROWS = [(line, {name: values[row] for name, values in COLUMNS.items()}) for row, line in enumerate(LINES)]


def shapes(crs="EPSG:4326"):
    project = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    return shapely.transform([shapely.LineString(line) for line in LINES], project, interleaved=False)


def write_gdal(path, crs="EPSG:4326", wkb=None, kind="LineString", **options):
    table = pa.table({**COLUMNS, "geometry": wkb or shapely.to_wkb(shapes(crs)).tolist()})
    pyogrio.write_arrow(table, path, geometry_name="geometry", geometry_type=kind, crs=crs, **options)
    return path


def zipped(path, files, folder=""):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in files:
            archive.write(file, folder + file.name)
    return path


@pytest.fixture
def assert_same(load_rows):
    def check(network):
        expected = load_rows(ROWS)
        assert_frame_equal(network.segments.drop("geometry"), expected.segments.drop("geometry"))
        for key, line in expected.lines.items():
            np.testing.assert_allclose(network.lines[key], line, rtol=0, atol=1e-7)

    return check


def test_values(load_rows):
    network = load_rows(ROWS)
    schema = TABLES["road_segments"].arrow_schema
    assert network.segments.schema == pl.DataFrame(schema.empty_table()).schema
    assert network.arcs == {"007": ("1", "2"), "7:fwd": ("2", "3"), "7:rev": ("3", "2"), "x'; --": ("1", "3")}
    assert network.lines == {"007": [A, B], "7:fwd": LINES[1], "7:rev": LINES[1][::-1], "x'; --": [A, C]}
    assert network.column("speed_limit_kmh") == {"007": 70, "7:fwd": 30, "7:rev": 30, "x'; --": 32.18688}
    assert network.column("length_m")["007"] == pytest.approx(686.78, abs=0.01)  # a degree is 68,678 m at 52 N
    assert network.column("name")["007"] == "Große Straße"
    assert "poorly connected: only 50%" in network.warnings  # nothing leads back to node 1


@pytest.mark.parametrize("name", ["r.gpkg", "r.shp", "r.fgb", "r.geojson"])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:25833"])
def test_gdal_formats_in_any_crs(tmp_path, load, assert_same, name, crs):
    assert_same(load(write_gdal(tmp_path / name, crs)))


@pytest.mark.parametrize("name", ["r.gpkg", "r.shp"])
def test_odd_folder_names(tmp_path, load, assert_same, name):
    (tmp_path / "plain").mkdir()
    write_gdal(tmp_path / "plain" / name)
    assert_same(load((tmp_path / "plain").rename(tmp_path / "it's new! [1]; #2?") / name))


def test_zipped_shapefile_beside_a_layer_of_points(tmp_path, load, assert_same):
    roads = write_gdal(tmp_path / "edges.shp")
    points = write_gdal(tmp_path / "nodes.shp", wkb=[shapely.Point(A).wkb] * 3, kind="Point")
    assert {file.suffix for file in network_files(roads)} == {".shp", ".shx", ".dbf", ".prj", ".cpg"}
    assert_same(load(zipped(tmp_path / "r.zip", network_files(roads) + network_files(points), "export/")))


def test_several_layers_need_a_choice(tmp_path, load, assert_same):
    for layer in ("rivers", "roads"):
        package = write_gdal(tmp_path / "r.gpkg", layer=layer)
        write_gdal(tmp_path / f"{layer}.fgb")
    for path in (package, zipped(tmp_path / "r.zip", tmp_path.glob("*.fgb"))):
        with pytest.raises(InputError, match=r"several.*network\.layer"):
            load(path)
        assert_same(load(path, layer="roads"))


def test_shapefile_without_its_sidecars(tmp_path, load, assert_same):
    path = write_gdal(tmp_path / "r.shp", "EPSG:25833")
    path.with_suffix(".prj").unlink()
    with pytest.raises(InputError, match=r"not longitude and latitude.*network\.crs"):
        load(path)
    assert_same(load(path, crs="EPSG:25833"))
    path.with_suffix(".dbf").unlink()
    with pytest.raises(InputError, match=r"r\.dbf is missing"):
        load(path)


def test_shapefile_in_an_undeclared_code_page(tmp_path, load, assert_same):
    path = write_gdal(tmp_path / "r.shp", encoding="cp1252")
    path.with_suffix(".cpg").unlink()
    assert_same(load(path))
    assert_same(load(path, encoding="cp1252"))


def test_arcs_become_lines(tmp_path, load):
    wkb = shapely.to_wkb(shapes()).tolist()
    wkb[1] = struct.pack("<BII6d", 1, 8, 3, *np.ravel(LINES[1]))
    line = load(write_gdal(tmp_path / "r.gpkg", wkb=wkb, kind="Unknown")).lines["7:fwd"]
    assert (line[0], line[-1]) == (B, C)
    assert len(line) > 3


@pytest.mark.parametrize("crs", [None, "EPSG:25833"])
def test_geoparquet(tmp_path, load, assert_same, crs):
    about = {"encoding": "WKB"} | ({"crs": pyproj.CRS(crs).to_json_dict()} if crs else {})
    geo = json.dumps({"version": "1.0.0", "primary_column": "way", "columns": {"way": about}})
    columns = COLUMNS | {"from_node": [1.0, 2.0, 3.0], "way": shapely.to_wkb(shapes(crs or "EPSG:4326")).tolist()}
    pq.write_table(pa.table(columns, metadata={"geo": geo}), tmp_path / "r.parquet")
    assert_same(load(tmp_path / "r.parquet"))


def test_own_segments_read_back_unchanged(tmp_path, load, load_rows):
    segments = load_rows([ROWS[0], ROWS[2]]).segments
    segments.write_parquet(tmp_path / "r.parquet")
    assert_frame_equal(load(tmp_path / "r.parquet").segments, segments)


@pytest.mark.parametrize(("separator", "encoding"), [(",", "utf-8-sig"), (";", "cp1252"), ("\t", "utf-16")])
def test_csv_with_a_title(tmp_path, load, assert_same, separator, encoding):
    table = pl.DataFrame({**COLUMNS, "WKT": shapely.to_wkt(shapes()).tolist()}).write_csv(separator=separator)
    (tmp_path / "r.csv").write_text(f"Roads, exported today\n\n{table}\n", encoding=encoding)
    assert_same(load(tmp_path / "r.csv"))


def test_one_stray_byte_garbles_no_other_name(tmp_path, load):
    rows = 'id,name,maxspeed,wkt\na,Große,5.5E+01,"LINESTRING (0 0, 0 0.01)"\n'.encode()
    (tmp_path / "r.csv").write_bytes(rows + 'b,Été,30,"LINESTRING (0 0, 0.01 0)"\n'.encode("cp1252"))
    network = load(tmp_path / "r.csv", directed=True)
    assert network.column("name") == {"a": "Große", "b": "Été"}
    assert network.column("speed_limit_kmh") == {"a": 55, "b": 30}
    assert "network.encoding" in network.warnings


def test_postgis_dump(tmp_path, load, assert_same):
    ewkb = shapely.to_wkb(shapely.set_srid(shapes("EPSG:25833"), 25833), hex=True, include_srid=True)
    pl.DataFrame({**COLUMNS, "the_geom": ewkb.tolist()}).write_csv(tmp_path / "r.csv")
    assert_same(load(tmp_path / "r.csv"))


def test_geojson_packed_by_line_or_in_utf16(tmp_path, write_geojson, load, assert_same):
    text = write_geojson(tmp_path / "r.json", ROWS).read_text(encoding="utf-8")
    (tmp_path / "a.geojson.gz").write_bytes(gzip.compress(text.encode()))
    (tmp_path / "b.geojson").write_text(text, encoding="utf-16")
    (tmp_path / "c.geojsonl").write_text("\n".join(map(json.dumps, json.loads(text)["features"])))
    for name in ("a.geojson.gz", "b.geojson", "c.geojsonl"):
        assert_same(load(tmp_path / name))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("r.geojson", b"", "empty"),
        ("r.geojson", b'{"type": "FeatureCollection", "features": [{', "not valid JSON"),
        ("r.geojson", b'{"type": "FeatureCollection", "features": []}', "no lines"),
        ("r.json", b'{"type": "Topology"}', "not a GeoJSON FeatureCollection"),
        ("r.zip", b"PK but no more", "cannot be unpacked"),
        ("r.osm.gz", gzip.compress(b"<osm>" * 100)[:-9], "cannot be unpacked"),
        ("r.osm", b"<osm version='0.6'><node", "OpenStreetMap"),
        ("r.osm.pbf", b"<html>Not found</html>", "OpenStreetMap"),
        ("r.parquet", b"PAR1", "Parquet"),
        ("r.gpkg", b"SQLite format 3\0 and no more", "GeoPackage"),
        ("r.csv", b"vehicle,lon,lat\n1,2,3\n", "geometry_column"),
        ("r.vrt", b"<OGRVRTDataSource/>", "cannot be read from a '.vrt' file"),
        ("r.gpkg", b"<OGRVRTDataSource/>", "content is not a GeoPackage"),
    ],
)
def test_unusable_files_are_named(tmp_path, load, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message) as refusal:
        load(tmp_path / name)
    assert refusal.value.file == str(tmp_path / name)


def test_names_that_look_the_same_are_the_same(load_rows):
    names = ["Bärweg", "Ba\u0308rweg", " Bärweg\0\0"]
    found = load_rows([([(13 + n / 100, 52), (13.01 + n / 100, 52)], {"name": name}) for n, name in enumerate(names)])
    assert set(found.column("name").values()) == {"Bärweg"}


def test_a_spreadsheet_error_is_not_a_node(tmp_path, load):
    rows = ['a,1,2,"LINESTRING (13 52, 13.01 52)"', 'b,#REF!,3,"LINESTRING (13.01 52, 13.02 52)"']
    (tmp_path / "roads.csv").write_text("\n".join(["id,source,target,wkt", *rows]))
    assert load(tmp_path / "roads.csv", directed=True).arcs == {"a": ("1", "2"), "b": ("2", "3")}


def test_a_header_alone_is_named_as_such(tmp_path, load):
    (tmp_path / "roads.csv").write_text("id,geometry\n")
    with pytest.raises(InputError, match="it has no rows"):
        load(tmp_path / "roads.csv")


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        network_files(tmp_path / "r.shp")


def test_limits(tmp_path, load, load_rows):
    (tmp_path / "big.geojson").write_bytes(b" " * 1_100_000)
    with (tmp_path / "big.geojson").open("rb") as plain, gzip.open(tmp_path / "big.geojson.gz", "wb") as packed:
        shutil.copyfileobj(plain, packed)
    zipped(tmp_path / "big.zip", [tmp_path / "big.geojson"])
    for name in ("big.geojson", "big.geojson.gz", "big.zip"):
        with pytest.raises(InputError, match=r"network\.max_unpacked_mb"):
            load(tmp_path / name, max_unpacked_mb=1)
    assert len(load_rows(ROWS, max_segments=4).ids) == 4
    with pytest.raises(InputError, match=r"network\.max_segments"):
        load_rows(ROWS, max_segments=3)


@pytest.mark.parametrize(
    ("name", "n_segments"),
    [
        ("san-francisco/sf_streets.zip", 35_185 - 4),  # two rows have no length, and a two-way one is a path
        ("adlershof/network.geojson", 310),
        ("austin/austin.osm.gz", 713),
        ("osm/Helsinki.osm.pbf", 1438),
        ("osm/baltimore.osm.pbf", 12_049),
        ("osm/monaco.osm.gz", 1021),
    ],
)
def test_real_networks(shared_data, load, name, n_segments):
    network = load(shared_data / name)
    assert len(network.ids) == pytest.approx(n_segments, rel=0.02 if "osm" in name else 0)
    assert "Connected: 9" in network.notes
    assert network.segments["length_m"].min() > 0
    assert network.segments["speed_limit_kmh"].is_between(5, 130).all(ignore_nulls=False)
