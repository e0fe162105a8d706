import time
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

from tests.fleets import high_street, project_of, straight, traffic
from tests.projects import configure
from tests.scenes import DAY, drive


def jam(start_s, n=6):
    """Vehicles that stand for four minutes in the sixth block, a minute apart."""
    plans = ([(0, 0), (1050 + 15 * k, 0), 240.0, (3600, 0)] for k in range(n))
    return pl.concat(drive(plan, 20, 3, k, start_s=start_s + 60 * k, vehicle=f"held{k}") for k, plan in enumerate(plans))


def write(root, name, records):
    records.select("vehicle_id", timestamp="recorded_at", lon="lon", lat="lat").write_csv(root / "traces" / f"{name}.csv")


def clock(second):
    return datetime.fromtimestamp(DAY.start_us / 1e6 + second, UTC).strftime("%Y-%m-%d %H:%M:%S")


def ending_now(records):
    shift_us = int(time.time() - 5) * 10**6 - records["recorded_at"].dt.epoch("us").max()
    return records.with_columns(pl.col("recorded_at") + pl.duration(microseconds=np.int64(shift_us)))


@pytest.fixture(scope="session")
def _street(tmp_path_factory):
    return project_of(tmp_path_factory.mktemp("street"), high_street(18), traffic(straight(3600), 30))


@pytest.fixture
def street(_street, tmp_path):
    """A Monday is built, on which everyone drove at 36 km/h."""
    from shutil import copytree

    root = copytree(_street, tmp_path / "street")
    configure(root, traces={"paths": ["traces"]})
    return root
