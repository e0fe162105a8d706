"""The one definition of correlation, and the paper's single-road minimisation."""

import math

import numpy as np

from stc_pipeline.core.compiled import Array, non_allocating_kernel

# A window whose speeds vary by less than this many km/h is flat: what is left is rounding.
FLAT_KMH = 1e-4
SCAN_POINTS = 32
BISECTIONS = 40
TIE = 1e-12


@non_allocating_kernel
def moments(x: Array, y: Array) -> tuple[int, float, float, float, float, float]:
    """(n, means of x and y, centred sums xx, yy, xy) over the places where neither is NaN."""
    n, mean_x, mean_y = 0, 0.0, 0.0
    for at in range(len(y)):
        if not math.isnan(x[at] + y[at]):
            n, mean_x, mean_y = n + 1, mean_x + x[at], mean_y + y[at]
    mean_x, mean_y = mean_x / max(n, 1), mean_y / max(n, 1)
    xx = yy = xy = 0.0
    for at in range(len(y)):
        dx, dy = x[at] - mean_x, y[at] - mean_y
        if not math.isnan(dx + dy):
            xx, yy, xy = xx + dx * dx, yy + dy * dy, xy + dx * dy
    return n, mean_x, mean_y, xx, yy, xy


@non_allocating_kernel
def is_flat(centred_squares: float, n: int) -> bool:
    return centred_squares <= n * FLAT_KMH**2


@non_allocating_kernel
def correlate(x: Array, y: Array) -> tuple[float, int]:
    """Pearson's correlation (NaN if either is flat) and the number of values behind it."""
    n, _, _, xx, yy, xy = moments(x, y)
    if is_flat(xx, n) or is_flat(yy, n):
        return np.nan, n
    return min(max(xy / math.sqrt(xx * yy), -1.0), 1.0), n


@non_allocating_kernel
def solve_vacancy(speeds: Array, segment: int, now: int, upstream: Array, lags: Array, w: int, top: float) -> float:
    """The speed in [0, top] that keeps the correlations with the upstream segments closest to what they were.

    `speeds` is [segment, interval]. With m and SS the mean and centred sum of squares of the w - 1 known speeds,
    put (x - m) * sqrt((w - 1) / w) = sqrt(SS) * tan(a). Then each c_now is p cos(a) + q sin(a), and the paper's f
    needs five sums however many neighbours there are. NaN where no correlation is defined.
    """
    known = speeds[segment, now - w + 1 : now]
    _, mean, _, squares, _, _ = moments(known, known)
    if is_flat(squares, w - 1):
        return np.nan
    pp = qq = pq = pc = qc = 0.0
    for at in range(len(upstream)):
        then = now - lags[at]
        if then < w:
            continue
        before, _ = correlate(speeds[upstream[at], then - w : then], speeds[segment, now - w : now])
        _, their_mean, _, theirs, _, cross = moments(speeds[upstream[at], then - w + 1 : then], known)
        newest = (speeds[upstream[at], then] - their_mean) * math.sqrt((w - 1) / w)
        theirs += newest**2
        if math.isnan(before) or is_flat(theirs, w):
            continue
        p, q = cross / math.sqrt(squares * theirs), newest / math.sqrt(theirs)
        pp, qq, pq, pc, qc = pp + p * p, qq + q * q, pq + p * q, pc + p * before, qc + q * before
    if pp + qq < TIE:
        return np.nan
    unit = math.sqrt(squares * w / (w - 1))
    low, high = math.tan(math.atan(-mean / unit) / 2), math.tan(math.atan((top - mean) / unit) / 2)
    half = _lowest((pp, qq, pq, pc, qc), low, high)
    return min(max(mean + unit * 2 * half / (1 - half**2), 0.0), top)


@non_allocating_kernel
def _objective(sums: tuple[float, float, float, float, float], half: float) -> tuple[float, float]:
    """f (less a constant) and half its slope in a, at `half` = tan(a / 2), which spares the trigonometry."""
    pp, qq, pq, pc, qc = sums
    cos, sin = (1 - half**2) / (1 + half**2), 2 * half / (1 + half**2)
    value = pp * cos**2 + qq * sin**2 + 2 * (pq * sin * cos - pc * cos - qc * sin)
    return value, (qq - pp) * sin * cos + pq * (cos**2 - sin**2) + pc * sin - qc * cos


@non_allocating_kernel
def _lowest(sums: tuple[float, float, float, float, float], low: float, high: float) -> float:
    """The global minimum: an end, or a place where the slope turns upwards. Ties go to the smaller departure."""
    best, (lowest, slope) = low, _objective(sums, low)
    step = (high - low) / SCAN_POINTS
    for point in range(1, SCAN_POINTS + 2):
        right = high
        if point <= SCAN_POINTS:
            left, right = low + (point - 1) * step, low + point * step
            was_falling, slope = slope < 0, _objective(sums, right)[1]
            if not was_falling or slope < 0:
                continue
            for _ in range(BISECTIONS):
                middle = (left + right) / 2
                left, right = (middle, right) if _objective(sums, middle)[1] < 0 else (left, middle)
        value = _objective(sums, right)[0]
        if value < lowest - TIE or (value < lowest + TIE and abs(right) < abs(best)):
            best, lowest = right, value
    return best
