"""Every segment's speed, band and source in every interval, from its stretch's series."""

import math
from typing import NamedTuple

import numpy as np

from stc_pipeline.compiled import Array, inlined, kernel
from stc_pipeline.stc.fleet.cells import Pieces
from stc_pipeline.stc.fleet.series import (
    DISTANCE,
    EXPECTED,
    JAM,
    KNOWN_JAM,
    N_ROWS,
    NEARBY_S,
    PACE,
    SPARE,
    TAKEN,
    TIME,
    Evidence,
    Model,
    fade,
    follow_stretch,
)
from stc_pipeline.stc.fleet.stretches import Stretches
from stc_pipeline.stc.result import CORRELATED, DEFAULT, HISTORY

KMH_PER_MS = 3.6
# A jam's speed is that of the jammed vehicles within about this time; with none, this share of the usual speed.
DEPTH_MEMORY_S, UNSEEN_JAM_SHARE = 80.0, 0.25
FAINT_S = 1e-3
# The band of a jam's speed, as a factor either way.
JAM_BAND = 1.7
# A band reaches the other state's speeds once that state has this chance.
BAND_TAIL = 0.1
LOWEST_KMH, HIGHEST_KMH = 0.5, 180.0
# No speed is taken to be more than this many times the limit. It is generous, since many networks guess their limits.
TOP_SHARE = 3.0
# A speed counts as correlated once the evidence heard nearby is this share of one pass.
NOTICEABLE_PASSES = 0.1


class Segments(NamedTuple):
    pace_factor: Array
    """Its pace over its stretch's."""
    mean_factor: Array
    """The mean of a cell's speed over the speed that gives the mean time."""
    band_factor: Array
    has_history: Array


class Output(NamedTuple):
    """[segment, interval]. A forecast has speeds alone, and empty arrays for the rest."""

    speeds: Array
    low: Array
    high: Array
    source: Array


@inlined
def _jam_depth(model: Model, evidence: Evidence, pieces: Pieces, segment: int, is_whole: bool, work: Array) -> None:
    """Leaves the fading sums of jammed time in TAKEN, and of jammed distance in EXPECTED."""
    for at in range(work.shape[1]):
        work[TAKEN, at] = is_whole * work[KNOWN_JAM, at] * work[TIME, at]
        work[EXPECTED, at] = is_whole * work[KNOWN_JAM, at] * work[DISTANCE, at]
    for row in range(pieces.start[segment], pieces.start[segment + 1]):
        at = evidence.cells.interval[pieces.cell[row]]
        work[TAKEN, at] += work[KNOWN_JAM, at] * pieces.time_s[row]
        work[EXPECTED, at] += work[KNOWN_JAM, at] * pieces.distance_m[row]
    decay = math.exp(-model.interval_s / max(DEPTH_MEMORY_S, model.interval_s / 4))
    fade(work[TAKEN], decay, model.sight, work[SPARE])
    fade(work[EXPECTED], decay, model.sight, work[SPARE])


@kernel
def fill_stretches(
    model: Model,
    evidence: Evidence,
    pieces: Pieces,
    stretches: Stretches,
    segments: Segments,
    first: int,
    end: int,
    out: Output,
) -> None:
    n = len(model.slot)
    work, lead = np.zeros((N_ROWS, n)), n - out.speeds.shape[1]
    for stretch in range(first, end):
        follow_stretch(model, evidence, stretch, work)
        members = stretches.segments[stretches.start[stretch] : stretches.start[stretch + 1]]
        noticeable_s = NOTICEABLE_PASSES * stretches.length_m[stretch] * model.pace[stretch]
        for segment in members:
            _jam_depth(model, evidence, pieces, segment, len(members) == 1, work)
            limit_kmh = KMH_PER_MS * stretches.segment_limit_ms[segment]
            top_kmh = min(TOP_SHARE * limit_kmh, max(limit_kmh, HIGHEST_KMH))
            scale, band = KMH_PER_MS * segments.mean_factor[segment] / segments.pace_factor[segment], segments.band_factor[segment]
            is_known = segments.has_history[segment]
            for at in range(lead, n):
                free = min(max(scale / work[PACE, at], LOWEST_KMH), top_kmh)
                jammed = (KMH_PER_MS * work[EXPECTED, at] + FAINT_S * UNSEEN_JAM_SHARE * free) / (work[TAKEN, at] + FAINT_S)
                jammed, chance = min(max(jammed, LOWEST_KMH), free), work[JAM, at]
                # Squaring the odds keeps a likely jam at its depth, and a free road clear of an unlikely one.
                share = chance**2 / (chance**2 + (1 - chance) ** 2)
                speed = out.speeds[segment, at - lead] = free + share * (jammed - free)
                if len(out.low):
                    low = min(free / band, jammed / JAM_BAND ** (2 * chance - 1)) if chance > BAND_TAIL else free / band
                    high = free * band if chance < 1 - BAND_TAIL else min(jammed * JAM_BAND, free * band)
                    out.low[segment, at - lead], out.high[segment, at - lead] = min(low, speed), max(min(high, top_kmh), speed)
                    is_known |= work[TIME, at] > 0
                    is_heard = work[NEARBY_S, at] > noticeable_s
                    out.source[segment, at - lead] = CORRELATED if is_heard else HISTORY if is_known else DEFAULT
