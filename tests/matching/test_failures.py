"""The known ways for a matcher to fail. Each scene is driven several times, with different noise."""

import numpy as np
import polars as pl
import pytest

from tests.scenes import avenue, blocks, drive, match, records, streets

TOWN = streets(two_way=blocks(4, 200))
SEEDS = range(8)
with_and_without_sensors = pytest.mark.parametrize("sensors", [False, True], ids=["positions", "sensors"])


def drives(roads, plan, noise_m=5, **options):
    """One match for each seed. The vehicles drive hours apart, so that none is a witness for another."""
    fleet = [drive(plan, noise_m=noise_m, seed=n, start_s=n * 7200, vehicle=str(n), **options) for n in SEEDS]
    matched = match(roads, *fleet)
    return [matched.of(str(seed)) for seed in SEEDS]


def arc(centre, radius_m, first_deg, last_deg):
    angles = np.radians(np.linspace(first_deg, last_deg, 19))
    return list(zip(centre[0] + radius_m * np.cos(angles), centre[1] + radius_m * np.sin(angles), strict=True))


@with_and_without_sensors
@pytest.mark.parametrize("every_s", [1, 5, 15, 30])
@pytest.mark.parametrize("stop_x", [300, 385], ids=["in the queue", "at the line"])
def test_jitter_at_a_red_light_is_waiting_and_not_driving(stop_x, every_s, sensors):
    for matched in drives(TOWN, [(100, 200), (stop_x, 200), 90, (700, 200)], every_s=every_s, sensors=sensors):
        assert matched.route == ["e01", "e11", "e21", "e31"]
        assert matched.metres == pytest.approx(600, abs=25)
        assert matched.passes["seconds"].sum() == pytest.approx(150)
        assert matched.seconds_on("e11") == pytest.approx(110, abs=max(every_s / 2, 4))


@pytest.mark.parametrize("every_s", [5, 60])
@pytest.mark.parametrize("kind", ["one_way", "two_way"])
def test_a_small_step_backwards_is_neither_a_u_turn_nor_a_lap(kind, every_s):
    corners = [(0, 0), (120, 0), (120, 60), (0, 60), (0, 0)]
    block = {f"side{at}": corners[at : at + 2] for at in range(4)}
    roads = streets(**{kind: block | {"in": [(-200, 0), (0, 0)], "out": [(120, 0), (300, 0)]}})
    places = [(x, 0) for x in (-100, -20, 60, 42, 70, 150, 230)]
    matched = match(roads, records(np.arange(7) * every_s, places))
    assert matched.route == ["in", "side0", "out"]
    assert matched.points["step_m"].to_list()[1:] == pytest.approx([80, 71, 0, 19, 80, 80], abs=0.1)


@with_and_without_sensors
@pytest.mark.parametrize("every_s", [1, 10])
def test_a_real_u_turn_is_kept(every_s, sensors):
    for matched in drives(TOWN, [(50, 200), (550, 200), (50, 200)], every_s=every_s, sensors=sensors):
        assert matched.route == ["e01", "e11", "e21", "-e21", "-e11", "-e01"]
        assert matched.metres == pytest.approx(1000, abs=40)


@with_and_without_sensors
@pytest.mark.parametrize("every_s", [1, 10, 20])
@pytest.mark.parametrize("laps", [1, 2])
def test_loops_that_end_where_they_began_are_kept(laps, every_s, sensors):
    lap = [(400, 200), (400, 400), (200, 400), (200, 200), (300, 200)]
    for matched in drives(TOWN, [(300, 200), *lap * laps], every_s=every_s, sensors=sensors):
        assert matched.route == ["e11", *["n21", "-e12", "-n11", "e11"] * laps]
        assert matched.metres == pytest.approx(800 * laps, abs=30)


@pytest.mark.parametrize("every_s", [1, 10])
def test_laps_of_a_ring_that_is_one_segment_are_kept(every_s):
    ring = arc((0, 0), 100, 0, 360)
    for matched in drives(streets({"ring": ring}), [*ring[3:], *ring[1:], *ring[1:9]], every_s=every_s):
        assert matched.route == ["ring"] * 3
        assert matched.metres == pytest.approx(10 * matched.passes["seconds"].sum(), abs=30)


