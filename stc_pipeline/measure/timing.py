"""Time a day's passes by where time is lost, and find the buses' calls along with them."""

import numpy as np
import polars as pl

from stc_pipeline.config.traces import KEPT
from stc_pipeline.matching.passes import Routes, as_traversals, at_step_start, steps_of, timed_passes
from stc_pipeline.measure.buses.dwell import find_dwell
from stc_pipeline.measure.delays.learning import Delays, learn_from
from stc_pipeline.measure.delays.paths import build_paths
from stc_pipeline.measure.delays.sharing import PACE

# Far finer than a pass can be timed. The digits beyond would only fill the disk.
PARTS_OF_A_SECOND = 256
# However long a bus dwells on a segment, this share of its time there is left for driving.
LEAST_RUNNING_SHARE = 0.02


def passes_and_calls(known: Delays, points: pl.DataFrame, routes: Routes) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Rows of traversals and of stop_calls, timed by what is `known` and by these points themselves.

    A step has the kept values of its start, and a pass has one set.
    """
    steps, vehicle_ids = steps_of(points)
    kept = [name for name in points.columns if name.startswith(KEPT)]
    drive, labels = np.cumsum(~steps.continues), pl.DataFrame()
    if kept:
        labels = at_step_start(points, kept).filter(points["step_m"].is_not_null())
    if len(labels):
        steps = steps._replace(kind=labels.to_struct().rle_id().to_numpy().astype(np.int64))
    routes = routes.with_passes(steps)
    paths = build_paths(known.bins, steps, routes, known.noise_m)
    live_s, seconds, dwell_s = np.zeros((3, routes.passes.max(initial=-1) + 1))
    live_wait_s, calls = np.zeros_like(paths.wait_s) if known.timetable else None, pl.DataFrame()
    learnt = learn_from(known, paths, live_s, seconds, live_wait_s)
    if known.timetable and live_wait_s is not None and len(drive):
        calls, dwell_s, live_dwell_s = find_dwell(
            known.timetable, known.bins, paths, learnt.state[:, PACE], live_wait_s, points, drive
        )
        dwell_s = np.minimum(dwell_s, (1 - LEAST_RUNNING_SHARE) * seconds)
        live_s = np.maximum(live_s - live_dwell_s, LEAST_RUNNING_SHARE * live_s)
    last_step = np.zeros(len(seconds), np.int64)
    np.maximum.at(last_step, paths.passes, np.repeat(paths.step, np.diff(paths.start)))
    passes = timed_passes(steps, routes, seconds, last_step).with_columns(
        *(labels[name].gather(last_step) for name in kept),
        live_time_s=(np.rint(live_s * PARTS_OF_A_SECOND) / PARTS_OF_A_SECOND).astype(np.float32),
        dwell_s=dwell_s.astype(np.float32),
    )
    return as_traversals(passes.filter(pl.col("left_us") > pl.col("entered_us")), vehicle_ids), calls
