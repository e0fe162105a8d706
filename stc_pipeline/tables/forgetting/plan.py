"""What forgetting the days before a date removes, and the removal itself."""

from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path

from stc_pipeline.config.fleets import ASIDE, POLLS_FOLDER
from stc_pipeline.core.clock import US
from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.retention import keep_current_map
from stc_pipeline.store.journal import Journal, commit
from stc_pipeline.store.partitions import FORGOTTEN_FILE, NO_DAY
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.forgetting.models import Fate, ModelJudge, Ruling
from stc_pipeline.tables.state.days import known_days
from stc_pipeline.tables.state.status import day_status
from stc_pipeline.traces.cache.manifest import MANIFEST_FILE, Manifest, load_manifest, manifest_text, unused_files

# No run can make an outdated day any fresher.
FINISHED_STATES = ("built", "retained", "outdated")
EVALUATED_TRIPS = Path("evaluation", "vehicle_trips.csv")


@dataclass(frozen=True)
class Plan:
    before: date
    days: list[date]
    """The days that have not been forgotten yet."""
    trace_files: list[str]
    """The files that still hold records of those days. The user must delete them."""
    rulings: list[Ruling]
    other_files: list[Path]
    cache_pieces: list[Path]
    cache_indexes: dict[Path, str]
    """What is left of the manifest of each fleet's cache."""

    def tables(self, fate: Fate) -> dict[str, list[Ruling]]:
        found: dict[str, list[Ruling]] = {}
        for ruling in self.rulings:
            if ruling.fate is fate:
                found.setdefault(ruling.table, []).append(ruling)
        return found


def plan_forgetting(pipeline: Pipeline, before: date) -> Plan:
    """Make the plan, and remove nothing yet. Raises if anything would be lost that the user has not asked to lose."""
    store = pipeline.store
    # A day outside the schedule is not a known day, but its records would go too.
    days = sorted({*known_days(pipeline), *store.days("raw_traces")})
    days = [day for day in days if day < before and not store.is_forgotten(day)]
    _require_finished(pipeline, days)
    files = sorted({file for day in days for file in pipeline.staged.files(day)})
    others = [store.path("rejected_records", NO_DAY), pipeline.project.root / EVALUATED_TRIPS]
    others += [store.cache / "failures", store.cache / "duckdb"]
    # A reply that could not be read has no day but that of its poll, which is a day of UTC and an hour.
    until = f"{datetime.fromtimestamp(pipeline.project.grid(before).start_us / US, UTC):%Y-%m-%d/%H%M%S}"
    aside = sorted(pipeline.project.root.glob(f"{POLLS_FOLDER}/*/{ASIDE}/*/*"))
    others += [file for file in aside if f"{file.parent.name}/{file.stem:0<6}" < until]
    others = [path for path in others if path.exists()]
    rulings = []
    for table in TABLES.values():
        if names := ", ".join(column.name for column in table.columns if column.is_personal):
            stored = (day for day in store.days(table.name) if day < before)
            rulings += [Ruling(table.name, day, Fate.REMOVED, f"it has {names}") for day in stored]
    rulings += ModelJudge(pipeline, before).rulings()
    # Also the caches of fleets that the project no longer has.
    caches = {cache: _cache_without(cache, before) for cache in store.cache.glob(f"{store.trace_cache.name}*/")}
    pieces = [piece for its_pieces, _ in caches.values() for piece in its_pieces]
    return Plan(
        before,
        days,
        files,
        rulings,
        others,
        pieces,
        {cache / MANIFEST_FILE: index for cache, (_, index) in caches.items()},
    )


def forget(pipeline: Pipeline, plan: Plan) -> None:
    store, root = pipeline.store, pipeline.project.root
    # Mark the days as forgotten first, so that no run tries to rebuild a table that has just been removed.
    texts = {
        store.root / FORGOTTEN_FILE: f"{max(plan.before, store.forgotten_before())}\n",
        **plan.cache_indexes,
    }
    paths = [
        *plan.cache_pieces,
        *store.cache.glob(f"{store.live_trace_cache.name}*/"),
        *plan.other_files,
        *map(store.retained_marker, plan.days),
    ]
    paths += [note for note in store.unrecorded.glob("[0-9]*") if note.name < str(plan.before)]
    for ruling in plan.rulings:
        if ruling.fate is Fate.REMOVED:
            for file in {store.path(ruling.table, ruling.day), store.built_path(ruling.table, ruling.day)}:
                # The file by name, since its folder may be a link to another disk.
                paths += [file, file.parent] if ruling.day else [file]
    relative = {str(path.relative_to(root)): text for path, text in texts.items()}
    commit(store, Journal(relative, [str(path.relative_to(root)) for path in paths]))
    keep_current_map(store)


def _require_finished(pipeline: Pipeline, days: list[date]) -> None:
    """Refuse days that are not fully built, because a forgotten day can never be built again."""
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
            if day != days[0]:
                fix += f", or give --before {day}"
            raise StcError(
                f"{day} is {found.state} ({found.notes}), and a forgotten day is never built again, so nothing was "
                f"removed. {fix}."
            )


def _cache_without(cache: Path, before: date) -> tuple[list[Path], str]:
    """Drop every parsed file that has rows before a day, or none of any day. Those still there are parsed again."""
    entries = load_manifest(cache).entries
    kept = {name: entry for name, entry in entries.items() if min(entry.days, default="") >= str(before)}
    # A folder is left by a sort that was killed.
    files = sorted({*unused_files(cache, kept), *cache.glob("*/")})
    return files, manifest_text(Manifest(kept, {}, is_complete=False))
