"""What a completion returns."""

from dataclasses import dataclass

from stc_pipeline.core.compiled import Array

SOURCES = ("measured", "traversed", "correlated", "history", "default")
MEASURED, TRAVERSED, CORRELATED, HISTORY, DEFAULT = range(len(SOURCES))


@dataclass(frozen=True)
class Completion:
    """Arrays of [interval, segment]. `source` indexes SOURCES; `low` and `high` bound an 80% band, if there is one."""

    speeds: Array
    source: Array
    low: Array | None = None
    high: Array | None = None
