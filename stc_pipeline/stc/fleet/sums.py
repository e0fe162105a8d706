"""Sums by group and time, kept sparse, and what is left of them at another time once they have faded."""

from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array, inlined, kernel, non_allocating_kernel
from stc_pipeline.stc.fleet.places import Neighbours


class Sums(NamedTuple):
    """Two sums whose ratio matters, such as the seconds taken and expected.

    Group g has the entries from `start[g]` up to `start[g + 1]`, in order of the time step `at`.
    """

    start: Array
    at: Array
    found: Array
    expected: Array

    @property
    def group(self) -> Array:
        return np.repeat(np.arange(len(self.start) - 1, dtype=np.int32), np.diff(self.start))


class Fading(NamedTuple):
    decay: float
    """What is left after one time step."""
    looks_ahead: bool
    """Whether later steps count, as well as earlier ones."""


def add_up(group: Array, at: Array, found: Array, expected: Array, n_groups: int) -> tuple[Sums, Array]:
    """The rows' sums, and the entry that each row went into. It is quickest if a group's rows are together."""
    group, at = np.ascontiguousarray(group, np.int32), np.ascontiguousarray(at, np.int32)
    found, expected = np.ascontiguousarray(found, np.float32), np.ascontiguousarray(expected, np.float32)
    *columns, entry = _add_up(group, at, found, expected, n_groups)
    return Sums(*columns), entry


@kernel
def _add_up(
    group: Array, at: Array, found: Array, expected: Array, n_groups: int
) -> tuple[Array, Array, Array, Array, Array]:
    first, order = _by_group(group, n_groups)
    start, times, entry = np.zeros(n_groups + 1, np.int64), np.empty(len(at), np.int32), np.empty(len(at), np.int32)
    entry_at = np.full(at.max() + 1 if len(at) else 0, -1, np.int32)
    for number in range(n_groups):
        count, earliest, latest = start[number], len(entry_at), -1
        for row in order[first[number] : first[number + 1]]:
            entry_at[at[row]], earliest, latest = len(at), min(earliest, at[row]), max(latest, at[row])
        for step in range(earliest, latest + 1):
            if entry_at[step] == len(at):
                entry_at[step], times[count], count = count, step, count + 1
        for row in order[first[number] : first[number + 1]]:
            entry[row] = entry_at[at[row]]
        start[number + 1] = count
    totals = np.zeros((2, start[-1]))
    for row in range(len(at)):
        totals[0, entry[row]] += found[row]
        totals[1, entry[row]] += expected[row]
    return start, times[: start[-1]].copy(), totals[0].astype(np.float32), totals[1].astype(np.float32), entry


@kernel
def _by_group(group: Array, n_groups: int) -> tuple[Array, Array]:
    """A counting sort: where each group's rows begin, and the rows."""
    first, order = np.zeros(n_groups + 2, np.int64), np.empty(len(group), np.int32)
    for number in group:
        first[number + 2] += 1
    first = np.cumsum(first)
    for row in range(len(group)):
        order[first[group[row] + 1]] = row
        first[group[row] + 1] += 1
    return first, order


def pass_on(sums: Sums, neighbours: Neighbours) -> Sums:
    """From sums by stretch, the weighted sums of each stretch's neighbours, each at its lag."""
    first, order = _by_group(neighbours.target.astype(np.int32), len(sums.start) - 1)
    links = Neighbours(*(values[order] for values in neighbours))
    n_steps = int(sums.at.max(initial=0)) + int(links.lag.max(initial=0)) + 1
    # Once to count the entries, and once to fill them.
    start, totals = np.zeros_like(sums.start), np.zeros((3, n_steps))
    for _ in range(2):
        passed_on = Sums(start, np.empty(start[-1], np.int32), *np.empty((2, start[-1]), np.float32))
        _pass_on(sums, links, first, totals, passed_on)
    return passed_on


@non_allocating_kernel
def _pass_on(sums: Sums, links: Neighbours, first: Array, totals: Array, out: Sums) -> None:
    """`totals` has the two sums by time step, and a third row that marks the steps which have any."""
    count = 0
    for target in range(len(out.start) - 1):
        earliest, latest = totals.shape[1], -1
        for link in range(first[target], first[target + 1]):
            for entry in range(sums.start[links.source[link]], sums.start[links.source[link] + 1]):
                at = sums.at[entry] + links.lag[link]
                totals[0, at] += links.weight[link] * sums.found[entry]
                totals[1, at] += links.weight[link] * sums.expected[entry]
                totals[2, at], earliest, latest = 1, min(earliest, at), max(latest, at)
        for at in range(earliest, latest + 1):
            if totals[2, at] and len(out.at):
                out.at[count], out.found[count], out.expected[count] = at, totals[0, at], totals[1, at]
            count += totals[2, at] > 0
            totals[0, at] = totals[1, at] = totals[2, at] = 0
        out.start[target + 1] = count


