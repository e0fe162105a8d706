"""`stc publish`, read back as colleagues would: with DuckDB, Polars and GeoPandas alone."""

import json
import tarfile
from pathlib import Path
from shutil import copytree

import duckdb
import polars as pl
import pyarrow.parquet as pq
import pytest
import yaml

from stc_pipeline.publish.handover import folder
from tests.projects import stc
from tests.sql.handmade import MONDAY, TUESDAY, City

KEPT = 'keep_columns = ["driver"]\n'
ODD = "It's {{ 6 * 7 }}: a #1 road"
FEW = ("--tables", "road_segments,completed_speeds")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """On Monday three cabs drive High Street one way at 36 km/h, and a lone cab the other way at 7.2."""
    city = City(tmp_path_factory.mktemp("handover") / "city", days=(MONDAY, TUESDAY), interval_s=3600)
    city.configure(KEPT)
    for day in city.days:
        city.speeds("bc", "12:00", [20], day=day)
        city.drive("secret0", "bc", "12:05", 90, day, 500)
    for cab in ("secret1", "secret2", "secret3"):
        city.drive(cab, "ab", "08:05", 100)
    city.drive("secret4", "ba", "09:05", 500)
    city.speeds("ba", "09:00", [7.2], vehicles=1)
    city.model("tracks.sql", "select vehicle_id || '!' as who from {{ ref('traversals') }}")
    city.model("echo.sql", "select who from {{ ref('tracks') }}")
    city.model("drivers.sql", "select 'secret5' as driver")
    city.model("drivers.yml", "personal: true")
    city.model("passes.sql", "select segment_id, count(*) as n from {{ ref('traversals') }} group by all")
    city.model("passes.yml", "daily: true")
    city.model("streets.sql", f"-- {ODD}\nselect distinct name from {{{{ ref('road_segments') }}}}")
    city.build()
    return city


@pytest.fixture
def root(built, tmp_path):
    return copytree(built.root, tmp_path / "project")


def publish(root, out, *options):
    result = stc("publish", out, "--project", root, *options)
    assert result.code == 0, result.err
    return result


def files(out):
    return {str(file.relative_to(out)): file.stat().st_ino for file in out.rglob("*") if file.is_file()}


def test_a_folder_has_the_results_and_nothing_personal(built, tmp_path):
    import geopandas

    result = publish(built.root, out := tmp_path / "out")
    tables = {path.name for path in out.glob("*/")}
    assert {"road_segments", "completed_speeds", "typical_speeds", "jams", "passes", "streets"} <= tables
    assert not {"traversals", "raw_traces", "tracks", "drivers", "echo", "stg_days"} & tables
    assert "left out tracks, echo: it is personal, by way of traversals.vehicle_id" in result.err
    for file in out.rglob("*.parquet"):
        assert "secret" not in str(pq.read_table(file).to_pydict())
        assert set(pq.read_metadata(file).metadata or {}) <= {b"geo", b"ARROW:schema"}
    slowest = pl.read_parquet(out / "completed_speeds").sort("speed_kmh")[0]
    assert (slowest["day"][0], slowest["interval_start"].dt.hour()[0]) == (MONDAY, 9)
    assert geopandas.read_parquet(out / "road_segments" / "data.parquet").total_bounds[0] == 13.4
    described = {
        table["name"]: table for table in yaml.safe_load((out / "sources.yml").read_text())["sources"][0]["tables"]
    }
    assert described.keys() == tables
    assert described["streets"]["description"] == ODD.replace("{{", "{{ '{' }}{")
    location = described["hourly_speeds"]["meta"]["external_location"]
    assert duckdb.connect().sql(f"select count(*), max(day) from {location}").fetchall() == [(3 * 48, TUESDAY)]


def test_a_database_stands_alone_and_is_replaced_only_if_it_is_all_ours(root, tmp_path):
    (tmp_path / "sources.yml").write_text("mine")
    options = ("--days", str(MONDAY), "--tables", "completed_speeds,calendar,streets")
    publish(root, file := tmp_path / "city.duckdb", *options)
    assert "written: 0" in publish(root, file, *options).out
    assert (tmp_path / "sources.yml").read_text() == "mine"
    assert yaml.safe_load((tmp_path / "city.sources.yml").read_text())["sources"][0]["database"] == "city"
    moved = root.rename(tmp_path / "moved")
    with duckdb.connect(file) as session:
        session.execute("set timezone = 'UTC'")
        slowest = "select arg_min(hour(local_time(interval_start)), speed_kmh), max(day) from completed_speeds"
        assert session.sql(slowest).fetchall() == [(9, MONDAY)]
        assert session.sql("select day from calendar").fetchall() == [(MONDAY,)]
        assert session.sql("select comment from duckdb_tables() where table_name = 'streets'").fetchall() == [(ODD,)]
        assert not session.sql("from duckdb_columns() where table_name = 'calendar' and comment is null").fetchall()
        session.execute("create table mine as select 1")
    before = file.read_bytes()
    assert "did not write" in stc("publish", file, "--project", moved, *FEW).err
    assert file.read_bytes() == before


