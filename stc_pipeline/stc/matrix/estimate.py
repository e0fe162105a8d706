"""The estimate is a profile, corrected by departures on the segment and its neighbours, with learnt weights.

The weights are learnt anew for each day by holding evidence out and predicting it from the rest. That is why the
method needs no truth and no training step, and why it finds out for itself how noisy a measurement is.
"""

import numpy as np
from threadpoolctl import threadpool_limits

from stc_pipeline.core.compiled import Array, ordered_map
from stc_pipeline.stc.matrix.departures import find_departures
from stc_pipeline.stc.matrix.evidence import TOP_SHARE
from stc_pipeline.stc.matrix.features import features
from stc_pipeline.stc.matrix.neighbours import Links
from stc_pipeline.stc.matrix.problem import DayProblem, blocks
from stc_pipeline.stc.matrix.profile import build_profile
from stc_pipeline.stc.matrix.regressor import predict
from stc_pipeline.stc.matrix.training import fit
from stc_pipeline.stc.result import CORRELATED, DEFAULT, HISTORY, TRAVERSED, Completion

# Standard deviations either side that hold 80% of a logistic distribution: errors have longer tails than normal ones.
BAND_SDS = 1.2114
# Near zero a small error in speed is a huge one in travel time, so only a sure estimate may go there.
LOWEST_SHARE, LOWEST_SDS = 0.01, 1 / 3
# On a road unlike any it was trained on, the regressor can say anything. It is held to this many times the greater
# of free flow and what is usual there.
HIGHEST_OVER_USUAL = 1.25
HIGHEST_KMH = 180.0
# The weight of nearby evidence from which a speed counts as correlated rather than taken from history.
NOTICEABLE = 0.1


def estimate(problem: DayProblem, links: Links, looks_ahead: bool, horizon: int = 0) -> Completion:
    """With `horizon` 1 it is the forecast. Without look-ahead, `links` must not have been learnt from today."""
    today, hierarchy = problem.today, problem.hierarchy
    # BLAS adds in another order on more threads; ours each take whole blocks instead.
    with threadpool_limits(1, "blas"):
        parts = fit(problem, links, looks_ahead, horizon)
        departures = find_departures(today, hierarchy, build_profile(problem.history, hierarchy), looks_ahead)
        day, shape = slice(today.lead, None), (len(today.slots) - today.lead, len(hierarchy))
        speeds, low, high = (np.empty(shape, np.float32) for _ in range(3))
        source = np.empty(shape, np.uint8)

        def fill(block: Array) -> None:
            found, columns = features(departures, links, block, horizon), slice(block[0], block[-1] + 1)
            outputs = [predict(model, found.values[:, rows].reshape(len(found.values), -1)) for rows, model in parts]
            change, state, _ = (np.concatenate(p).reshape(-1, len(block)) for p in zip(*outputs, strict=True))
            top = HIGHEST_OVER_USUAL * np.maximum(found.usual[day], 1)
            share = np.minimum(np.maximum(found.guess[day] + change, LOWEST_SDS * np.sqrt(state)), top)
            spread = BAND_SDS * np.sqrt(state)
            free_flow = hierarchy.free_flow[block].astype(np.float32)
            top_kmh = np.minimum(TOP_SHARE * free_flow, np.maximum(free_flow, HIGHEST_KMH))
            for out, values in ((speeds, share), (low, share - spread), (high, share + spread)):
                out[:, columns] = np.clip(values * free_flow, LOWEST_SHARE * free_flow, top_kmh)
            has_evidence = [found.here[day] > 0, found.recent[day] > NOTICEABLE, found.ever[day] > 0]
            source[:, columns] = np.select(has_evidence, [TRAVERSED, CORRELATED, HISTORY], DEFAULT)

        for _ in ordered_map(fill, blocks(np.arange(len(hierarchy))), problem.threads):
            pass
    return Completion(speeds, source, low, high)
