"""What a step is: the tables it writes, what they depend on, and the checks on them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING

from stc_pipeline.store.schemas import Table

if TYPE_CHECKING:
    from stc_pipeline.engine.pipeline import Pipeline
    from stc_pipeline.tables.builder import TableBuild


@dataclass(frozen=True)
class Need:
    """A table that a step reads.

    A daily step needs its own day, and uses those of the `days_before` that have traces and have been built.
    A step without days reads every built day of a daily table.
    """

    table: str
    days_before: int = 0


@dataclass(frozen=True)
class Verdict:
    passed: bool
    message: str


@dataclass(frozen=True)
class Check:
    table: str
    name: str
    description: str
    run: Callable[["Pipeline", date | None], Verdict]
    is_quick: bool = False
    """Whether it reads only footers, so that `stc status` can afford it for every day."""


@dataclass(frozen=True)
class Step:
    outputs: tuple[Table, ...]
    build: Callable[["TableBuild"], None]
    needs: tuple[Need, ...] = ()
    settings: tuple[str, ...] = ()
    """Dotted names of the settings or sections that change its result."""
    revision: str = "1"
    """Change it when the code gives a different result, so that stored partitions are rebuilt."""
    sources: Callable[["Pipeline", date | None], dict[str, str]] = field(default=lambda pipeline, day: {})
    """Fingerprints of the user's files that it reads."""
    checks: tuple[Check, ...] = ()

    @property
    def name(self) -> str:
        return self.outputs[0].name

    @property
    def is_daily(self) -> bool:
        return self.outputs[0].is_daily
