"""A stored record goes only for a reason that can be named."""

import time
from datetime import timedelta
from shutil import rmtree

import polars as pl
import pytest

from stc_pipeline.engine.runner import run_step
from stc_pipeline.project import open_project
from stc_pipeline.retention.replacing import not_replaced
from stc_pipeline.tables.registry import open_pipeline
from tests.fleets import high_street, init, project_of, straight, traffic, write_roads, write_traces
from tests.projects import MONDAY, TUESDAY, build, configure, identities, stale, status, stc

ROADS = high_street([0, 400, 800], junctions=[])


def rows(**minutes_by_vehicle):
    """Each vehicle is somewhere else at each minute."""
    found = [
        (name, 60_000_000 * at, at + ord(name) / 1000) for name, minutes in minutes_by_vehicle.items() for at in minutes
    ]
    return pl.DataFrame(
        found, {"vehicle_id": pl.String, "time_us": pl.Int64, "lon": pl.Float64}, orient="row"
    ).with_columns(lat=0.0)


def kept(stored, given, is_same_clock=True):
    stored = stored.with_columns(recorded_at=pl.from_epoch("time_us", "us")).drop("time_us")
    found = not_replaced(stored, given, 10**12, is_same_clock).sort("recorded_at")
    return {name: (part["recorded_at"].dt.epoch("s") // 60).to_list() for (name,), part in found.group_by("vehicle_id")}


def test_one_late_tracker_takes_nothing_from_the_others():
    assert kept(rows(a=range(60)), rows(a=range(60, 120), b=range(120))) == {"a": list(range(60))}


def test_a_backlog_does_not_cover_the_rows_that_came_before_it():
    assert kept(rows(a=range(60, 65)), rows(a=[*range(60), *range(65, 90)])) == {"a": list(range(60, 65))}


def test_one_late_fix_does_not_cover_the_fix_that_overtook_it():
    assert kept(rows(a=[56, 57, 59]), rows(a=[58, *range(60, 90)])) == {"a": [56, 57, 59]}


def test_rows_that_were_taken_out_of_an_edited_file_go():
    assert kept(rows(a=range(60), b=range(60)), rows(a=[*range(10), *range(50, 60)], b=range(60))) == {}


def test_other_rows_at_the_same_time_replace_a_vehicles_own_alone():
    resampled = rows(a=range(21)).with_columns(pl.col("time_us") + 7_000_000, lon=-pl.col("lon"))
    assert kept(rows(a=range(1, 23), b=[5]), resampled) == {"a": [21, 22], "b": [5]}


def test_corrected_ids_or_times_leave_no_twins():
    stored = rows(a=range(60))
    assert kept(stored, stored.with_columns(vehicle_id=pl.lit("007"))) == {}
    assert kept(stored, stored.with_columns(pl.col("time_us") + 7_200_000_000)) == {}


def test_parked_vehicles_are_no_sign_of_a_correction():
    parked = rows(p=[30], q=[30], r=[30]).with_columns(lon=-1.0)
    later = pl.concat([rows(a=range(60, 120)), parked.with_columns(pl.col("time_us") + 3_600_000_000)])
    neighbour = parked[:1].with_columns(vehicle_id=pl.lit("s"))
    found = kept(pl.concat([rows(a=range(60)), parked]), pl.concat([later, neighbour]))
    assert found == {"a": list(range(60)), "p": [30], "q": [30], "r": [30]}


def test_versions_by_different_clocks_that_share_nothing_replace_nothing():
    assert kept(rows(a=range(3)), rows(a=range(3)).with_columns(lat=1.0), is_same_clock=False) == {"a": [0, 1, 2]}


def count(root, table="raw_traces"):
    store = open_project(root).store
    return sum(store.read_record(table, day).rows for day in store.days(table))


@pytest.fixture
def young(tmp_path):
    """Yesterday's records are stored from traces/fleet.csv."""
    records = traffic(straight(800), 15, n=6)
    days_later = int(time.time()) // 86_400 - 1 - records["recorded_at"].dt.epoch("d")[0]
    write_roads(tmp_path, ROADS)
    write_traces(tmp_path, records.with_columns(pl.col("recorded_at") + timedelta(days_later)))
    assert init(tmp_path, interval_s=3600).code == 0
    build(tmp_path, up_to="raw_traces")
    return tmp_path


@pytest.mark.parametrize("text", ["", "vehicle_id,recorded_at,lon,lat\n"])
def test_an_empty_file_says_nothing(young, text):
    before = count(young)
    (young / "traces" / "fleet.csv").write_text(text)
    build(young, up_to="raw_traces")
    assert count(young) == before > 0


def test_an_unreadable_file_has_not_gone_though_the_cache_has(young):
    before = count(young)
    (young / "traces" / "fleet.csv").write_text("<html><body>Service unavailable</body></html>")
    rmtree(open_project(young).store.cache)
    build(young, up_to="raw_traces")
    assert count(young) == before > 0


@pytest.mark.parametrize("is_folder_there", [True, False])
def test_a_young_days_file_takes_its_records_only_from_a_folder_that_is_plainly_there(young, is_folder_there):
    (young / "traces" / "fleet.csv").unlink()
    (young / "traces" / ".gitkeep").touch()
    if is_folder_there:
        (young / "traces" / "README.txt").write_text("Exports land here.")
    build(young, up_to="raw_traces")
    assert (count(young) == 0) == is_folder_there


@pytest.mark.parametrize("entry", ["share", "share/*.csv", "share/2024/*/fleet.csv", "share/fleet.csv"])
def test_a_missing_folder_stops_the_run_though_other_files_are_there(young, entry):
    configure(young, traces={"paths": ["traces", entry]})
    before, result = identities(young), stc("run", "--project", young)
    assert (result.code, f"the folder of {entry} is missing" in result.err, identities(young)) == (1, True, before)


def test_passes_alone_do_not_make_a_restored_day_one_to_build_again(tmp_path):
    project_of(tmp_path, ROADS, traffic(straight(800), 15, n=6), up_to="completed_speeds")
    for folder in ("traces", "data/raw_traces", "data/rejected_records", "data/matched_points"):
        rmtree(tmp_path / folder)
    assert ("raw_traces", MONDAY) not in stale(tmp_path)


def test_a_day_with_speeds_and_no_records_is_built_again_only_on_purpose(tmp_path):
    records = traffic(straight(800), 15, n=6)
    project_of(tmp_path, ROADS, records, models=True)
    assert stc("forget", "--project", tmp_path, "--before", TUESDAY).code == 0
    (tmp_path / "data" / "forgotten-before.txt").unlink()
    write_traces(tmp_path, records[:3])
    assert ([day for _, day in stale(tmp_path) if day], status(tmp_path)[MONDAY]["state"]) == ([], "forgotten")

    pipeline = open_pipeline(open_project(tmp_path))
    run_step(pipeline, pipeline.step_of["raw_traces"], MONDAY, from_files=True)
    build(tmp_path, up_to="matched_points")
    assert count(tmp_path, "matched_points") == 3


@pytest.mark.parametrize("timezones", [["America/Anchorage"], ["Pacific/Kiritimati", "America/Anchorage", "UTC"]])
def test_after_a_new_time_zone_every_retained_record_reaches_its_day(tmp_path, timezones):
    """The drives are from 08:00 to 10:00 UTC, and the last ones end after 10:00."""
    records = pl.concat(traffic(straight(800), 15, n=8, day=day) for day in (0, 1))
    records = records.with_columns(pl.col("recorded_at") + timedelta(hours=1) * (-1 if len(timezones) == 1 else 1))
    write_roads(tmp_path, ROADS)
    write_traces(tmp_path, records)
    assert init(tmp_path, interval_s=3600).code == 0
    build(tmp_path, up_to="raw_traces")
    rmtree(tmp_path / "traces")
    for timezone in timezones:
        configure(tmp_path, timezone=timezone)
        build(tmp_path, up_to="matched_points")
        assert count(tmp_path) == count(tmp_path, "matched_points") == len(records)
        store = open_project(tmp_path).store
        for day in store.days("raw_traces"):
            assert set(store.read("raw_traces", day)["recorded_at"].dt.convert_time_zone(timezone).dt.date()) <= {day}
    assert len(store.days("raw_traces")) == 3
