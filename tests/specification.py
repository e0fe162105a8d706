"""The ladder, the chain and the sharing of time in plain NumPy. The compiled kernels must agree with these."""

import itertools

import numpy as np

from stc_pipeline.measure.delays import sharing as s
from stc_pipeline.measure.delays.paths import N_NEAR, NEAR_CHANCES
from stc_pipeline.measure.delays.stops import expected_waits


def ladder(layers, segment, at, taken_s, expected_s, n_steps, looks_ahead, ahead=0):
    """The product of the layers as [segment, step], for `ahead` steps after each step.

    A layer is (hears, decay, prior_s, weight). `hears[lag][i, j]` is how much segment i hears of j, that much later.
    """
    product, later = np.ones((2, len(layers[0][0][0]), n_steps))
    for hears, decay, prior_s, weight in layers:
        taken, expected = np.zeros((2, *product.shape))
        for lag, matrix in hears.items():
            age = np.arange(n_steps) - (at + lag)[:, None]
            counts = decay ** np.abs(age) * (looks_ahead | (age >= 0))
            taken += matrix[:, segment] @ (taken_s[:, None] * counts)
            expected += matrix[:, segment] @ ((expected_s * product[segment, at])[:, None] * counts)
        for total, left in ((product, 1), (later, decay**ahead)):
            total *= 1 + left * weight * ((taken + prior_s) / (expected + prior_s) - 1)
    return later


def chain(keep, share, odds, looks_ahead):
    """The chance of a jam at each step, by weighing every way in which the road could have been jammed and free."""
    is_jammed = np.array(list(itertools.product([0, 1], repeat=len(odds))))
    to_jam = (1 - keep) * share + keep * np.pad(is_jammed[:, :-1], ((0, 0), (1, 0)))
    prior = np.where(is_jammed, to_jam, 1 - to_jam).prod(axis=1, keepdims=True)
    likelihood = np.where(is_jammed, odds, 1).cumprod(axis=1)
    weight = prior * (likelihood[:, -1:] if looks_ahead else likelihood)
    return (weight * is_jammed).sum(axis=0) / weight.sum(axis=0)


def share_time(paths, state, sweep):
    """One sweep: the wait given to each row of `paths`, and the seconds given to each pass."""
    step_of = np.repeat(np.arange(len(paths.step)), np.diff(paths.start))
    wait_s, seconds, chances = paths.wait_s.astype(float), np.zeros(paths.passes.max() + 1), np.array(NEAR_CHANCES)

    def by_bin(values, is_counted):
        return np.bincount(paths.bin, values * is_counted, len(state))

    for step, duration in enumerate(paths.seconds):
        # Each bin's delay in seconds a metre, by the other steps: the usual one, and more where a jam has formed.
        others = step_of < step if sweep.is_first else step_of != step
        recent = others & (np.abs(paths.end_s - paths.end_s[step]) <= s.RECENT_S)[step_of]
        usual = (by_bin(wait_s, others) + s.BIN_PRIOR_S) / (by_bin(paths.metres, others) + state[:, s.PRIOR_METRES])
        unusual_s = by_bin(wait_s, recent) - s.CHANCE_FACTOR * usual * by_bin(paths.metres, recent) - s.RED_LIGHT_S
        delay = usual + unusual_s.clip(0) / (s.RECENT_PRIOR_M + by_bin(paths.metres, recent))

        rows = np.flatnonzero(step_of == step)
        fixes, route = rows[: 2 * N_NEAR].reshape(2, N_NEAR), rows[2 * N_NEAR :]
        cruises, delays = (paths.metres[route] * values[paths.bin[route]] for values in (state[:, s.PACE], delay))
        fix_delay, fix_pace = delay[paths.bin[fixes]] @ chances, state[paths.bin[fixes], s.PACE] @ chances
        # The chance that it stood at each fix: by its reported speed, else by how long vehicles stand there.
        by_place = np.minimum(fix_delay * sweep.noise_m / s.MEAN_WAIT_S, 0.5)
        standing = np.where(paths.is_timed[step], fix_delay / (fix_delay + fix_pace), by_place)
        by_speed = np.maximum(1 - paths.speed_ms[step] * fix_pace / s.FREE_SHARE, s.LEAST_STANDING)
        standing = np.where(np.isnan(by_speed), standing, by_speed).clip(max=s.MOST_STANDING)

        noise = sweep.noise_m**2 * np.mean(fix_pace**2) * min(duration / s.INDEPENDENT_AFTER_S, 1)
        variance, n_stops = sweep.cruise_variance * cruises.sum() ** 2 + noise, delays.sum() / s.MEAN_WAIT_S
        found = np.array(expected_waits(duration - cruises.sum(), variance, s.MEAN_WAIT_S, n_stops, *standing))
        waits = found[:3] * np.clip((duration - cruises.sum() / 2) / found[:3].sum(), 0, 1)
        moving_s = duration - waits.sum()
        piled_s = moving_s * min(s.PILING * sweep.cruise_variance, s.MOST_PILED) * (1 - found[3:5])
        piled_s *= paths.is_timed[step]

        wait_s[route] = waits[0] * delays / delays.sum()
        wait_s[fixes] = (waits[1:] / fix_delay)[:, None] * chances * delay[paths.bin[fixes]]
        np.add.at(seconds, paths.passes[route], wait_s[route] + (moving_s - piled_s.sum()) * cruises / cruises.sum())
        np.add.at(seconds, paths.passes[fixes], wait_s[fixes] + piled_s[:, None] * chances)
    return wait_s, seconds
