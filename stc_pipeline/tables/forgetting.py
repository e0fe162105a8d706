"""Remove what names a vehicle or a person from the days before a date, and keep their speeds."""

from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from stc_pipeline.core.errors import InputError, StcError
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.sql.models import FOLDER, load_models
from stc_pipeline.sql.personal import personal_columns
from stc_pipeline.store.journal import Journal, commit
from stc_pipeline.store.partitions import FORGOTTEN_FILE, NO_DAY, BuildRecord
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.days import known_days
from stc_pipeline.tables.sql_models import MARK
from stc_pipeline.tables.status import day_status
from stc_pipeline.traces.cache.manifest import MANIFEST_FILE, Manifest, load_manifest, manifest_text

# No run can make an outdated day any fresher.
FINISHED_STATES = ("built", "retained", "outdated")
EVALUATED_TRIPS = Path("evaluation", "vehicle_trips.csv")


@dataclass(frozen=True)
class Removal:
    table: str
    days: list[date | None]
    """None stands for a table without days."""
    reason: str


@dataclass(frozen=True)
class Plan:
    before: date
    days: list[date]
    """Those that have not been forgotten yet."""
    trace_files: list[str]
    """They still hold those days, and are the user's to delete."""
    cache_pieces: list[Path]
    cache_index: str
    """What is left of the cache's manifest."""
    other_files: list[Path]
    removals: list[Removal] = field(default_factory=list)
    kept_models: list[str] = field(default_factory=list)
    """They read a table that has personal columns, and take none of those."""
    unjudged_models: list[str] = field(default_factory=list)
    """Their rows of days that were forgotten earlier stay, though it cannot be told now what those hold."""


def plan_forgetting(pipeline: Pipeline, before: date) -> Plan:
    """Removes nothing. Raises if anything would be lost that the user has not asked to lose."""
    store = pipeline.store
    # A day outside the schedule is not a known day, but its records would go too.
    days = sorted({*known_days(pipeline), *store.days("raw_traces")})
    days = [day for day in days if store.forgotten_before() <= day < before]
    _require_finished(pipeline, days)
    files = sorted({file for day in days for file in pipeline.staged.files(day)})
    others = [store.path("rejected_records", NO_DAY), pipeline.project.root / EVALUATED_TRIPS]
    others += [store.cache / "failures", store.cache / "duckdb"]
    plan = Plan(before, days, files, *_cache_without(store.trace_cache, before), [p for p in others if p.exists()])
    for table in TABLES.values():
        if table.is_personal and (stored := [day for day in store.days(table.name) if day < before]):
            names = ", ".join(column.name for column in table.columns if column.is_personal)
            plan.removals.append(Removal(table.name, [*stored], f"it has {names}"))
    _plan_models(pipeline, plan)
    return plan


def forget(pipeline: Pipeline, plan: Plan) -> None:
    store, root = pipeline.store, pipeline.project.root
    # The day first, so that no run can take a table that has gone for one to rebuild.
    texts = {
        store.root / FORGOTTEN_FILE: f"{max(plan.before, store.forgotten_before())}\n",
        store.trace_cache / MANIFEST_FILE: plan.cache_index,
    }
    paths = [*plan.cache_pieces, *plan.other_files]
    for removal in plan.removals:
        for day in removal.days:
            file = store.path(removal.table, day)
            # The file by name, since its folder may be a link to another disk.
            paths += [file, file.parent] if day else [file]
    relative = {str(path.relative_to(root)): text for path, text in texts.items()}
    commit(store, Journal(relative, [str(path.relative_to(root)) for path in paths]))


def _require_finished(pipeline: Pipeline, days: list[date]) -> None:
    """What a day lacks when it is forgotten, it lacks for good."""
    for failure in pipeline.staged.failures if days else ():
        if (shared := sorted(set(days) & set(failure.days))) or not failure.days:
            raise StcError(
                f"{shared[0] if shared else 'These days'} may lack the records of a file that cannot be read, so "
                f"nothing was removed. Mend the file or add it to traces.exclude, then `stc run`. {failure.message}"
            )
    known = known_days(pipeline)
    freshness = Freshness(pipeline, {*known, *days})
    for day in days:
        if (found := day_status(freshness, day)).state not in FINISHED_STATES:
            fix = "Run `stc run` first" if day in known else "Widen [schedule] to include it, and run `stc run` first"
            fix += f", or give --before {day}" * (day != days[0])
            raise StcError(
                f"{day} is {found.state} ({found.notes}), and a forgotten day is never built again, so nothing was "
                f"removed. {fix}."
            )


