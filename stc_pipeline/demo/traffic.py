"""How fast traffic moves on every segment through a day."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import dijkstra

from stc_pipeline.core.clock import DAY_S
from stc_pipeline.core.compiled import Array
from stc_pipeline.demo.streets import RANKS, Streets

STEP_S = 20  # divides every demo's interval
N_STEPS = DAY_S // STEP_S
CRAWL_MS = 1.2
RUSH_DELAY = np.array([0.45, 0.9, 1.25, 0.7, 1.0])  # extra travel time at the peak, by rank of road
QUEUE_GROWTH_MS, QUEUE_RELEASE_MS = 0.9, 2.5  # of the tail while blocked, and of the front once cleared
QUEUE_TAIL_M = 150.0
# A town with bottlenecks has a milder rush elsewhere, or each main road would be one queue from end to end.
MILD_RUSH_SHARE = 0.3
BOTTLENECK_SPACING_M, BOTTLENECK_MAX_REMOTENESS = 650.0, 0.5


def running_speeds(
    streets: Streets,
    n_incidents: int,
    city_rng: np.random.Generator,
    day_rng: np.random.Generator,
    bottlenecks: Sequence[int] = (),
) -> Array:
    """[step, segment] in m/s, between signals. What `city_rng` draws is the same every day."""
    n = len(streets.rank)
    free_ms = streets.limit_ms * city_rng.uniform(0.78, 0.98, n)
    proneness = RUSH_DELAY[streets.rank] * np.exp(0.35 * _unit(_blur(streets) @ city_rng.normal(size=n)))
    proneness *= np.where(streets.rank == RANKS["motorway"], 1.0, 1.5 - streets.remoteness)
    if bottlenecks:
        proneness *= MILD_RUSH_SHARE
    hours = np.arange(N_STEPS)[:, None] * STEP_S / 3600

    def peak(hour: float, width_h: float) -> Array:
        hour += day_rng.normal(0, 0.2)
        return np.asarray(day_rng.uniform(0.75, 1.25) * np.exp(-0.5 * ((hours - hour) / width_h) ** 2), np.float32)

    tide = (0.5 * streets.inwardness).astype(np.float32)  # in to work, out again in the evening
    load = peak(8.1, 0.85) * (1 + tide) + peak(17.5, 1.1) * (1 - tide) + 0.3 * peak(13.2, 3.8)
    swell = _swell(streets, day_rng)
    speeds = free_ms.astype(np.float32) / (1 + proneness.astype(np.float32) * load * np.exp(0.5 * swell))
    speeds *= np.exp(-0.03 * swell)
    for _ in range(n_incidents):
        segment = day_rng.choice(np.flatnonzero(np.isin(streets.rank, (RANKS["primary"], RANKS["motorway"]))))
        start_s, duration_s = day_rng.uniform(6.5, 20) * 3600, day_rng.uniform(15, 45) * 60
        add_incident(speeds, streets, int(segment), start_s, duration_s)
    for segment in bottlenecks:
        queue_m = city_rng.uniform(350, 750)
        for hour in (7.9, 17.3):
            duration_s = city_rng.uniform(1.3, 2.5) * day_rng.uniform(0.85, 1.15) * 3600
            add_incident(speeds, streets, segment, hour * 3600 - duration_s / 2, duration_s, queue_m)
    return np.asarray(np.maximum(speeds, CRAWL_MS), np.float32)


def choose_bottlenecks(streets: Streets, count: int) -> list[int]:
    """Main roads that run into a signal on their way to the centre, well apart from each other."""
    is_main = np.isin(streets.rank, (RANKS["secondary"], RANKS["primary"])) & (streets.red_s > 0)
    found = np.flatnonzero(is_main & (streets.remoteness < BOTTLENECK_MAX_REMOTENESS) & (streets.inwardness > 0.3))
    found = found[np.lexsort((streets.remoteness[found], -streets.rank[found]))]
    ends = streets.locate(found, streets.length_m[found])[0]
    chosen: list[int] = []
    for number, end in enumerate(ends):
        if (np.linalg.norm(ends[chosen] - end, axis=1) > BOTTLENECK_SPACING_M).all():
            chosen.append(number)
    return list(found[chosen[:count]].tolist())


def add_incident(
    speeds: Array, streets: Streets, segment: int, start_s: float, duration_s: float, max_queue_m: float = np.inf
) -> None:
    """Block a segment. The queue grows upstream, furthest along the road itself, and later clears from its front."""
    before, after = streets.turns.nonzero()
    reluctance = 1 + streets.turns.data / 4 + (streets.rank[before] < streets.rank[after])
    step_m = (streets.length_m[before] * reluctance + streets.length_m[after]) / 2
    behind_m = dijkstra(csr_array((step_m, (after, before)), shape=streets.turns.shape), indices=segment)
    longest_m = min(QUEUE_GROWTH_MS * duration_s, max_queue_m)
    queued = np.flatnonzero(behind_m < longest_m + QUEUE_TAIL_M)
    elapsed_s = np.arange(N_STEPS)[:, None] * STEP_S - start_s
    tail_m = np.minimum(QUEUE_GROWTH_MS * elapsed_s, longest_m) + QUEUE_TAIL_M * (elapsed_s > 0)
    front_m = QUEUE_RELEASE_MS * (elapsed_s - duration_s) - QUEUE_TAIL_M
    depth = np.minimum(tail_m - behind_m[queued], behind_m[queued] - front_m) / QUEUE_TAIL_M
    speeds[:, queued] *= 1 - 0.8 * np.clip(depth, 0, 1)


def mean_speeds_kmh(running_ms: Array, streets: Streets, interval_s: int) -> Array:
    """[interval, segment]: length over the mean time to drive it, the wait at its signal included."""
    speeds = streets.length_m / (streets.length_m / running_ms + streets.mean_wait_s)
    return np.asarray(3.6 * speeds.reshape(-1, interval_s // STEP_S, speeds.shape[1]).mean(axis=1))


def _swell(streets: Streets, rng: np.random.Generator) -> Array:
    """Surges of traffic that last some minutes and drift downstream; mean 0 and spread 1."""
    feeding = _shares(csr_array(streets.turns.T))
    drift = csr_array(0.985 * (0.8 * eye_array(len(streets.rank)) + 0.2 * feeding), dtype=np.float32)
    swell = rng.standard_normal((N_STEPS, len(streets.rank)), np.float32) @ _blur(streets).T.astype(np.float32)
    swell = np.ascontiguousarray(swell)
    for step in range(1, N_STEPS):
        swell[step] += drift @ swell[step - 1]
    return _unit(swell)


def _blur(streets: Streets) -> csr_array:
    near = _shares(csr_array(streets.turns.maximum(streets.turns.T))) + eye_array(len(streets.rank))
    return csr_array(near @ near)


def _shares(turns: csr_array) -> csr_array:
    """Each row adds up to 1, most of it for going straight on."""
    weights = csr_array((1 / (2 + turns.data), turns.indices, turns.indptr), shape=turns.shape)
    return csr_array(weights / weights.sum(axis=1)[:, None])


def _unit(values: Array) -> Array:
    return np.asarray(values / values.std(axis=0))
