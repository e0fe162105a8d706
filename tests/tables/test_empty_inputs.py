"""Every table builds, with its usual columns, whichever of its inputs or groups is empty."""

import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from stc_pipeline.core.errors import InputError
from stc_pipeline.project import open_project
from stc_pipeline.tables.registry import open_pipeline
from tests.fleets import feature, high_street, init, straight, traffic, write_roads, write_traces
from tests.projects import build, configure, stale, tables
from tests.scenes import lonlat
from tests.tables.test_fleets import static_feed

NUMBER, ROW = pl.col("vehicle_id").str.tail(3).cast(int), pl.int_range(pl.len()).over("vehicle_id")
# Each leaves something empty on its day.
DAYS = {
    "ordinary": lambda rows: rows,
    "all chosen": lambda rows: rows.with_columns(occupied=1),
    "none chosen": lambda rows: rows.with_columns(occupied=0),
    "no step chosen": lambda rows: rows.with_columns(occupied=ROW % 2),
    "no value": lambda rows: rows.with_columns(occupied=None, trip_id=None, speed_kmh=None),
    "one record": lambda rows: rows.head(1),
    "no steps": lambda rows: rows.filter(ROW == 1),
    "all filtered": lambda rows: rows.with_columns(status=pl.lit("depot")),
    "all rejected": lambda rows: rows.with_columns(lat=None),
    "off the map": lambda rows: rows.with_columns(pl.col("lat") + 0.02),
    "parked": lambda rows: rows.with_columns(pl.col("lon", "lat").first(), speed_kmh=0.0),
}
MAPS = {"street": high_street(range(0, 1001, 200)), "one segment": [feature([(0, 0), (1000, 0)], oneway="yes")]}
OPTIONS = {
    "where": {"measure": {"where": "occupied = 1"}},
    "buses": {"traces": {"gtfs": "gtfs.zip"}},
    "corridor": {"corridors": {"High": lonlat([(50, 0), (950, 0)]).tolist()}},
    "published": {"method": "stc"},
}


def records(day):
    rows = traffic(straight(1000), 20, n=6, day=day, sensors=True)
    return rows.with_columns(occupied=NUMBER % 2, status=pl.lit("on"), trip_id="t" + pl.col("vehicle_id").str.tail(3))


def project(root, days, roads, options):
    write_roads(root, MAPS[roads])
    write_traces(root, records(0))
    static_feed(root / "gtfs.zip", [300, 700], 6)
    kept = ('traces.keep_columns=["occupied"]', "traces.where=status <> 'depot'")
    assert init(root, *kept, interval_s=3600).code == 0
    columns = pl.read_csv(file := root / "traces" / "fleet.csv").columns
    rows = [records(0).clear(), *(DAYS[kind](records(day)) for day, kind in enumerate(days))]
    pl.concat(rows, how="vertical_relaxed").select(columns).write_csv(file)
    for option in options:
        configure(root, **OPTIONS[option])
    build(root)
    return root


def columns(root):
    return {(name.partition("/")[0], tuple(rows.schema.items())) for name, rows in tables(root).items()}


@pytest.fixture(scope="module")
def usual_columns(tmp_path_factory):
    return columns(project(tmp_path_factory.mktemp("usual"), ["ordinary"], "street", OPTIONS))


@pytest.mark.slow
@settings(max_examples=6)
@example(days=[], roads="street", options={"where", "corridor"})
@example(days=["none chosen", "all chosen"], roads="street", options={"where", "buses", "corridor"})
@given(
    days=st.lists(st.sampled_from(list(DAYS)), min_size=1, max_size=2),
    roads=st.sampled_from(list(MAPS)),
    options=st.sets(st.sampled_from(list(OPTIONS))),
)
def test_every_table_builds(tmp_path_factory, usual_columns, days, roads, options):
    root = project(tmp_path_factory.mktemp("empty"), days, roads, sorted(options))
    pipeline = open_pipeline(open_project(root))
    built = pipeline.store.days("raw_traces")
    assert len(built) >= len([kind for kind in days if kind not in ("all filtered", "all rejected")])
    for table, step in pipeline.step_of.items():
        if table.startswith("live_"):  # ticks write these
            continue
        assert all(pipeline.store.read_record(table, day) for day in (built if step.is_daily else [None])), table
    assert not stale(root)
    assert columns(root) <= usual_columns


def test_days_that_are_not_built_yet_do_not_pass_for_no_days(unbuilt_town):
    with pytest.raises(InputError, match="of which no day has been built"):
        build(unbuilt_town, days=[])
