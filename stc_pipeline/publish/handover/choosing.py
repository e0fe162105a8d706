"""Which tables and days may be handed over."""

from dataclasses import dataclass
from datetime import date

from stc_pipeline.answers.selection import select
from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.project import Project
from stc_pipeline.publish.handover.pooled import POOLED_TABLES
from stc_pipeline.publish.loading import read_model
from stc_pipeline.retention import require_on_map
from stc_pipeline.sql.models import FOLDER, load_models
from stc_pipeline.store.comments import described_tables
from stc_pipeline.store.partitions import Store
from stc_pipeline.store.schemas import TABLES, Table
from stc_pipeline.tables.forgetting.models import ModelJudge
from stc_pipeline.tables.registry import open_pipeline

# The other tables are the method's workings, and are published only if they are named.
RESULTS = (
    *("road_segments", "segment_names", "zone_segments", "calendar", "corridor_segments", "stop_legs"),
    *("interval_speeds", "completed_speeds", "corridor_times", "congestion_events", "closures", "closed_segments"),
)


@dataclass(frozen=True)
class Choice:
    partitions: dict[Table, list[date | None]]
    days: list[date] | None
    """The days that were asked for; None for all."""
    notes: list[str]
    """What is left out, and why."""


def choose(project: Project, names: list[str] | None, days: str | None) -> Choice:
    """A table that was named and cannot be published is an error. Any other is left out, with a note."""
    store, tables = project.store, described_tables(project.root)
    if not store.days("completed_speeds"):
        raise StcError(f"{store.root}: no day has been built. Run `stc run` first.")
    broken = load_models(project.root / FOLDER).broken
    for name in names or ():
        if name not in tables:
            raise broken.get(name) or StcError(f'there is no table {name!r}. `stc sql "show tables"` lists them.')
    selection = select(project, days) if days is not None else None
    choice = Choice({}, selection.days if selection else None, selection.notes if selection else [])
    if not names:
        choice.notes.extend(f"{name} is left out: its model is broken." for name in broken)
    freshness = Freshness(open_pipeline(project))
    judge, left_out = ModelJudge(freshness.pipeline, date.max), dict[str, dict[str, None]]()
    marts = [name for name, table in tables.items() if table.group == "marts" and not name.startswith("stg_")]
    for name in names or (*RESULTS, *marts):
        stored: list[date | None] = [day for day in store.days(name) if choice.days is None or day in choice.days]
        if not tables[name].is_daily:
            stored = [None] if store.path(name).exists() else []
        reasons = {day: _why_left_out(freshness, judge, choice, name, day) for day in stored}
        if kept := [day for day in stored if not reasons[day]]:
            choice.partitions[tables[name]] = kept
        refused = {day: reason for day, reason in reasons.items() if reason}
        if names and not kept:
            raise StcError(f"{name} cannot be published: {next(iter(refused.values()), 'it has not been built')}.")
        for reason in refused.values():
            n_days = list(refused.values()).count(reason)
            left_out.setdefault(reason, {})[f"{name} ({n_days:,} of its days)" if kept else name] = None
    choice.notes.extend(f"left out {', '.join(what)}: {reason}." for reason, what in left_out.items())
    return choice


def countable_days(store: Store, days: list[date] | None) -> list[date]:
    """Those whose passes are still stored, of `days` or else of the days on which the fleet drove."""
    if days is None:
        driven = read_model(store, "stg_days", ["day"])
        days = [] if driven is None else sorted(driven["day"])
    return [day for day in days if not store.is_forgotten(day)]


def _why_left_out(freshness: Freshness, judge: ModelJudge, choice: Choice, name: str, day: date | None) -> str | None:
    store, fewest = freshness.pipeline.store, freshness.pipeline.project.settings.publish.min_vehicles
    if store.read_record(name, day) is None:
        raise store.damage_error(name, day)
    if reason := judge.why_withheld(name, day):
        return reason
    if fewest > 1 and not _is_of_no_vehicle(freshness, name):
        if name not in POOLED_TABLES:
            return f"some numbers may rest on fewer than {fewest} vehicles (publish.min_vehicles)"
        if not countable_days(store, [day] if day else choice.days):
            return "the vehicles of a forgotten day cannot be counted for publish.min_vehicles"
    if day:
        try:
            require_on_map(store, name, day)
        except StcError:
            return "a forgotten day is on an older map; `stc status` says whether a run can move it"
    return None


def _is_of_no_vehicle(freshness: Freshness, name: str) -> bool:
    """Whether it is built from the map and the settings alone. A stale model may have read other tables."""
    if name in TABLES:
        return TABLES[name].group == "network" or name == "corridor_segments"
    step = freshness.pipeline.step_of[name]
    return all(_is_of_no_vehicle(freshness, need.table) for need in step.needs) and not freshness.changes(step, None)
