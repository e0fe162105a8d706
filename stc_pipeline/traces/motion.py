"""What the positions say about the other columns: the speed's unit, and whether ids and headings are real."""

import numpy as np

from stc_pipeline.clock import US
from stc_pipeline.traces.coordinates import METRES_PER_DEGREE
from stc_pipeline.traces.manifest import Motion
from stc_pipeline.traces.rows import Rows

SAMPLE_ROWS = 100_000
SHORTEST_STEP_S = 10  # over less, noise outweighs the distance driven
LONGEST_STEP_S = 330  # over more, the straight line says little about the drive
FASTEST_MPS = 70
NOISE_M = 100


def measure_motion(rows: Rows) -> Motion:
    """Sums over the steps between each vehicle's fixes, in the leading rows."""
    vehicle, time_us, lon, lat, speed, heading, reason = (
        rows[name][:SAMPLE_ROWS] for name in ("vehicle", "time_us", "lon", "lat", "speed", "heading", "reason")
    )
    order = np.lexsort((time_us, vehicle))
    order = order[reason[order] == 0]

    def steps(fixes: np.ndarray) -> tuple[np.ndarray, ...]:
        is_step = vehicle[fixes[:-1]] == vehicle[fixes[1:]]
        start, end = fixes[:-1][is_step], fixes[1:][is_step]
        east = (lon[end] - lon[start]) * np.cos(np.radians(lat[start])) * METRES_PER_DEGREE
        north = (lat[end] - lat[start]) * METRES_PER_DEGREE
        return start, end, (time_us[end] - time_us[start]) / US, np.hypot(east, north), np.arctan2(east, north)

    _, _, seconds, metres, _ = steps(order)
    n_steps, n_jumps = len(seconds), int((metres > FASTEST_MPS * seconds + NOISE_M).sum())

    slot = time_us[order] // (SHORTEST_STEP_S * US)
    start, end, seconds, metres, bearing = steps(order[np.diff(slot, prepend=slot[:1] - 1) != 0])
    is_usable = (seconds >= SHORTEST_STEP_S / 2) & (seconds <= LONGEST_STEP_S) & (metres < FASTEST_MPS * seconds)
    is_moving = is_usable & (metres > 2 * seconds) & (metres > 30)

    reported = (speed[start].astype(float) + speed[end]) / 2
    has_speed = is_usable & ~np.isnan(reported)
    if (has_speed & is_moving & (reported > 0)).any():
        # Sentinels such as 255 or 999 would swamp the sum.
        has_speed &= reported < 4 * np.median(reported[has_speed & is_moving & (reported > 0)])
    has_speed &= is_moving | (reported > 0)  # a standing vehicle's jitter is no distance
    has_heading = is_moving & ~np.isnan(heading[start])
    is_ahead = np.cos(np.radians(heading[start]) - bearing) > 0.5
    return Motion(
        n_steps=n_steps,
        n_jumps=n_jumps,
        n_speeds=int((has_speed & is_moving).sum()),
        # Short steps follow the road best, so each step counts the same whatever its length.
        moved_kmh=float((3.6 * metres[has_speed] / seconds[has_speed]).sum()),
        reported=float(reported[has_speed].sum()),
        n_headings=int(has_heading.sum()),
        n_headings_ahead=int((has_heading & is_ahead).sum()),
    )
