"""What cannot be rebuilt is added to, corrected or carried onto a new map, and never lost by the way."""

import polars as pl
import pytest
from pytest import approx

from stc_pipeline.core.errors import InputError
from stc_pipeline.project import open_project
from tests.archives import Archive, damage_within
from tests.fleets import high_street, project_of, straight, traffic, write_roads, write_traces
from tests.projects import MONDAY, TUESDAY, build, configure, query, run, status, stc


@pytest.fixture(scope="module")
def built_archive(tmp_path_factory):
    found = Archive(tmp_path_factory.mktemp("archive"))
    build(found.root, models=False)
    return found


@pytest.fixture
def archive(built_archive, tmp_path):
    return built_archive.copied_to(tmp_path / "archive")


def n_records(archive, day=MONDAY):
    return archive.store.read_record("raw_traces", day).rows


def test_a_corrected_export_replaces_its_rows_and_a_late_file_adds_its_own(archive):
    before = n_records(archive)
    archive.correct(sorted(archive.files).index("export3.csv"))
    build(archive.root, up_to="raw_traces")
    assert n_records(archive) == before - 1
    archive.delete(sorted(archive.files).index("export3.csv"))
    archive.add(0)
    build(archive.root, up_to="raw_traces")
    assert n_records(archive) == 2 * before - 1


@pytest.mark.slow
def test_a_setting_that_cannot_be_applied_is_reported_until_the_records_are_given_up(archive):
    (archive.root / "traces" / "export3.csv").unlink()
    configure(archive.root, traces={"speed_unit": "mph"})
    build(archive.root)
    assert "traces.speed_unit" in run(archive.root).err
    assert (status(archive.root)[MONDAY]["state"], n_records(archive) > 0) == ("outdated", True)
    run(archive.root, "--from", MONDAY, "--to", MONDAY, "--from-files")
    assert n_records(archive) == 0


def test_damage_within_a_file_is_named_and_then_mended(archive):
    damage_within(file := archive.store.path("matched_points", TUESDAY))
    result = stc("sql", "--project", archive.root, "select max(offset_m) from matched_points")
    assert (result.code, str(file) in result.err, "damaged" in result.err) == (1, True, True)
    build(archive.root, models=False)
    assert len(archive.store.read("matched_points", TUESDAY)) == n_records(archive, TUESDAY)


def test_a_damaged_last_copy_stops_its_day_and_is_left_for_a_backup(archive):
    (archive.root / "traces" / "export3.csv").unlink()
    damage_within(file := archive.store.path("raw_traces", MONDAY))
    damaged = file.read_bytes()
    with pytest.raises(InputError, match="backup"):
        build(archive.root, models=False)
    assert file.read_bytes() == damaged


def test_the_store_itself_refuses_to_shrink_or_delete_a_last_copy(archive):
    store, before = archive.store, n_records(archive)
    store.mark_retained(MONDAY)
    with pytest.raises(InputError, match="would be lost"), store.writer("raw_traces", MONDAY, {}):
        pass
    with pytest.raises(InputError, match="would be lost"):
        store.remove("raw_traces", MONDAY)
    assert n_records(archive) == before


def test_a_date_in_the_future_is_rejected_and_makes_no_day(archive):
    rows = archive.files["export3.csv"]
    wrong = rows[:1].with_columns(pl.col("recorded_at").dt.offset_by("70y"))
    write_traces(archive.root, pl.concat([rows, wrong]), "export3.csv")
    build(archive.root, up_to="raw_traces")
    assert query(archive.root, "select reason from rejected_records") == [{"reason": "future_time"}]
    assert max(day for day in status(archive.root) if day).year == 2024


@pytest.mark.slow
def test_a_forgotten_day_reaches_a_new_map_by_shape(tmp_path):
    records = traffic(straight(1600), 10, n=40, kmh=20)
    project_of(tmp_path, high_street([0, 400, 800, 1200, 1600], []), records, models=True)
    assert stc("forget", "--project", tmp_path, "--before", TUESDAY).code == 0
    # The ids stay and the roads move: the first block is gone, and the last is new.
    write_roads(tmp_path, high_street([400, 600, 1200, 1600, 2400], []))
    assert "25.0% of its length" in build(tmp_path)

    rows = query(tmp_path, "select segment_id, median(speed_kmh) as kmh from completed_speeds group by all order by 1")
    assert [row["kmh"] for row in rows] == approx([20, 20, 20, 50], rel=0.1)
    evidence = open_project(tmp_path).store.read("probe_evidence", MONDAY)
    assert evidence.filter(segment_id="h01")["pass_distance_m"].sum() == approx(40 * 600, rel=0.02)
    configure(tmp_path, interval_s=900)
    build(tmp_path)
    for command in (["report"], ["export", "csv"]):
        result = stc(*command, "--project", tmp_path, "--day", MONDAY, "--out", tmp_path / "out")
        assert result.code == 0, result.err
