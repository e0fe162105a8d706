"""Buses with their static feeds, by the GTFS reference."""

import zipfile
from datetime import date

import numpy as np
import polars as pl
import pytest
import shapely

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.network.read import read_network
from stc_pipeline.traces.formats.gtfs_static import read_timetable, valid_span
from tests.fleets import estimated, high_street, init, project_of, speeds, straight, traffic, write_traces
from tests.projects import build, query, stale
from tests.scenes import drive, lonlat

STREET = high_street(range(0, 2001, 200))
STOPS = {"A": (300, 0), "B": (700, 0), "C": (1100, 0), "D": (1700, 0)}
TRIPS = {f"tcab{n:03}": "10" for n in range(24)}


def tables(trips=TRIPS, kinds=(), span=("20240401", "20240831"), shapes=None):
    """B is not timed."""
    clocks = {"A": "08:00:00", "B": "", "C": "08:02:00", "D": "08:03:00"}
    points = (shapes or {}).items()
    return {
        "routes": ["route_id,route_type", *(f"{r},{dict(kinds).get(r, 3)}" for r in dict.fromkeys(trips.values()))],
        "trips": ["trip_id,route_id,shape_id", *(f"{trip},{route},{route}" for trip, route in trips.items())],
        "calendar": ["service_id,start_date,end_date", "all,{},{}".format(*span)],
        "stops": [
            "stop_id,stop_name,stop_lon,stop_lat",
            *("{0},Stop {0},{1},{2}".format(s, *lonlat([at])[0]) for s, at in STOPS.items()),
        ],
        "stop_times": [
            "trip_id,stop_id,stop_sequence,arrival_time,departure_time",
            *(f"{t},{s},{n},{clocks[s]},{clocks[s]}" for t in trips for n, s in enumerate(STOPS)),
        ],
        "shapes": [
            "shape_id,shape_pt_lon,shape_pt_lat,shape_pt_sequence",
            *(f"{name},{lon},{lat},{n}" for name, line in points for n, (lon, lat) in enumerate(lonlat(line))),
        ],
    }


def write_feed(file, content=None, **options):
    file.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(file, "w") as feed:
        for name, rows in (content or tables(**options)).items():
            feed.writestr(f"{name}.txt", "\n".join(rows) + "\n")
    return f"traces.gtfs={file}"


def calling(number, rng, layover_s=0):
    a, *rest = (part for at in STOPS.values() for part in (at, 20))
    return [(0, 0), a, rest[0], (450, 0), layover_s * (number % 3 == 0), *rest[1:], (2000, 0)]


def buses(plan=calling, **options):
    return traffic(plan, 10, n=24, **options).with_columns(trip_id="t" + pl.col("vehicle_id"))


@pytest.mark.parametrize(("kind", "column"), [(1, "trip_id"), (401, "route_id"), (4, "trip_id")])
def test_trains_and_ferries_are_not_road_traffic(tmp_path, kind, column):
    trains = traffic(straight(2000), 10, n=24, kmh=50).with_columns(vehicle_id="m" + pl.col("vehicle_id"))
    names = {"trip_id": "t" + pl.col("vehicle_id"), "route_id": pl.col("vehicle_id").str.head(1)}
    records = pl.concat([traffic(straight(2000), 10, n=24), trains]).with_columns(**{column: names[column]})
    trips = {f"t{vehicle}": vehicle[0] for vehicle in records["vehicle_id"].unique()}
    root = estimated(
        tmp_path, STREET, records, write_feed(tmp_path / "gtfs.zip", trips=trips, kinds={"m": kind, "c": 704})
    )
    assert query(root, "select distinct status from matched_points where vehicle_id like 'm%'") == [
        {"status": "other_mode"}
    ]
    assert speeds(root, 2, 7) == pytest.approx([36] * 6, rel=0.06)


def test_legs_say_where_time_is_lost_and_hold_no_layover(tmp_path):
    records = buses(lambda number, rng: calling(number, rng, 700))
    root = project_of(tmp_path, STREET, records, write_feed(tmp_path / "gtfs.zip"), up_to="stop_to_stop_times")
    legs = query(root, "from stop_to_stop_times where hour_of_day = 8 order by stop_number")
    assert [leg["from_stop_name"] for leg in legs] == ["Stop A", "Stop B", "Stop C"]
    for name, expected in {
        "distance_m": [400, 400, 600],
        "running_speed_kmh": [36] * 3,
        "scheduled_time_s": [60] * 3,
    }.items():
        assert [leg[name] for leg in legs] == pytest.approx(expected, rel=0.08)
    assert legs[0]["n_trips"] < legs[1]["n_trips"]
    assert all(0 < leg["excess_time_s"] < 6 for leg in legs)
    ends = shapely.get_coordinates(shapely.from_wkt(legs[2]["geometry"]))[[0, -1]]
    assert ends == pytest.approx(lonlat([STOPS["C"], STOPS["D"]]), abs=1e-5)


