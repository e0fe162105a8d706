"""One day's problem for the matrix estimator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.matrix.evidence import DayEvidence, RoadHierarchy
from stc_pipeline.stc.matrix.profile import History, add_up_days
from stc_pipeline.stc.matrix.week import day_weight

# How much of the day before is replayed to warm the smoothers up.
LEAD_SHARE = 1 / 12
# Segments whose features are in memory at once. It is fixed, so that the threads cannot change a result.
BLOCK_SEGMENTS = 64


@dataclass(frozen=True)
class OtherDay:
    is_weekend: bool
    load: Callable[[], DayEvidence]
    """Called when it is needed, so that a long history is never in memory at once."""


@dataclass(frozen=True)
class DayProblem:
    today: DayEvidence
    others: Sequence[OtherDay]
    """The days to learn from, nearest first."""
    hierarchy: RoadHierarchy
    n_slots: int
    n_folds: int
    threads: int = 0

    @cached_property
    def weights(self) -> list[float]:
        n_alike = sum(other.is_weekend == self.today.is_weekend for other in self.others)
        return [day_weight(other.is_weekend, self.today.is_weekend, n_alike) for other in self.others]

    @cached_property
    def history(self) -> History:
        days = ((other.load(), weight) for other, weight in zip(self.others, self.weights, strict=True) if weight)
        return add_up_days(days, (len(self.hierarchy), self.n_slots))


def blocks(segments: Array) -> list[Array]:
    return [segments[first : first + BLOCK_SEGMENTS] for first in range(0, len(segments), BLOCK_SEGMENTS)]
