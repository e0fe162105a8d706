"""Whole projects from streets and drives laid out in metres, whose right speeds are known."""

import json
from itertools import pairwise

import numpy as np
import polars as pl

from stc_pipeline.project import open_project
from tests.projects import build, stc
from tests.scenes import DAY, drive, lonlat

HOUR_S, DAY_S = 3600, 86_400
START_S = 8 * HOUR_S


def feature(line, **properties):
    shape = {"type": "LineString", "coordinates": lonlat(line).tolist()}
    return {"type": "Feature", "geometry": shape, "properties": properties}


def high_street(cuts, junctions=None, limit=50):
    """One way eastwards, as segments h00, h01 ... between `cuts`, with a side street at each of `junctions`."""
    main = [
        feature([(a, 0), (b, 0)], id=f"h{at:02d}", name="High Street", oneway="yes", highway="primary", maxspeed=limit)
        for at, (a, b) in enumerate(pairwise(cuts))
    ]
    return main + [
        feature([(x, 0), (x, y)], id=f"side{x}_{y}", name=f"Lane {x}", oneway="no", highway="residential", maxspeed=30)
        for x in (cuts if junctions is None else junctions)
        for y in (-120, 120)
    ]


def traffic(plan, every_s, n=150, kmh=36.0, day=0, noise_m=4, sensors=False):
    """n vehicles that set off over two hours from 08:00. `plan(number, rng)` is as for `scenes.drive`."""
    rng, drives = np.random.default_rng(day), []
    for number in range(n):
        speed_ms, start_s = (kmh(number) if callable(kmh) else kmh) / 3.6, START_S + day * DAY_S + number * 7200 // n
        # Standing first, and dropping that record, gives each vehicle's clock a phase of its own.
        first, *rest = plan(number, rng)
        steps = [first, rng.uniform(0, every_s), *rest]
        drives.append(drive(steps, every_s, noise_m, rng, sensors, speed_ms, start_s, f"cab{number:03d}")[1:])
    return pl.concat(drives)


def straight(metres):
    return lambda number, rng: [(0, 0), (metres, 0)]


def write_roads(folder, features):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "roads.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return folder / "roads.geojson"


def write_traces(folder, records, name="fleet.csv"):
    (folder / "traces").mkdir(parents=True, exist_ok=True)
    records.select(column for column in records if column.count()).write_csv(folder / "traces" / name)


def init(folder, *settings, network="roads.geojson", interval_s=300):
    files = ("--network", folder / network, "--traces", folder / "traces")
    options = ("--timezone", "UTC", "--interval", interval_s, *(f"--set={setting}" for setting in settings))
    return stc("init", folder, *files, *options)


def project_of(folder, roads, records, *settings, models=False, up_to=None):
    write_roads(folder, roads)
    write_traces(folder, records)
    result = init(folder, *settings)
    assert result.code == 0, result.err
    build(folder, models=models, up_to=up_to)
    return folder


def estimated(folder, roads, records, *settings):
    """A project with completed_speeds, and only the tables that lead to it."""
    return project_of(folder, roads, records, *settings, up_to="completed_speeds")


def cells(root, first_s=START_S + 1800, end_s=START_S + 6300):
    """completed_speeds of the high street on the last day, between two times of day."""
    store = open_project(root).store
    second = (pl.col("interval_start").dt.epoch("s") - DAY.start_us // 1_000_000) % DAY_S
    rows = store.read("completed_speeds", store.days("completed_speeds")[-1])
    return rows.filter(second.is_between(first_s, end_s, "left"), pl.col("segment_id").str.starts_with("h"))


def speeds(root, first, last, *span_s):
    """The harmonic mean speeds of segments `first` to `last` of the high street."""
    means = cells(root, *span_s).group_by("segment_id").agg(1 / (1 / pl.col("speed_kmh")).mean().alias("kmh"))
    found = dict(means.rows())
    return [found[f"h{at:02d}"] for at in range(first, last + 1)]