@with_and_without_sensors
@pytest.mark.parametrize("every_s", [1, 10, 30])
@pytest.mark.parametrize(("wild", "status"), [((3000, 3000), "off_network"), ((100, 800), "outlier")])
def test_one_wild_fix_is_skipped_and_the_trip_goes_on(wild, status, every_s, sensors):
    trip = drive([(100, 0), (700, 0)], every_s, speed_ms=5, sensors=sensors)
    is_wild = pl.int_range(pl.len()) == len(trip) // 2
    position = records([0], [wild]).select("lon", "lat").row(0, named=True)
    trip = trip.with_columns(
        pl.when(is_wild).then(value).otherwise(name).alias(name) for name, value in position.items()
    )

    matched = match(TOWN, trip)

    assert matched.statuses == ["matched", status, "matched"]
    assert matched.points.filter(is_wild)["segment", "offset_m", "error_m", "step_m"].row(0) == (None,) * 4
    assert matched.route == ["e00", "e10", "e20", "e30"]
    assert matched.metres == pytest.approx(600, abs=1)


@pytest.mark.parametrize("row", [0, 3, 4, 7])
def test_a_wild_first_or_last_fix_of_a_trip_costs_only_itself(row):
    places = [(100, 800) if at == row else (50 + 100 * at, 0) for at in range(8)]
    matched = match(TOWN, records([0, 10, 20, 30, 2000, 2010, 2020, 2030], places))
    assert matched.points["status"].to_list() == ["outlier" if at == row else "matched" for at in range(8)]
    assert matched.metres == pytest.approx(500, abs=1)


def test_a_vehicle_that_seldom_reports_has_every_record_matched():
    matched = match(TOWN, records(np.arange(6) * 1000, [(100 + 200 * (at % 4), 200 * (at % 3) + 9) for at in range(6)]))
    assert matched.statuses == ["matched"]
    assert matched.route == []


@pytest.mark.parametrize("every_s", [1, 10])
def test_a_stretch_off_the_map_splits_the_trip_and_keeps_both_parts(every_s):
    roads = streets(avenue(8, 200))
    for matched in drives(roads, [(50, 0), (500, 0), (500, -400), (1100, -400), (1100, 0), (1550, 0)], every_s=every_s):
        assert matched.points["status"].eq("off_network").sum() == pytest.approx(130 / every_s, abs=2)
        assert matched.n_trips == 2
        assert matched.route == ["s0", "s1", "s2", "s5", "s6", "s7"]


def test_a_road_missing_from_the_map_splits_the_trip():
    roads = streets({name: line for name, line in avenue(9, 80).items() if name != "s4"})
    matched = match(roads, drive([(20, 0), (700, 0)], every_s=4))
    assert matched.n_trips == 2
    assert matched.route == ["s0", "s1", "s2", "s3", "s5", "s6", "s7", "s8"]


@pytest.mark.parametrize("matcher", ["hmm", "greedy"])
@pytest.mark.parametrize(
    ("silence_s", "metres", "n_trips"),
    [(290, 600, 1), (400, 600, 2), (400, 6000, 1), (1000, 9000, 2), (20, 6000, 2)],
    ids=["short gap", "long gap", "tunnel", "too long for a tunnel", "impossible speed"],
)
def test_a_silence_is_bridged_only_when_plausible(silence_s, metres, n_trips, matcher):
    before = drive([(100, 0), (500, 0)])
    after = drive([(500 + metres, 0), (900 + metres, 0)], start_s=40 + silence_s)
    matched = match(streets(avenue(10, 1000)), before, after, matcher=matcher)
    assert matched.statuses == ["matched"]
    assert matched.n_trips == n_trips
    assert matched.metres == pytest.approx(800 + metres * (n_trips == 1), abs=5)


