"""The probe vehicles: their shifts, their routes, and where they truly are when they report."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from stc_pipeline.core.clock import DAY_S
from stc_pipeline.core.compiled import Array, kernel
from stc_pipeline.demo.sizes import Size
from stc_pipeline.demo.streets import RANKS, Streets
from stc_pipeline.demo.traffic import STEP_S

# The share of shifts that have begun by each hour. Few run through the night.
SHIFT_HOURS, SHIFTS_BEGUN = (0, 5, 7.5, 11, 16.5, 21, 24), (0, 0.04, 0.46, 0.58, 0.86, 0.93, 1)
SHIFT_JITTER_S = 900
N_ROUTE_HABITS = 3
PARKING_SHARE = 0.04  # of trips end in a break at the kerb
MIN_PARKED_S, MAX_PARKED_S = 480.0, 1500.0


@dataclass(frozen=True)
class Fleet:
    """One entry a vehicle, unless noted."""

    shift_start_s: Array
    shift_s: Array
    report_s: Array
    pace: Array  # its travel times over those of the average driver
    noise_m: Array
    next_hops: Array  # [habit, goal, segment]: the segment to take next
    goals: Array  # segments, repeated by how often trips end there
    detours: Array  # [goal, segment]: the segment to take next, for a driver who has met the closed road


@dataclass(frozen=True)
class SimulatedFixes:
    """The truth at each report."""

    vehicle: Array
    second: Array  # of the day
    segment: Array
    offset_m: Array
    speed_ms: Array
    is_parked: Array


def build_fleet(streets: Streets, size: Size, rng: np.random.Generator, closed: Sequence[int] = ()) -> Fleet:
    n = size.n_vehicles
    appeal = (streets.rank < RANKS["motorway_link"]) * (1.3 - streets.remoteness + 2 * (streets.remoteness > 0.8))
    pace = np.exp(rng.normal(0, 0.08, n))
    return Fleet(
        shift_start_s=3600 * np.interp(rng.permutation((np.arange(n) + 0.5) / n), SHIFTS_BEGUN, SHIFT_HOURS),
        shift_s=3600 * size.shift_h * rng.uniform(0.75, 1.25, n),
        report_s=np.resize([size.report_s * 2 // 3, size.report_s, size.report_s * 4 // 3], n),
        pace=pace / pace.mean(),
        noise_m=rng.uniform(4, 9, n),
        next_hops=np.stack([_next_hops(streets, rng) for _ in range(N_ROUTE_HABITS)]),
        goals=rng.choice(len(appeal), 20 * len(appeal), p=appeal / appeal.sum()),
        detours=_next_hops(streets, rng, closed),
    )


def drive(
    fleet: Fleet, vehicles: range, streets: Streets, speeds: Array, seeds: Array, is_closed: Array | None = None
) -> SimulatedFixes:
    """One day's reports. The arrays cover the day before too, whose shifts are replayed past midnight."""
    if is_closed is None:
        is_closed = np.zeros(speeds.shape, bool)
    roads = np.column_stack([streets.length_m, streets.cycle_s, streets.red_s, streets.red_from_s])
    reports = np.empty((DAY_S // int(fleet.report_s.min()) + 2, 5))
    shifts, owners = [np.empty((0, 5))], [np.empty(0, np.int64)]
    for vehicle in vehicles:
        for day in (0, 1):
            seed = int(seeds[day, vehicle])
            start_s = day * DAY_S + int(fleet.shift_start_s[vehicle]) + seed % SHIFT_JITTER_S
            end_s = min(start_s + int(fleet.shift_s[vehicle]), 2 * DAY_S)
            if end_s > DAY_S:
                routes = (fleet.next_hops[vehicle % N_ROUTE_HABITS], fleet.detours, fleet.goals)
                driver = (int(fleet.report_s[vehicle]), float(fleet.pace[vehicle]))
                n = _drive_shift(seed, start_s, end_s, *driver, *routes, roads, speeds, is_closed, reports)
                shifts.append(reports[:n].copy())
                owners.append(np.full(n, vehicle))
    second, segment, offset_m, speed_ms, is_parked = np.concatenate(shifts).T
    return SimulatedFixes(
        np.concatenate(owners), second.astype(int), segment.astype(int), offset_m, speed_ms, is_parked > 0
    )


def _next_hops(streets: Streets, rng: np.random.Generator, closed: Sequence[int] = ()) -> Array:
    """Quickest routes by one habit's idea of how long each street takes."""
    drive_s = streets.length_m / streets.limit_ms * np.where(streets.rank == 0, 1.5, 1.0) + streets.mean_wait_s
    drive_s *= rng.uniform(0.75, 1.25, len(drive_s))
    drive_s[list(closed)] += DAY_S
    before, after = streets.turns.nonzero()
    backwards = csr_array((streets.turns.data + drive_s[after], (after, before)), shape=streets.turns.shape)
    return np.asarray(dijkstra(backwards, return_predecessors=True)[1], np.int16)


@kernel
def _drive_shift(
    seed: int,
    start_s: int,
    end_s: int,
    report_s: int,
    pace: float,
    next_hops: Array,
    detours: Array,
    goals: Array,
    roads: Array,
    speeds: Array,
    is_closed: Array,
    reports: Array,
) -> int:
    """Drive from goal to goal. Times count from the start of the day before; fills `reports` for the day itself."""
    np.random.seed(seed)
    segment = goal = goals[seed % len(goals)]
    now, report_at, n = float(start_s), start_s, 0
    is_diverted = False
    while report_at < end_s:
        parks = segment == goal and np.random.random() < PARKING_SHARE
        while segment == goal:
            goal, is_diverted = goals[int(np.random.random() * len(goals))], False
        length_m, cycle_s, red_s = roads[segment, 0], roads[segment, 1], roads[segment, 2]
        halt_m = length_m * (0.3 + 0.4 * np.random.random()) if parks else length_m - 5 - 25 * np.random.random()
        slowness = pace * (0.9 + 0.2 * np.random.random())
        offset_m, has_halted = 0.0, False
        while offset_m < length_m - 1e-6 and report_at < end_s:
            if has_halted or offset_m < halt_m - 1e-6:
                speed_ms = speeds[int(now / STEP_S), segment] / slowness
                duration_s = ((length_m if has_halted else halt_m) - offset_m) / speed_ms
                duration_s = STEP_S if duration_s > STEP_S else duration_s
            else:
                speed_ms, has_halted = 0.0, True
                duration_s = red_s - (now + roads[segment, 3]) % cycle_s
                if parks:
                    duration_s = MIN_PARKED_S + (MAX_PARKED_S - MIN_PARKED_S) * np.random.random()
                if duration_s <= 0:
                    continue
            while report_at <= now + duration_s and report_at < end_s:
                if report_at >= DAY_S:
                    reports[n, 0] = report_at - DAY_S
                    reports[n, 1] = segment
                    reports[n, 2] = offset_m + speed_ms * (report_at - now)
                    reports[n, 3] = speed_ms
                    reports[n, 4] = 1.0 if parks and speed_ms == 0 else 0.0
                    n += 1
                report_at += report_s
            now += duration_s
            offset_m += speed_ms * duration_s
        if report_at < end_s and is_closed[int(now / STEP_S), next_hops[goal, segment]]:
            is_diverted = True
        segment = detours[goal, segment] if is_diverted else next_hops[goal, segment]
    return n
