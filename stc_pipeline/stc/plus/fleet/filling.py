"""Every segment's speed, band and source in every interval, from its stretch's series."""

import math
from typing import NamedTuple

from stc_pipeline.core.compiled import Array, inlined, leaf
from stc_pipeline.stc.plus.fleet.areas import BEFORE_NOW
from stc_pipeline.stc.plus.fleet.cells import Pieces
from stc_pipeline.stc.plus.fleet.series import (
    CELL_S,
    DISTANCE,
    EXPECTED,
    EXPECTED_PACE,
    JAM,
    KNOWN_JAM,
    NEARBY_S,
    PACE,
    SPARE,
    TAKEN,
    TIME,
    DayModel,
    Evidence,
    fade,
    follow_stretch,
)
from stc_pipeline.stc.plus.fleet.stretches import Stretches
from stc_pipeline.stc.result import CORRELATED, DEFAULT, HISTORY

KMH_PER_MS = 3.6
# A jam's speed is that of the jammed vehicles within about this time; with none, this share of the usual speed.
DEPTH_MEMORY_S, UNSEEN_JAM_SHARE = 50.0, 0.25
JAM_PRIOR_S = 1e-3
# A cell holds few vehicles, so its speed varies with their waits, and is on average above the speed of the mean time.
# At an interval of CELL_S, on a road that is all delay: by this much on average, and with this log variance.
MEAN_GAIN, WAIT_VARIANCE = 0.05, 0.16
# Cells shorter than this hold a single vehicle, and vary no more.
SHORTEST_CELL_S = 80.0
# Standard deviations either side that hold 80% of a logistic distribution: errors have longer tails than normal ones.
BAND_SDS = 1.2114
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
    scale: Array
    """Its speed over its stretch's."""
    unevenness: Array
    variance: Array
    """Of the log of its speed, apart from what waits add."""
    has_history: Array


class Output(NamedTuple):
    """[row, interval]. A forecast has speeds alone, and empty arrays for the rest."""

    speeds: Array
    low: Array
    high: Array
    source: Array
    row: Array
    """By segment; -1 if it is not wanted."""


@inlined
def _jam_depth(model: DayModel, evidence: Evidence, pieces: Pieces, segment: int, is_whole: bool, work: Array) -> None:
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


@inlined
def _band(free_kmh: float, jammed_kmh: float, chance: float, variance: float) -> tuple[float, float]:
    x = BAND_SDS * math.sqrt(variance)
    factor = 1 + x * (1 + x * (0.5 + x * (0.1667 + x * 0.048)))  # exp(x), to a thousandth and far sooner
    low, high = free_kmh / factor, free_kmh * factor
    if chance > BAND_TAIL:
        low = min(low, jammed_kmh * math.exp(math.log(JAM_BAND) * (1 - 2 * chance)))
    return low, high if chance < 1 - BAND_TAIL else min(high, jammed_kmh * JAM_BAND)


@inlined
def _fill_segment(
    model: DayModel, stretches: Stretches, segments: Segments, segment: int, work: Array, out: Output
) -> None:
    stretch, limit_kmh = stretches.of_segment[segment], KMH_PER_MS * stretches.segment_limit_ms[segment]
    top_kmh, lead = min(TOP_SHARE * limit_kmh, max(limit_kmh, HIGHEST_KMH)), work.shape[1] - out.speeds.shape[1]
    noticeable_s = NOTICEABLE_PASSES * stretches.length_m[stretch] * model.pace[stretch]
    fewness, is_known = math.sqrt(CELL_S / max(model.interval_s, SHORTEST_CELL_S)), segments.has_history[segment]
    row = out.row[segment]
    for at in range(lead, work.shape[1]):
        waits = fewness * max(1 - stretches.free_pace[stretch] / work[EXPECTED_PACE, at], 0.0)
        free = (
            KMH_PER_MS
            * segments.scale[segment]
            * (1 + MEAN_GAIN * segments.unevenness[segment] * fewness * waits)
            / work[PACE, at]
        )
        free = min(max(free, LOWEST_KMH), top_kmh)
        jammed = (KMH_PER_MS * work[EXPECTED, at] + JAM_PRIOR_S * UNSEEN_JAM_SHARE * free) / (
            work[TAKEN, at] + JAM_PRIOR_S
        )
        jammed, chance = min(max(jammed, LOWEST_KMH), free), work[JAM, at]
        if model.sight == BEFORE_NOW:
            # The chance to the power of 1.75, since a jam may end before its interval does.
            out.speeds[row, at - lead] = free + chance * math.sqrt(chance * math.sqrt(chance)) * (jammed - free)
            continue
        # Squaring the odds keeps a likely jam at its depth, and a free road clear of an unlikely one.
        speed = free + chance**2 / (chance**2 + (1 - chance) ** 2) * (jammed - free)
        low, high = _band(free, jammed, chance, segments.variance[segment] + WAIT_VARIANCE * waits**2)
        out.speeds[row, at - lead] = speed
        out.low[row, at - lead], out.high[row, at - lead] = min(low, speed), max(min(high, top_kmh), speed)
        is_known |= work[TIME, at] > 0
        is_heard = work[NEARBY_S, at] > noticeable_s
        out.source[row, at - lead] = CORRELATED if is_heard else HISTORY if is_known else DEFAULT


@leaf
def fill_stretches(
    model: DayModel,
    evidence: Evidence,
    pieces: Pieces,
    stretches: Stretches,
    segments: Segments,
    chosen: Array,
    work: Array,
    out: Output,
) -> None:
    """`work` is [series.N_ROWS, interval]. Intervals that `out` has no room for are left off the start."""
    for stretch in chosen:
        follow_stretch(model, evidence, stretch, work)
        members = stretches.segments[stretches.start[stretch] : stretches.start[stretch + 1]]
        for segment in members:
            if out.row[segment] < 0:
                continue
            if evidence.cells.start[stretch] < evidence.cells.start[stretch + 1]:
                _jam_depth(model, evidence, pieces, segment, len(members) == 1, work)
            else:
                for at in range(work.shape[1]):
                    work[TAKEN, at] = work[EXPECTED, at] = 0.0
            _fill_segment(model, stretches, segments, segment, work, out)
