import polars as pl
import pytest

from stc_pipeline.config.matching import MatchingSettings
from stc_pipeline.matching.match import match_day, prepare, with_habits
from tests.scenes import drive, records, streets

UPPER, LOWER = ([(500, 0), (560, y), (940, y), (1000, 0)] for y in (14, -14))
FORK = streets({"in": [(0, 0), (500, 0)], "upper": UPPER, "lower": LOWER, "out": [(1000, 0), (1500, 0)]})


def road_of_a_fix_between_the_two(scratch, usual, start_s):
    fleet = [drive([(20, 0), *usual, (1480, 0)], start_s=4000 + 20 * n, vehicle=f"cab{n:02d}") for n in range(60)]
    nearer_the_other = (750, -usual[1][1] / 14)
    lone = records([start_s, start_s + 60, start_s + 120], [(150, 0), nearer_the_other, (1350, 0)], "lone")
    day = pl.concat([*fleet, lone])
    matcher = with_habits(prepare(FORK, MatchingSettings()), [day], len(day), 1)
    return FORK.ids[pl.concat(match_day(matcher, [day], scratch, 1))["segment"][-2]]


@pytest.mark.parametrize(("usual", "name", "other"), [(UPPER, "upper", "lower"), (LOWER, "lower", "upper")])
def test_a_doubtful_fix_goes_to_the_road_that_the_fleet_has_used_so_far(tmp_path, usual, name, other):
    assert road_of_a_fix_between_the_two(tmp_path, usual, start_s=9000) == name
    assert road_of_a_fix_between_the_two(tmp_path, usual, start_s=0) == other