def test_a_long_silence_that_needs_a_detour_is_no_tunnel():
    bend = [(0, 0), (3000, 0), (3000, 500), (0, 500)]
    roads = streets({f"s{at}": bend[at : at + 2] for at in range(3)})
    assert match(roads, drive([(100, 0), (500, 0)]), drive([(500, 500), (100, 500)], start_s=500)).n_trips == 2


@pytest.mark.parametrize("matcher", ["hmm", "greedy"])
@pytest.mark.parametrize("every_s", [1, 5, 30])
def test_no_step_or_pass_needs_an_impossible_speed_whatever_the_fixes(every_s, matcher):
    places = np.random.default_rng(0).normal(0, 25 * every_s, (600, 2)).cumsum(axis=0) % 800
    matched = match(TOWN, records(np.arange(600) * every_s, places), max_speed_kmh=90, matcher=matcher)
    steps = matched.points.drop_nulls("step_m")
    assert len(steps) > 50
    assert (steps["step_m"] / steps["step_s"]).is_between(0, 25.001).all()
    # A step is not driven at one speed, so a part of it may be faster.
    assert (matched.passes["distance_m"] / matched.passes["seconds"]).is_between(0, 2 * 25).all()


@with_and_without_sensors
@pytest.mark.parametrize("every_s", [1, 20])
def test_a_dual_carriageway_is_told_by_direction_though_the_other_side_is_nearer(every_s, sensors):
    west = {name: line[::-1] for name, line in avenue(4, 300, "west", y=20).items()}
    crossings = {f"gap{x}": [(x, 0), (x, 20)] for x in range(0, 1201, 300)}
    roads = streets(avenue(4, 300, "east") | west, crossings)
    for matched in drives(roads, [(100, 12), (1100, 12)], noise_m=4, every_s=every_s, sensors=sensors):
        assert matched.route == ["east0", "east1", "east2", "east3"]


@with_and_without_sensors
@pytest.mark.parametrize("every_s", [1, 10])
@pytest.mark.parametrize(("road", "y", "speed_ms"), [("main", 0, 25), ("front", 20, 8)])
def test_a_vehicle_does_not_hop_between_a_motorway_and_its_frontage_road(road, y, speed_ms, every_s, sensors):
    ramps = {f"ramp{x}": [(x, 0), (x, 20)] for x in (500, 1000, 1500)}
    limits = {f"{name}{at}": limit for name, limit in (("main", 100), ("front", 30)) for at in range(4)}
    roads = streets(avenue(4, 500, "main") | avenue(4, 500, "front", y=20), ramps, limits)
    for matched in drives(roads, [(100, y), (1900, y)], 8, every_s=every_s, speed_ms=speed_ms, sensors=sensors):
        assert matched.route == [f"{road}{at}" for at in range(4)]


@with_and_without_sensors
@pytest.mark.parametrize("every_s", [1, 10])
def test_distance_follows_a_curve_and_a_hairpin(every_s, sensors):
    hairpin = [(0, 0), *arc((300, 15), 15, -90, 90), *arc((100, 130), 100, 270, 90)]
    roads = streets({"chord": [hairpin[0], (-100, 100), hairpin[-1]]}, {"hairpin": hairpin})
    for matched in drives(roads, [(50, 0), *hairpin[1:-2]], every_s=every_s, sensors=sensors):
        assert matched.route == ["hairpin"]
        assert matched.metres == pytest.approx(10 * matched.seconds_on("hairpin"), abs=25)


@with_and_without_sensors
@pytest.mark.parametrize("every_s", [1, 10, 60, 120])
def test_the_route_is_the_same_at_any_sampling_rate(every_s, sensors):
    plan = [(100, 0), (800, 0), (800, 800), (700, 800)]
    roads = streets(two_way=blocks(4, 200), limits={f"{name}": 70 for name in ("e10", "e20", "e30", "n40", "n41")})
    for matched in drives(roads, plan, every_s=every_s, speed_ms=1600 / 240, sensors=sensors):
        assert matched.route == ["e00", "e10", "e20", "e30", "n40", "n41", "n42", "n43", "-e34"]
        assert matched.metres == pytest.approx(1600, abs=30)