def _cache_without(cache: Path, before: date) -> tuple[list[Path], str]:
    """Drop every parsed file that has rows before a day, or none of any day. Those still there are parsed again."""
    entries = load_manifest(cache).entries
    kept = {name: entry for name, entry in entries.items() if min(entry.days, default="") >= str(before)}
    used = {entry.key for entry in kept.values()}
    pieces = [path for path in sorted(cache.glob("*")) if path.suffix in (".rows", ".tmp") and path.stem not in used]
    return pieces, manifest_text(Manifest(kept, {}, is_complete=False))


def _plan_models(pipeline: Pipeline, plan: Plan) -> None:
    store, folder = pipeline.store, pipeline.project.root / FOLDER
    models, freshness = load_models(folder), Freshness(pipeline)
    personal = personal_columns(pipeline.project, models.usable)
    reached = {name for name, table in TABLES.items() if table.is_personal}
    for name, usable in models.usable.items():
        if personal[name] or reached.intersection(usable.refs):
            reached.add(name)
    # In the order of building, so that an error names the first model of a chain.
    for name in dict.fromkeys([*models.usable, *sorted(path.name for path in store.root.glob("[!.]*/"))]):
        model, columns = models.usable.get(name), personal.get(name)
        gone: list[date | None] = []
        is_kept = is_unjudged = False
        for day, built in _model_partitions(pipeline, name, plan.before).items():
            is_open = day is None or day >= store.forgotten_before()
            is_judged = columns is not None
            if model and model.spec.personal is None and built and _is_of_other_sql(freshness, name, day, built, plan):
                # Today's SQL says nothing of these rows. Only the tables that they were made from are known.
                if not reached.intersection(key.partition("/")[0] for key in built.inputs):
                    continue
                if day is None:
                    plan.removals.append(Removal(name, [None], "it is stale, and was made from vehicles' records"))
                    continue
                is_judged = False
            if is_judged:
                gone += [day] * bool(columns)
                is_kept |= not columns and any(personal[ref] for ref in (model.refs if model else ()))
            elif not is_open:
                is_unjudged = True
            elif model:
                cause = f"it cannot be told whether its rows of {day or 'all days'} are personal"
                fix = f"Write `personal: true` or `personal: false` in {name}.yml; nothing was removed"
                raise InputError(model.file, cause, fix)
            else:
                state = f"broken ({models.broken[name]})" if name in models.broken else f"not in {folder}"
                cause = f"its rows of {day or 'all days'} cannot be judged, since the model {name} is {state}"
                fix = "Restore the model, or delete this table's folder; nothing was removed"
                raise InputError(store.root / name, cause, fix)
        if gone and columns:
            column, source = next(iter(columns.items()))
            is_declared = model and model.spec.personal
            reason = "it is declared personal" if is_declared else f"{column} comes from {source}"
            plan.removals.append(Removal(name, gone, reason))
        plan.kept_models.extend([name] * is_kept)
        plan.unjudged_models.extend([name] * is_unjudged)


def _model_partitions(pipeline: Pipeline, name: str, before: date) -> dict[date | None, BuildRecord | None]:
    """Those that can hold the days. Users keep files of their own in data/, which are not among them."""
    store = pipeline.store
    if name in TABLES:
        return {}
    days = [day for day in (*store.days(name), None) if (day < before if day else store.path(name).exists())]
    records = {day: store.read_record(name, day) for day in days}
    return {
        day: built
        for day, built in records.items()
        if (built.inputs.get("code", "").startswith(MARK) if built else name in pipeline.step_of)
    }


def _is_of_other_sql(freshness: Freshness, name: str, day: date | None, built: BuildRecord, plan: Plan) -> bool:
    """Whether the model has been edited since. For a table without days, also whether what it read has changed."""
    step = freshness.pipeline.step_of[name]
    if day or step.is_daily:
        return built.inputs["code"] != step.revision
    # A change to a later day cannot have put the old days' ids in it.
    return any(key.partition("/")[2] < str(plan.before) for key in freshness.changes(step, None))
