"""Closures from counts of passes. A street of ten blocks has a way round its fifth, s4, by three back lanes."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stc_pipeline.answers.closures.joining import closure_rows, named_spells
from stc_pipeline.answers.closures.spells import closed_spells
from stc_pipeline.answers.closures.usual import learn_traffic
from stc_pipeline.core.clock import DayGrid
from tests.scenes import avenue, streets

ROUND = {"up": [(800, 0), (800, 150)], "over": [(800, 150), (1000, 150)], "down": [(1000, 150), (1000, 0)]}
ROADS = streets(two_way=avenue(10, 200) | ROUND)
IDS = ROADS.ids.to_list()
NAMES = pl.DataFrame({"segment_id": IDS}).with_columns(
    label=pl.when(pl.col("segment_id").str.contains("s")).then(pl.lit("High Street")).otherwise(pl.lit("Lane")),
    heading=pl.when(pl.col("segment_id").str.starts_with("-")).then(pl.lit("Westbound")).otherwise(pl.lit("Eastbound")),
)
GRID = DayGrid(date(2024, 5, 6), "UTC", 300)
HOUR = np.arange(288) / 12
ALL_DAY = [(0, 24)]


def during(spans):
    return np.any([np.zeros(288, bool), *((start <= HOUR) & (end > HOUR) for start, end in spans)], axis=0)


def day(closed=(), per_hour=48, driven=ALL_DAY, share_round=1.0, both_ways=False, stays_away=False, rng=None):
    """Passes as [segment, interval]. While s4 is closed, `share_round` of the vehicles go round, or none comes near."""
    passes = np.zeros((len(IDS), 288))
    for way in ("", "-"):
        flow = per_hour / 12 * during(driven)
        flow = rng.poisson(flow) if rng else flow
        turning = flow * share_round * during(closed) * (both_ways or not way)
        for name in avenue(10, 200):
            passes[IDS.index(way + name)] = flow - turning * (stays_away or name == "s4")
        for name in ROUND:
            passes[IDS.index(way + name)] = turning * (not stays_away)
    return passes


def rows_of(passes):
    segment, interval = np.nonzero(passes)
    metres = passes[segment, interval] * ROADS.graph.length_m[segment]
    return pl.DataFrame(
        {"segment": segment, "interval": interval, "clock_s": 300 * interval, "pass_distance_m": metres}
    ).with_columns(pass_time_s=pl.col("pass_distance_m") / 10)


def spells(*days, alike=None):
    """Of the last day."""
    earlier = list(zip(map(rows_of, days[:-1]), alike or [True] * (len(days) - 1), strict=True))
    return closed_spells(ROADS, learn_traffic(ROADS, reversed(earlier)), rows_of(days[-1]), GRID)


def closures(*days, **options):
    rows = closure_rows(ROADS.graph, named_spells(ROADS.graph, NAMES, spells(*days, **options)))
    hours = (pl.col("started_at", "ended_at").dt.epoch("us") - GRID.start_us) / 3.6e9
    return rows.with_columns(hours)


def found(*days, **options):
    return closures(*days, **options).select("segment_ids", "started_at", "ended_at").rows()


def test_the_second_day_shows_a_closure_with_its_times_and_counts():
    (row,) = closures(day(), day([(9, 11)])).to_dicts()
    assert (row["name"], row["heading"], row["segment_ids"]) == ("High Street", "Eastbound", ["s4"])
    assert (row["started_at"], row["ended_at"], row["n_passes"], row["length_m"]) == (9, 11, 0, 200)
    assert row["expected_passes"] == pytest.approx(96, rel=0.1)


def test_a_first_day_has_nothing_to_go_by():
    assert found(day([(9, 11)])) == []


def test_both_directions_are_one_closure():
    (row,) = closures(day(), day([(9, 11)], both_ways=True)).to_dicts()
    assert (row["heading"], sorted(row["segment_ids"])) == ("Both ways", ["-s4", "s4"])


def test_a_road_that_opens_in_between_has_two_closures():
    assert found(day(), day([(9, 11), (11.25, 14)])) == [(["s4"], 9, 11), (["s4"], 11.25, 14)]


def test_a_time_without_driving_neither_ends_a_closure_nor_lengthens_it():
    peaks = [(7, 9), (16, 18)]
    assert found(day(driven=peaks), day(ALL_DAY, driven=peaks)) == [(["s4"], 7, 18)]


def test_it_is_over_once_several_vehicles_have_passed():
    def is_over(until):
        return spells(day(), day([(9, 11)], per_hour=24, driven=[(0, until)]))["is_over"].to_list()

    assert (is_over(11), is_over(11.05), is_over(11.25)) == ([False], [False], [True])


@pytest.mark.parametrize(
    "today",
    [
        pytest.param(day(per_hour=3), id="a quiet holiday"),
        pytest.param(day(driven=[(0, 9), (15, 24)]), id="a dead feed"),
        pytest.param(day(ALL_DAY, share_round=0.85), id="one in seven still passes"),
        pytest.param(day(ALL_DAY, stays_away=True), id="nobody comes up to it"),
        pytest.param(day([(9, 9.3)]), id="too brief to tell"),
    ],
)
def test_what_is_no_closure(today):
    assert found(day(), today) == []


def test_a_road_on_which_vehicles_stand_is_jammed_and_not_closed():
    usual, today = learn_traffic(ROADS, [(rows_of(day()), True)]), rows_of(day([(9, 11)], share_round=0.98))
    is_held = (pl.col("segment") == IDS.index("s4")) & pl.col("interval").is_between(110, 115)
    standing = today.with_columns(pl.col("pass_time_s") + 300 * is_held)
    assert [len(closed_spells(ROADS, usual, rows, GRID)) for rows in (today, standing)] == [1, 0]


def test_a_closure_of_days_does_not_become_the_usual_while_a_quarter_of_the_days_were_open():
    shut = day(ALL_DAY)
    assert found(day(), day(), *[shut] * 7) == [(["s4"], 0, 24)]
    assert found(day(), day(), *[shut] * 12) == []


def test_works_on_every_night_are_found_on_every_night():
    assert found(day(), *[day([(0, 5)])] * 4) == [(["s4"], 0, 5)]


def test_the_way_round_is_not_closed_when_the_road_opens_again():
    assert found(day(ALL_DAY), day(ALL_DAY), day()) == []


def test_a_ring_of_closed_roads_is_no_detour():
    ring = [IDS.index(name) for name in ("s4", "-down", "-over", "-up")]
    usual, today = day(), day()
    usual[ring[1:]], today[ring[0]] = usual[ring[0]], 0
    assert [sorted(ids) for ids, _, _ in found(usual, today)] == [["-down", "-over", "-up", "s4"]]


def test_one_busy_day_is_no_norm():
    shut = day(ALL_DAY)
    assert found(shut, shut, shut, day(), shut, shut) == []


def test_a_road_that_only_weekdays_use_is_judged_by_the_days_of_its_type():
    sunday, week = day(ALL_DAY), [False, True, True, True, False] * 3
    days = [day() if is_weekday else sunday for is_weekday in week]
    assert found(*days, sunday, alike=[not is_weekday for is_weekday in week]) == []
    assert found(*days, sunday, alike=week) == [(["s4"], 0, 24)]


def test_days_that_were_forgotten_under_an_earlier_release_still_serve():
    old = rows_of(day()).rename({"pass_distance_m": "free_distance_m"}).with_columns(jammed_distance_m=0.0)
    assert len(closed_spells(ROADS, learn_traffic(ROADS, [(old, True)]), rows_of(day([(9, 11)])), GRID)) == 1


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(30, 300), st.integers(0, 21))
def test_random_arrivals_give_the_closure_and_nothing_else(seed, per_hour, start):
    rng = np.random.default_rng(seed)
    ((ids, first, end),) = found(day(per_hour=per_hour, rng=rng), day([(start, start + 2)], per_hour, rng=rng))
    assert (ids, first, end) == (["s4"], pytest.approx(start, abs=0.3), pytest.approx(start + 2, abs=0.3))
