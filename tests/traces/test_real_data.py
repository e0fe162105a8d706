import polars as pl
import pytest

from stc_pipeline.cli.init import init
from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.project import open_project
from stc_pipeline.traces.cache.staging import stage


def read_all(root, settings, zone):
    staged = stage(root, settings, zone, root / "cache")
    assert staged.failures == []
    chunks = [chunk for day in staged.days for chunk in staged.read_day(day)]
    return staged, pl.concat(good for good, _ in chunks), pl.concat(bad for _, bad in chunks)


def test_austin_changes_its_unit_and_mostly_misses_the_network(shared_data, tmp_path, capsys):
    init(tmp_path, shared_data / "austin/austin.osm.gz", [str(shared_data / "austin")], timezone="America/Chicago")
    assert "most traces miss the network" in capsys.readouterr().err
    staged, accepted, _ = read_all(tmp_path, open_project(tmp_path).settings.traces, "America/Chicago")
    assert ["read as mph" in staged.warnings[0], "read as m/s" in staged.warnings[1]] == [True, True]
    bus = accepted.filter(pl.col("recorded_at").dt.year() == 2017, vehicle_id="2619")
    assert pytest.approx(bus["speed_kmh"][0]) == 17.43456 * 3.6


def test_cabs_as_published(shared_data, tmp_path):
    folder = shared_data / "san-francisco/as-published"
    settings = TraceSettings(paths=[str(folder)], vehicle_pattern=r"new_(\w+)")
    _, accepted, rejected = read_all(tmp_path, settings, "America/Los_Angeles")
    assert accepted.height + rejected.height == sum(len(file.read_text().splitlines()) for file in folder.iterdir())
    assert set(accepted["vehicle_id"]) == {"abcoij", "abjoolaw"}
    fix = accepted.filter(pl.col("recorded_at").dt.epoch("s") == 1211065890, vehicle_id="abcoij")
    assert fix.select("lon", "lat").rows() == [(-122.41466, 37.80346)]


@pytest.mark.parametrize(
    ("name", "zone", "has_speeds"),
    [
        ("san-francisco/traces/2008-05-19.csv.gz", "America/Los_Angeles", False),
        ("adlershof/traces", "Europe/Berlin", True),
    ],
)
def test_ordinary_files_need_no_settings(shared_data, tmp_path, name, zone, has_speeds):
    staged, accepted, rejected = read_all(tmp_path, TraceSettings(paths=[str(shared_data / name)]), zone)
    assert staged.warnings == []
    assert rejected.height < 0.01 * accepted.height
    assert accepted["speed_kmh"].count() == accepted["heading_deg"].count() == has_speeds * accepted.height
