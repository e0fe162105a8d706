"""The tables that users rely on, as a DuckDB client sees them."""

import json

import duckdb
import pyarrow.parquet as pq
import pytest

from stc_pipeline.store.schemas import TABLES
from tests.projects import DAYS, assert_same_tables, build, configure, partition_files, query, stc, trace_file

CONTRACT = {
    "road_segments": "segment_id from_node to_node length_m name road_class speed_limit_kmh geometry",
    "upstream_pairs": "upstream_id segment_id distance_m n_intersections",
    "raw_traces": "day vehicle_id recorded_at lon lat speed_kmh heading_deg",
    "rejected_records": "day source_file row_number reason",
    "matched_points": "day vehicle_id recorded_at segment_id offset_m error_m status",
    "traversals": "day vehicle_id segment_id entered_at left_at distance_m",
    "interval_speeds": "day segment_id interval_start speed_kmh n_records n_vehicles is_covered",
    "lag_tables": "day upstream_id segment_id window_start lag_intervals travel_time_s n_vehicles",
    "correlation_windows": "day upstream_id segment_id window_start lag_intervals correlation n_intervals",
    "completed_speeds": "day segment_id interval_start speed_kmh speed_low_kmh speed_high_kmh source",
    "predicted_speeds": "day segment_id interval_start speed_kmh",
}


@pytest.fixture
def catalog(built_town, tmp_path, monkeypatch):
    """Opened from another directory."""
    monkeypatch.chdir(tmp_path)
    with duckdb.connect(built_town / "data" / "stc.duckdb", read_only=True) as connection:
        yield connection


def value(catalog, sql):
    return catalog.sql(sql).fetchall()[0][0]


@pytest.mark.parametrize("table", CONTRACT)
def test_a_table_has_its_columns_and_rows(catalog, table):
    types = {name: kind for name, kind, *_ in catalog.sql(f"describe {table}").fetchall()}
    for column in CONTRACT[table].split():
        assert column in types
        if column.endswith(("_id", "_node")):
            assert types[column] == "VARCHAR"
        if column.endswith(("_at", "_start")):
            assert types[column] == "TIMESTAMP WITH TIME ZONE"
    assert value(catalog, f"select count(*) from {table}") > 0
    if TABLES[table].is_daily:
        days = catalog.sql(f"select distinct day from {table} where day is not null order by day").fetchall()
        assert days == [(day,) for day in DAYS]


def test_the_catalog_is_a_view_of_every_folder_and_nothing_else(catalog, built_town):
    listed = catalog.sql("select table_name, table_type from information_schema.tables").fetchall()
    folders = {name.partition("/")[0] for name in partition_files(built_town)}
    # The live tables can be queried before the first tick, and are then empty.
    assert set(listed) == {(name, "VIEW") for name in folders | {"live_speeds", "live_events", "live_closures"}}


def test_rows_read_are_accepted_or_rejected(catalog, built_town):
    read = sum(len(trace_file(built_town, day).read_text().splitlines()) - 1 for day in DAYS)
    accepted, rejected = (value(catalog, f"select count(*) from {t}") for t in ("raw_traces", "rejected_records"))
    assert read == accepted + rejected
    assert value(catalog, "select count(*) from rejected_records where day is null") > 0


def test_matched_points_has_a_row_for_each_record(catalog):
    keys = "select day, vehicle_id, recorded_at from {} order by all"
    assert catalog.sql(keys.format("matched_points")).fetchall() == catalog.sql(keys.format("raw_traces")).fetchall()


@pytest.mark.parametrize("table", ["completed_speeds", "predicted_speeds"])
def test_every_segment_has_one_speed_in_every_interval(catalog, table):
    cells = value(catalog, "select count(*) from road_segments") * len(DAYS) * 96
    counts = "count(*), count(distinct (segment_id, interval_start)), count_if(speed_kmh between 0 and 200)"
    assert catalog.sql(f"select {counts} from {table}").fetchall() == [(cells, cells, cells)]


def test_a_speed_is_measured_exactly_where_its_cell_is_covered(catalog):
    cells = "select segment_id, interval_start from {} order by all"
    measured = catalog.sql(cells.format("completed_speeds where source = 'measured'")).fetchall()
    assert measured == catalog.sql(cells.format("interval_speeds where is_covered")).fetchall() != []


def test_day_is_the_local_date(built_town):
    assert query(built_town, "select count_if(day != recorded_at::date) as n from raw_traces") == [{"n": 0}]


def test_road_segments_is_geoparquet(built_town):
    geo = json.loads(pq.read_metadata(partition_files(built_town)["road_segments"]).metadata[b"geo"])
    assert geo["columns"][geo["primary_column"]]["encoding"] == "WKB"


@pytest.mark.slow
@pytest.mark.parametrize("execution", [{"threads": 1, "chunk_rows": 700}, {"threads": 3, "chunk_rows": 1500}])
def test_threads_and_chunk_size_change_nothing(built_town, unbuilt_town, execution):
    configure(unbuilt_town, execution=execution)
    build(unbuilt_town)
    assert_same_tables(unbuilt_town, built_town)


def test_every_view_and_column_has_a_comment(catalog):
    for listing in ("duckdb_views()", "duckdb_columns()"):
        comments = [text for (text,) in catalog.sql(f"select comment from {listing} where not internal").fetchall()]
        assert comments and all(text and "does not describe" not in text for text in comments)


def test_local_time_gives_the_projects_clock_in_a_client_of_another_zone(catalog):
    catalog.execute("set timezone = 'Asia/Tokyo'")
    assert value(catalog, "select bool_and(hour(local_time(hour_start)) = hour_of_day) from hourly_speeds")


def test_a_copy_of_the_catalog_refuses_to_read_the_original(town):
    with duckdb.connect(town / "data" / "stc.duckdb") as copy, pytest.raises(duckdb.Error, match="stc publish"):
        value(copy, "select count(*) from completed_speeds")


def test_sql_without_a_query_names_the_tables_to_start_with(built_town):
    assert "typical_speeds" in stc("sql", "--project", built_town).out
