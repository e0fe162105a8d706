"""What becomes of each stored partition of a SQL model when days are forgotten."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from enum import Enum, auto

from stc_pipeline.core.errors import InputError
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.sql.models import FOLDER, SHIPPED, load_models
from stc_pipeline.store.partitions import BuildRecord
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.forgetting.columns import EVERY_COLUMN, personal_columns
from stc_pipeline.tables.sql_models import MARK


class Fate(Enum):
    REMOVED = auto()
    KEPT = auto()
    """A user's model that was made from vehicles' records, but has no personal column."""
    UNJUDGED = auto()
    """It cannot be told whether this is personal. It is kept, because its day was forgotten earlier."""


@dataclass(frozen=True)
class Ruling:
    table: str
    day: date | None
    fate: Fate
    reason: str = ""


class ModelJudge:
    def __init__(self, pipeline: Pipeline, before: date) -> None:
        self._pipeline, self._store, self._before = pipeline, pipeline.store, before
        self._models = load_models(pipeline.project.root / FOLDER)
        self._personal = personal_columns(pipeline.project, self._models.usable)
        self._freshness = Freshness(pipeline)
        # The tables that personal values could have reached, whatever the SQL in between was.
        self._reached = {name for name, table in TABLES.items() if table.is_personal}
        for name, model in self._models.usable.items():
            if self._personal[name] or self._reached.intersection(model.refs):
                self._reached.add(name)

    def rulings(self) -> Iterator[Ruling]:
        """A ruling on each partition that could hold personal values of those days. Raises if one cannot be judged."""
        store = self._store
        folders = {path.name for path in store.root.glob("[!.]*/")} - TABLES.keys()
        # In the order of building, so that an error names the first model of a chain.
        for name in dict.fromkeys([*self._models.usable, *sorted(folders)]):
            days = [day for day in store.days(name) if day < self._before]
            for day in (*days, None) if store.path(name).exists() else days:
                built = store.read_record(name, day)
                # Users keep files of their own in data/.
                is_ours = built.inputs.get("code", "").startswith(MARK) if built else name in self._pipeline.step_of
                if is_ours and (ruling := self._rule(name, day, built)):
                    yield ruling

    def why_withheld(self, name: str, day: date | None) -> str | None:
        """Why a stored partition may not leave the project: it is personal, or that cannot be ruled out."""
        if columns := self._personal[name]:
            column, source = next(iter(columns.items()))
            return "it is declared personal" if column == EVERY_COLUMN else f"it is personal, by way of {source}"
        if name in TABLES or self._models.usable[name].spec.personal is False:
            return None
        if columns is None:
            return f"it cannot be told whether it is personal. Write `personal: true` or `false` in {name}.yml"
        model = self._models.usable[name]
        # A shipped model that an earlier release built is known by its columns.
        known = {column.name for column in model.table.columns}
        if model.file.is_relative_to(SHIPPED) and known.issuperset(self._store.scan(name, day).collect_schema()):
            return None
        return "it is stale, and may have been built from personal columns" if self._is_in_doubt(name, day) else None

    def _is_in_doubt(self, name: str, day: date | None) -> bool:
        """`stc forget` refuses stale days. Here they may be stored, and hold what today's SQL no longer gives."""
        if name in TABLES or (built := self._freshness.stored(name, day)) is None:
            return False
        read = {key.partition("/")[0] for key in built.inputs if key != "code" and not key.startswith("setting ")}
        if not any(table in self._reached or table not in self._personal for table in read):
            return False
        step, refs = self._pipeline.step_of[name], self._models.usable[name].refs
        if day and self._store.is_forgotten(day):
            return built.inputs["code"] != step.revision
        if self._freshness.own_changes(step, day, with_sources=False):
            return True
        return any(
            self._is_in_doubt(ref, other)
            for ref in refs
            if ref not in TABLES and not self._models.usable[ref].file.is_relative_to(SHIPPED)
            for other in (([day] if day else self._store.days(ref)) if self._pipeline.step_of[ref].is_daily else [None])
        )

    def _rule(self, name: str, day: date | None, built: BuildRecord | None) -> Ruling | None:
        model, columns = self._models.usable.get(name), self._personal.get(name)
        if model and model.spec.personal:
            return Ruling(name, day, Fate.REMOVED, "it is declared personal")
        if model and model.spec.personal is None and built and self._is_of_other_sql(name, day, built):
            # These rows were built by other SQL than today's, so we know only which tables they were made from.
            if not self._reached.intersection(key.partition("/")[0] for key in built.inputs):
                return None
            if day is None:
                return Ruling(name, day, Fate.REMOVED, "it is stale, and was made from vehicles' records")
            columns = None
        if columns:
            column, source = next(iter(columns.items()))
            return Ruling(name, day, Fate.REMOVED, f"its column {column} comes from {source}")
        if columns is not None:
            is_users = model and not model.file.is_relative_to(SHIPPED)
            return Ruling(name, day, Fate.KEPT) if is_users and name in self._reached else None
        if day and day < self._store.forgotten_before():
            return Ruling(name, day, Fate.UNJUDGED)
        raise self._refusal(name, day)

    def _is_of_other_sql(self, name: str, day: date | None, built: BuildRecord) -> bool:
        """Whether the model has been edited since. For a table without days, also whether what it read has changed."""
        step = self._pipeline.step_of[name]
        if day or step.is_daily:
            return built.inputs["code"] != step.revision
        # A change to a later day cannot have put the old days' ids in it.
        return any(key.partition("/")[2] < str(self._before) for key in self._freshness.changes(step, None))

    def _refusal(self, name: str, day: date | None) -> InputError:
        cause = f"it cannot be told whether the rows of {name} for {day or 'all days'} are personal"
        if model := self._models.usable.get(name):
            fix = f"Write `personal: true` or `personal: false` in {name}.yml"
            return InputError(model.file, f"{cause}, so nothing was removed", fix)
        if error := self._models.broken.get(name):
            cause += f" while the model is broken ({error.cause}), so nothing was removed"
            return InputError(error.file, cause, "Mend the model, and run `stc run` first")
        cause += f" without {name}.sql, so nothing was removed"
        return InputError(self._store.root / name, cause, f"Put that file back in {FOLDER}/, or delete this folder")