def faded(sums: Sums, fading: Fading, group: Array, at: Array) -> tuple[Array, Array]:
    """Both sums, faded, at each of some pairs of a group and a time step."""
    left = fading.decay ** np.arange(int(sums.at.max(initial=0)) + int(np.abs(at).max(initial=0)) + 1)
    asked = (np.ascontiguousarray(values, np.int32) for values in (group, at))
    found, expected = _faded(sums, left, fading.looks_ahead, *asked)
    return found, expected


@kernel
def _faded(sums: Sums, left: Array, looks_ahead: bool, group: Array, at: Array) -> Array:
    """`left[n]` is what is left after n steps. Running sums to each entry, and from it, serve any time beside it."""
    until, since = np.empty((len(sums.at), 2), np.float32), np.empty((len(sums.at) * looks_ahead, 2), np.float32)
    for number in range(len(sums.start) - 1):
        first, end = sums.start[number], sums.start[number + 1]
        _run(sums, left, first, end, 1, until)
        if looks_ahead:
            _run(sums, left, end - 1, first - 1, -1, since)
    out = np.zeros((2, len(at)), np.float32)
    later = 0
    for row in range(len(at)):
        first, end = sums.start[group[row]], sums.start[group[row] + 1]
        later = _first_after(sums.at, first, end, at[row], later)
        for side in range(2):
            if later > first:
                out[side, row] = until[later - 1, side] * left[at[row] - sums.at[later - 1]]
            if looks_ahead and later < end:
                out[side, row] += since[later, side] * left[sums.at[later] - at[row]]
    return out


@inlined
def _first_after(times: Array, first: int, end: int, at: int, guess: int) -> int:
    """Rows mostly come in order, so the answer is often at the last one or just after it."""
    for later in range(max(guess, first + 1), min(guess + 3, end)):
        if times[later - 1] <= at < times[later]:
            return later
    size = end - first
    while size > 0:
        is_past = times[first + size // 2] <= at
        first, size = first + is_past * (size // 2 + 1), (size - is_past) // 2
    return first


@inlined
def _run(sums: Sums, left: Array, first: int, end: int, step: int, out: Array) -> None:
    found = expected = 0.0
    for entry in range(first, end, step):
        kept = left[abs(sums.at[entry] - sums.at[entry - step])] if entry != first else 0.0
        out[entry, 0] = found = found * kept + sums.found[entry]
        out[entry, 1] = expected = expected * kept + sums.expected[entry]


def faded_grid(sums: Sums, fading: Fading, groups: Array, n_steps: int) -> tuple[Array, Array]:
    """Both sums, faded, as [group, time step], for some groups and every step from 0."""
    found, expected = np.zeros((2, len(groups), n_steps), np.float32)
    _fill_grid(sums, fading.decay, fading.looks_ahead, groups.astype(np.int32, copy=False), found, expected)
    return found, expected


@non_allocating_kernel
def _fill_grid(sums: Sums, decay: float, looks_ahead: bool, groups: Array, found: Array, expected: Array) -> None:
    for row in range(len(groups)):
        first, end = sums.start[groups[row]], sums.start[groups[row] + 1]
        if first == end:
            continue
        entry, one, other = first, 0.0, 0.0
        for at in range(sums.at[first], found.shape[1]):
            one, other = _flushed(one * decay), _flushed(other * decay)
            if entry < end and sums.at[entry] == at:
                entry, one, other = entry + 1, one + sums.found[entry], other + sums.expected[entry]
            found[row, at], expected[row, at] = one, other
        entry, one, other = end - 1, 0.0, 0.0
        for at in range(sums.at[entry] if looks_ahead else 0, 0, -1):
            if entry >= first and sums.at[entry] == at:
                entry, one, other = entry - 1, one + sums.found[entry], other + sums.expected[entry]
            one, other = _flushed(one * decay), _flushed(other * decay)
            if at <= found.shape[1]:
                found[row, at - 1] += one
                expected[row, at - 1] += other


@inlined
def _flushed(value: float) -> float:
    """Processors are very slow at numbers near the smallest that they can hold."""
    return value if value > 1e-20 else 0.0