def test_a_later_call_changes_only_what_it_must_and_only_its_own_files(root, tmp_path):
    publish(root, out := tmp_path / "out", "--tables", "road_segments,completed_speeds,streets,passes")
    (out / "completed_speeds" / "notes.txt").write_text("mine")
    (out / "streets" / "data.parquet").write_text("mine too")
    before = files(out)
    publish(root, out, *FEW, "--days", str(MONDAY))
    after = files(out)
    gone = {f"completed_speeds/day={TUESDAY}", f"passes/day={MONDAY}", f"passes/day={TUESDAY}"}
    assert before.keys() - after.keys() == {f"{name}/data.parquet" for name in gone}
    assert all(after[name] == before[name] for name in after if name.endswith(".parquet"))
    assert "did not write" in stc("publish", out, "--project", root, "--tables", "streets").err
    assert files(out) == after


@pytest.mark.parametrize("n_done", [0, 1, 3])
def test_an_interrupted_call_leaves_whole_files_and_the_next_finishes(root, tmp_path, monkeypatch, n_done):
    publish(root, out := tmp_path / "out", "--tables", "streets")
    put, done = folder.Folder.put, []

    def put_until_killed(*arguments):
        if len(done) == n_done:
            raise KeyboardInterrupt
        done.append(put(*arguments))

    with monkeypatch.context() as patch:
        patch.setattr(folder.Folder, "put", put_until_killed)
        assert stc("publish", out, "--project", root, *FEW).code
    assert all(len(pq.read_table(file)) for file in out.rglob("*.parquet"))
    assert json.loads((out / "stc-publish.json").read_text())["is_complete"] == (n_done == 0)
    publish(root, out, "--tables", "calendar")
    assert files(out).keys() == {"calendar/data.parquet", "sources.yml", "stc-publish.json"}


def test_no_number_rests_on_fewer_than_min_vehicles(root, tmp_path):
    publish(root, out := tmp_path / "out", "--tables", "completed_speeds,passes")
    with (root / "stc.toml").open("a") as settings:
        settings.write("[publish]\nmin_vehicles = 3\n")
    assert "fewer than 3 vehicles" in publish(root, out).err
    speeds = {"interval_speeds", "completed_speeds", "hourly_speeds", "typical_speeds", "free_flow_speeds"}
    of_the_map = {"road_segments", "segment_names", "zone_segments", "calendar", "streets"}
    assert {path.name for path in out.glob("*/")} - {"corridor_segments"} == speeds | of_the_map
    for name in speeds:
        rows = pl.read_parquet(out / name)
        assert "fleet_time_s" not in rows
        assert rows.select(pl.min_horizontal(pl.col("^.*_kmh$").min())).item() >= 20
    hours = pl.read_parquet(out / "hourly_speeds").filter(segment_id="ab", day=MONDAY, hour_of_day=8)
    assert hours["speed_kmh"].to_list() == [36]


def test_rows_that_earlier_sql_made_are_not_judged_by_todays(root, tmp_path):
    (root / "dbt_like_sql" / "tracks.sql").write_text("select 'nobody' as who from {{ ref('traversals') }}")
    (root / "dbt_like_sql" / "passes.sql").write_text("select driver from {{ ref('traversals') }}")
    for file in root.glob("data/traversals/*/*"):
        passes = pq.read_table(file, partitioning=None)
        footer = pq.read_metadata(file).metadata
        pq.write_table(passes.append_column("driver", passes["vehicle_id"]).replace_schema_metadata(footer), file)
    for table, why in (("tracks", "stale"), ("echo", "stale"), ("passes", "traversals.driver")):
        assert why in stc("publish", tmp_path / "out", "--project", root, "--tables", table).err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("out", "options", "cause"),
    [
        ("out", ("--tables", "traversals"), "it is personal"),
        ("out", ("--tables", "speeds"), "no table 'speeds'"),
        ("out", ("--days", "2020-01-01"), "none of those days"),
        ("out.csv", (), "End it in .duckdb"),
        ("data/stc.duckdb", (), "the project's own files"),
        ("stc.toml/out", FEW, "cannot be written"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(built, out, options, cause):
    result = stc("publish", built.root / out, "--project", built.root, *options)
    assert (result.code, cause in result.err) == (1, True), result.err
    assert not list(built.root.glob("out*"))


@pytest.mark.slow
@pytest.mark.parametrize("min_vehicles", [1, 2])
def test_a_store_of_the_last_release_is_published_before_any_run(tmp_path, min_vehicles):
    with tarfile.open(Path(__file__).parents[1] / "releases" / "project-0.3.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    settings = next(tmp_path.rglob("stc.toml"))
    text = settings.read_text().replace("[publish]", "")
    settings.write_text(f"{text}\n[publish]\nmin_vehicles = {min_vehicles}\n")
    result = publish(settings.parent, out := tmp_path / "out")
    n_stored = len(list(settings.parent.glob("data/completed_speeds/day=*")))
    for table in ("completed_speeds", "hourly_speeds"):
        assert (pl.read_parquet(out / table)["day"].n_unique() == n_stored) == (min_vehicles == 1)
    assert ("forgotten" in result.err) == (min_vehicles > 1)
    assert len(pl.read_parquet(out / "typical_speeds"))
