"""How much of a step's time beyond cruising was spent standing, and in how many stops.

Cruising time is normal. Stops on the way are a Poisson process, the vehicle may be standing at either fix, and each
wait is exponential. Given k stops, the total wait is then a truncated normal tilted by its (k - 1)th power, whose
moments follow from one another.
"""

import math

from stc_pipeline.core.compiled import inlined

# The recursion loses its digits further out, where a stop is all but ruled out anyway.
LOWEST_Z = -4.0
MOST_STOPS = 100
NEGLIGIBLE = 1e-3


@inlined
def expected_waits(
    excess_s: float, variance: float, mean_wait_s: float, n_stops: float, at_start: float, at_end: float
) -> tuple[float, float, float, float, float, float]:
    """Posterior means of the waits on the way and at each fix, of standing at each, and of the squared cruising error.

    `n_stops` is the expected number on the way; `at_start` and `at_end` are the chances of standing at each fix.
    """
    sd = math.sqrt(variance)
    z = max(excess_s / sd - sd / mean_wait_s, LOWEST_Z)
    hazard = math.sqrt(2 / math.pi) * math.exp(-z * z / 2) / math.erfc(-z / math.sqrt(2)) if z < 8 else 0.0
    neither, both = (1 - at_start) * (1 - at_end), at_start * at_end
    start_only, end_only = at_start - both, at_end - both
    total = neither * hazard * mean_wait_s / sd
    squares = total * excess_s**2
    on_way = first = second = stood_first = stood_second = 0.0
    # Each is the chance of that many stops on the way, times the likelihood of k stops in all.
    k_on_way, one_fewer, two_fewer = n_stops, 1.0, 0.0
    wait = sd * (z + hazard)
    for k in range(1, MOST_STOPS):
        none, one, two = neither * k_on_way, (start_only + end_only) * one_fewer, both * two_fewer
        each, following = wait / k, max(z * sd + k * variance / wait, wait)
        on_way += each * (none * k + one * (k - 1) + two * (k - 2))
        first += each * (start_only * one_fewer + two)
        second += each * (end_only * one_fewer + two)
        stood_first, stood_second = (
            stood_first + start_only * one_fewer + two,
            stood_second + end_only * one_fewer + two,
        )
        squares += (none + one + two) * (excess_s**2 - 2 * excess_s * wait + wait * following)
        total += none + one + two
        if k > 1 and none + one + two < NEGLIGIBLE * total:
            break
        ratio = each / mean_wait_s
        k_on_way, one_fewer, two_fewer = k_on_way * n_stops / (k + 1) * ratio, k_on_way * ratio, one_fewer * ratio
        wait = following
    return on_way / total, first / total, second / total, stood_first / total, stood_second / total, squares / total
