"""Choosing the unit of a file's speeds."""

from collections import Counter
from collections.abc import Iterable
from fnmatch import fnmatchcase
from math import log, sqrt
from typing import NamedTuple

from stc_pipeline.config.traces import TraceSettings

KMH_PER_UNIT = {"km/h": 1.0, "mph": 1.609344, "knots": 1.852, "m/s": 3.6}
# Km/h driven for each unit of reported speed. Real fleets come within a sixth of the true factor.
_RANGES = {"km/h": (0.6, 1.25), "mph": (1.25, 1.76), "knots": (1.76, 2.3), "m/s": (2.5, 4.6)}
_AGREEMENT = (0.7, 1.3)
# The logarithm of a file's ratio of driven to reported speed is uncertain by _BIAS + _NOISE / sqrt(steps).
_BIAS, _NOISE = 0.2, 1.5
_FORCED = "the speed unit is set to"
_FIX = "traces.speed_unit, or traces.speed_units for some files only"


class Motion(NamedTuple):
    """Sums over the steps between fixes, which set the other columns against the positions."""

    n_steps: int = 0
    n_jumps: int = 0
    n_speeds: int = 0
    moved_kmh: float = 0
    reported: float = 0
    n_headings: int = 0
    n_headings_ahead: int = 0

    def plus(self, other: "Motion") -> "Motion":
        return Motion._make(mine + theirs for mine, theirs in zip(self, other, strict=True))

    @property
    def tells_unit(self) -> bool:
        return self.n_speeds >= 20

    @property
    def ratio(self) -> float:
        return self.moved_kmh / self.reported if self.reported else float("inf")

    @property
    def seen_unit(self) -> str | None:
        return next((unit for unit, (low, high) in _RANGES.items() if low <= self.ratio < high), None)

    @property
    def has_false_headings(self) -> bool:
        """Random or constant headings point along the track about a third of the time."""
        return self.n_headings >= 100 and self.n_headings_ahead < 0.45 * self.n_headings


class Choice(NamedTuple):
    """No unit means that the speeds are ignored."""

    unit: str | None
    warning: str | None = None

    @property
    def is_forced(self) -> bool:
        """Whether a setting holds against the positions."""
        return (self.warning or "").startswith(_FORCED)


def given_unit(name: str, settings: TraceSettings) -> str:
    by_pattern = (
        unit
        for pattern, unit in settings.speed_units.items()
        if name == pattern or fnmatchcase(name, pattern) or fnmatchcase(name, f"*/{pattern}")
    )
    return next(by_pattern, settings.speed_unit)


def usual_unit(siblings: Iterable[Motion]) -> str | None:
    """The unit that most of some files show, if at least two do."""
    votes = Counter(motion.seen_unit for motion in siblings if motion.tells_unit)
    return next((unit for unit, count in votes.items() if count > max(votes.total() / 2, 1)), None)


def choose_unit(
    name: str, named: str | None, motion: Motion, settings: TraceSettings, usual: str | None = None
) -> Choice:
    """The setting if there is one; else the column's name, unless the positions contradict it; else the positions.

    `usual` is the unit of the files beside this one. It holds unless this file's own steps clearly show another.
    """
    given = given_unit(name, settings)
    stated = named if given == "auto" else given
    if not motion.tells_unit:
        if stated or usual:
            return Choice(stated or usual)
        return Choice("km/h", f"too little movement to check the speed unit, so km/h is assumed. If not, set {_FIX}")
    if stated and _AGREEMENT[0] <= motion.ratio / KMH_PER_UNIT[stated] <= _AGREEMENT[1]:
        return Choice(stated)
    seen = motion.seen_unit
    if usual and motion.ratio and abs(log(motion.ratio / KMH_PER_UNIT[usual])) < _BIAS + _NOISE / sqrt(motion.n_speeds):
        seen = usual
    if seen == (stated or "km/h"):
        return Choice(seen)
    if given != "auto":
        found = f"suggest {seen}" if seen else "fit no known unit"
        return Choice(given, f"{_FORCED} {given}, but the distances between fixes {found}. Check {_FIX}")
    if seen is None:
        return Choice(
            None, f"speeds fit the distances between fixes in no known unit and are ignored. To use them, set {_FIX}"
        )
    against = f"although the column's name says {named}" if named else "not km/h"
    cause = f"the distances between fixes show the speed unit to be {seen}, {against}"
    return Choice(seen, f"{cause}; read as {seen}. To settle it, set {_FIX}")