def test_each_run_of_one_trip_id_is_a_journey(tmp_path):
    laps = [drive(calling(1, None), 10, start_s=8 * 3600 + 900 * lap) for lap in range(3)]
    records = pl.concat(
        rows.with_columns(trip_id=pl.lit("T"), start_time=pl.lit(f"08:{15 * n:02}:00")) for n, rows in enumerate(laps)
    )
    root = project_of(
        tmp_path, STREET, records, write_feed(tmp_path / "gtfs.zip", trips={"T": "10"}), up_to="stop_calls"
    )
    calls = query(root, "select journey_start, count(*) as n from stop_calls group by 1 order by 1")
    assert calls == [{"journey_start": f"08:{minute:02}:00", "n": 4} for minute in (0, 15, 30)]


def routes_by_day(root):
    return [
        row["routes"] for row in query(root, "select min(route_id) as routes from stop_calls group by day order by day")
    ]


def test_each_day_has_the_feed_that_is_valid_on_it(tmp_path):
    write_feed(tmp_path / "feeds/b.zip", span=("20240401", "20241231"))
    write_feed(tmp_path / "feeds/a.zip", span=("20240507", "20241231"), trips=dict.fromkeys(TRIPS, "77"))
    records = pl.concat([buses(), buses(day=1)])
    root = project_of(tmp_path, STREET, records, f"traces.gtfs={tmp_path / 'feeds'}", up_to="stop_calls")
    assert routes_by_day(root) == ["10", "77"]


@pytest.mark.slow
@pytest.mark.parametrize("first_day", ["20240101", "20240507"])
def test_a_new_feed_never_rewrites_the_past(tmp_path, first_day):
    root = project_of(tmp_path, STREET, buses(), write_feed(tmp_path / "gtfs.zip"))
    write_feed(tmp_path / "gtfs.zip", span=(first_day, "20241231"), trips=dict.fromkeys(TRIPS, "77"))
    assert stale(root) == set()
    write_traces(root, pl.concat([buses()[:-5], buses(day=1)]))
    build(root, up_to="stop_calls")
    assert routes_by_day(root) == ["10", "77"]


SHAPES = {
    "10": [(0, 0), (650, 1), (2000, 0)],
    "11": [(0, 3), (1300, 2), (1300, 500)],
    "12": [(2000, 4), (0, 4)],
    "M": [(0, 90), (900, 90)],
}


def test_the_feed_alone_is_a_map(tmp_path):
    trips = TRIPS | {name: name for name in SHAPES}
    write_feed(tmp_path / "gtfs.zip", trips=trips, shapes=SHAPES, kinds={"M": 1})
    write_traces(tmp_path, buses())
    result = init(tmp_path, network="gtfs.zip")
    assert (result.code, result.err) == (0, "")
    build(tmp_path, up_to="stop_calls")
    assert query(tmp_path, "select sum(length_m) as m from road_segments")[0]["m"] == pytest.approx(4500, abs=20)
    driven = query(tmp_path, "select distinct name from traversals join road_segments using (segment_id) order by 1")
    assert [row["name"] for row in driven] == [
        "Stop A",
        "Stop A to Stop B",
        "Stop B to Stop C",
        "Stop C to Stop D",
        "Stop D",
    ]
    assert len(query(tmp_path, "from stop_calls")) == 4 * 24
    build(tmp_path, up_to="segment_names")
    ends = query(tmp_path, "select distinct from_street, to_street from segment_names where label = 'Stop A to Stop B'")
    assert [list(row.values()) for row in ends] == [["Stop A", "Stop B"]]
    (tmp_path / "stc.toml").unlink()
    assert "expired on 2024-08-31" in init(tmp_path, "live.every_s=30", network="gtfs.zip").err


def test_a_shape_that_drives_a_ring_twice_has_it_once(tmp_path):
    ring = [(0, 900), (400, 900), (400, 1300), (0, 1300)]
    write_feed(tmp_path / "gtfs.zip", shapes={"10": [*ring, *ring, ring[0]]})
    assert read_network(tmp_path / "gtfs.zip", NetworkSettings()).segments["length_m"].sum() == pytest.approx(
        1600, abs=30
    )


def test_a_feed_is_valid_on_its_added_days_and_within_what_it_vouches_for(tmp_path):
    more = {
        "calendar_dates": ["date,exception_type", "20240301,1", "20240101,2"],
        "feed_info": ["feed_end_date", "20240601"],
    }
    write_feed(tmp_path / "gtfs.zip", tables() | more)
    assert valid_span(tmp_path / "gtfs.zip") == (date(2024, 3, 1), date(2024, 6, 1))


@pytest.mark.slow
def test_no_damage_to_a_feed_crashes_its_readers(tmp_path):
    rng, file = np.random.default_rng(0), tmp_path / "gtfs.zip"
    junk, n_read = ["", "0", "-1e999", "nan", "x", '"', "25:61", "89.9", "\0"], 0
    for _ in range(120):
        content = tables(trips={"a": "10", "b": "11"}, shapes=SHAPES)
        for name in rng.choice(list(content), 2):
            at = rng.integers(len(content[name]))
            cells = content[name][at].split(",")
            cells[rng.integers(len(cells))] = rng.choice(junk)
            content[name][at] = ",".join(cells)
            content[name] = content[name][: 1 if rng.random() < 0.1 else None]
        write_feed(file, content)
        for read in (read_timetable, valid_span, lambda path: read_network(path, NetworkSettings())):
            try:
                n_read += bool(read(file))
            except InputError:
                continue
    assert n_read > 150
