"""One street, and what happens on it on the day after the one that is built."""

import time
from datetime import UTC, datetime

import polars as pl

from stc_pipeline.project import open_project
from tests.fleets import DAY_S, HOUR_S, straight, traffic
from tests.projects import stc
from tests.scenes import DAY, drive, lonlat

BLOCKS, NINE_S = range(0, 3601, 240), DAY_S + 9 * HOUR_S
CORRIDOR = lonlat([(300, 0), (3300, 0)]).tolist()


def morning_with_a_jam(n_held=8):
    """From 08:50 nobody gets through: vehicles reach the fifth block, h04, a minute apart, and creep along it."""
    usual = traffic(straight(3600), 30, day=1)
    usual = usual.filter(pl.col("recorded_at").min().over("vehicle_id") < instant(NINE_S - 780))
    plan = [(0, 0), *(step for x in range(1000, 1200, 20) for step in ((x, 0), 25.0)), (3600, 0)]
    held = (drive(plan, 20, 3, k, start_s=NINE_S - 700 + 60 * k, vehicle=f"held{k}") for k in range(n_held))
    return pl.concat([usual, *held])


def instant(second):
    return datetime.fromtimestamp(DAY.start_us / 1e6 + second, UTC)


def until_now(records, second=NINE_S):
    """The records before that second, moved so that it is the present."""
    shift = datetime.fromtimestamp(int(time.time()), UTC) - instant(second)
    return records.filter(pl.col("recorded_at") < instant(second)).with_columns(pl.col("recorded_at") + shift)


def tick(root, second=None):
    at = () if second is None else ("--at", instant(second).isoformat())
    result = stc("live", "--project", root, "--once", *at)
    assert result.code == 0, result.err
    return result


def live(root, table="live_speeds"):
    return open_project(root).store.read(table)


def series(root, segment_id, column="speed_kmh"):
    return live(root).filter(segment_id=segment_id).sort("interval_start")[column].to_list()
