"""The [fleets.NAME] tables of stc.toml."""

from collections.abc import Iterable
from pathlib import PurePosixPath
from typing import NamedTuple

from pydantic import Field, field_validator

from stc_pipeline.config.live import Feed
from stc_pipeline.config.section import Section
from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.conditions import parse_condition

# Where the feeds' replies are kept, and within it those that cannot be read. Readers pass over a name that starts so.
POLLS_FOLDER, ASIDE = "polls", "_unreadable"


class Selection(Section):
    where: str | None = Field(
        default=None, description="SQL condition on kept columns: the records that drive like other traffic."
    )

    @field_validator("where")
    @classmethod
    def _check_condition(cls, text: str | None) -> str | None:
        return text if text and text.strip() and parse_condition(text) else None


class FleetSettings(TraceSettings):
    feeds: list[Feed] = Field(default=[])
    measure: Selection = Selection()


class Fleet(NamedTuple):
    """A fleet's settings, with the project's defaults filled in."""

    name: str | None
    """None for the fleet that [traces] and live.feeds describe by themselves."""
    traces: TraceSettings
    feeds: list[Feed]
    where: str | None
    is_where_inherited: bool = False

    @property
    def prefix(self) -> str:
        """Goes before the ids of its vehicles, so that they differ from those of other fleets."""
        return f"{self.name}:" if self.name else ""

    def unkept_columns(self) -> list[str]:
        """Those that `where` reads, and that the fleet does not keep."""
        kept = {name.lower() for name in self.traces.kept}
        return [name for name in parse_condition(self.where).columns if name.lower() not in kept] if self.where else []


def resolve_fleets(defaults: Fleet, named: dict[str, FleetSettings]) -> list[Fleet]:
    """In order. Files and feeds of `defaults` that no named fleet has are a fleet of their own, which comes first."""
    if not named:
        return [defaults]
    fleets = [_with_defaults(name, own, defaults) for name, own in named.items()]
    claimed = [path for fleet in fleets for path in fleet.traces.paths]
    paths = [path for path in defaults.traces.paths if not is_within(path, [*claimed, POLLS_FOLDER])]
    if paths or defaults.feeds:
        fleets.insert(0, defaults._replace(traces=defaults.traces.model_copy(update={"paths": paths})))
    return fleets


def _with_defaults(name: str, own: FleetSettings, defaults: Fleet) -> Fleet:
    values = defaults.traces.model_dump(exclude_unset=True, exclude={"paths"} if own.feeds else None)
    traces = TraceSettings.model_validate(values | own.model_dump(exclude_unset=True, exclude={"feeds", "measure"}))
    if "where" in own.measure.model_fields_set:
        return Fleet(name, traces, own.feeds, own.measure.where)
    fleet = Fleet(name, traces, own.feeds, defaults.where, is_where_inherited=True)
    return fleet._replace(where=None) if fleet.unkept_columns() else fleet


def is_within(path: str, others: Iterable[str]) -> bool:
    """Whether one of `others` is the same, a folder above it, or a pattern that fits it."""
    own, outer = PurePosixPath("/", path), (PurePosixPath("/", other) for other in others)
    return any(own.is_relative_to(other) or own.match(str(other)) for other in outer)
