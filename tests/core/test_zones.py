from datetime import datetime

import duckdb
import numpy as np
import polars as pl
import pytest

from stc_pipeline.core.zones import zone
from tests.fleets import high_street, project_of, straight, traffic
from tests.projects import query


@pytest.mark.parametrize(
    "name", ["America/Vancouver", "Africa/Casablanca", "Australia/Lord_Howe", "Asia/Kathmandu", "Europe/Dublin", "UTC"]
)
def test_python_has_duckdbs_offsets(name):
    instants = np.random.default_rng(0).integers(631_152_000, 2_200_000_000, 300).tolist()
    instants += range(1_793_000_000, 1_794_000_000, 900)  # when the clocks go back in 2026
    with duckdb.connect() as session:
        session.execute("set timezone = ?", [name])
        rows = session.execute("select to_timestamp(unnest(?))::timestamp", [instants]).fetchall()
    assert [(datetime.fromtimestamp(t, zone(name)).replace(tzinfo=None),) for t in instants] == rows


def test_a_time_on_the_clock_keeps_its_hour_in_every_table(tmp_path):
    wall = pl.col("recorded_at").dt.strftime("2026-12-10 %T")
    fleet = traffic(straight(2000), 30, n=1).with_columns(wall)
    root = project_of(
        tmp_path, high_street(range(0, 2001, 500)), fleet, 'timezone="America/Vancouver"', up_to="hourly_speeds"
    )
    assert query(root, "select distinct hour_of_day from hourly_speeds where fleet_time_s > 0") == [{"hour_of_day": 8}]
    assert query(root, "select min(recorded_at) as t from raw_traces")[0]["t"].startswith("2026-12-10T08:00")
