"""Which partitions are stale: those whose recorded inputs differ from what they would be built from now."""

from collections.abc import Iterable
from datetime import date, timedelta
from functools import cached_property, reduce

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.core.zones import today
from stc_pipeline.engine.attempts import unrecorded_steps
from stc_pipeline.engine.ledger import Ledger
from stc_pipeline.engine.pipeline import Need, Pipeline, Step, partition_name
from stc_pipeline.engine.reasons import NOT_BUILT
from stc_pipeline.retention import PLACED_ON
from stc_pipeline.store.partitions import RAW, ROADS, BuildRecord


class Freshness:
    """The store as it will be once `days` are brought up to date. With `days=None` nothing will be built."""

    def __init__(self, pipeline: Pipeline, days: Iterable[date] | None = None) -> None:
        self.pipeline = pipeline
        self.days = None if days is None else set(days)
        self.retention = pipeline.retention()
        self._digests: dict[tuple[str, date | None], str | None] = {}
        self._stored_days: dict[str, list[date]] = {}
        self._bases: dict[str, dict[str, str]] = {}
        self._changes: dict[tuple[str, date | None], list[str]] = {}
        self._settings = pipeline.project.settings.model_dump()
        self._builds: dict[tuple[str, date | None], BuildRecord | None] = {}
        self._inputs: dict[tuple[str, date | None], dict[str, str]] = {}

    def stored(self, table: str, day: date | None) -> BuildRecord | None:
        if (table, day) not in self._builds:
            self._builds[table, day] = self.pipeline.store.read_record(table, day)
        return self._builds[table, day]

    def inputs(self, step: Step, day: date | None) -> dict[str, str]:
        """What the step would be built from."""
        if (step.name, day) not in self._inputs:
            inputs = {**self._basis(step), **step.sources(self.pipeline, day)}
            for need in step.needs:
                for other in self.days_read(need, day):
                    if digest := self._digest(need.table, other, is_history=day not in (None, other)):
                        inputs[partition_name(need.table, other)] = digest
            if day and self.retention.is_forgotten(day):
                inputs[ROADS] = self._digest(ROADS, None) or ""
            built = self.stored(RAW, day) if step.name == RAW else None
            if day and built and self.retention.has_only_lost_files(built, day):
                inputs["trace files"] = built.inputs["trace files"]
            self._inputs[step.name, day] = inputs
        return self._inputs[step.name, day]

    def changes(self, step: Step, day: date | None) -> list[str]:
        """Why the step must run; empty if it is fresh."""
        if (step.name, day) not in self._changes:
            if step.is_live:
                self._changes[step.name, day] = []
            elif day and self.retention.is_frozen(step.name, day):
                is_map_changing = self.days is not None and bool(self.changes(self.pipeline.step_of[ROADS], None))
                is_due = any(self.retention.wants_placing(table.name, day, is_map_changing) for table in step.outputs)
                self._changes[step.name, day] = [PLACED_ON] if is_due else []
            else:
                self._changes[step.name, day] = self._compare(step, day)
        return self._changes[step.name, day]

    def own_changes(self, step: Step, day: date | None, with_sources: bool) -> list[str]:
        """Those of `changes` that can be told without the trace files, which say what days are history."""
        if step.is_live or (built := self.stored(step.name, day)) is None:
            return []
        if day is None or (step.name == RAW and with_sources):
            return self.changes(step, day)
        wanted = self._basis(step) | (step.sources(self.pipeline, day) if with_sources else {})
        for need in step.needs:
            if self.pipeline.step_of[need.table].is_daily and (digest := self._digest(need.table, day)):
                wanted[partition_name(need.table, day)] = digest
        return sorted(key for key, value in wanted.items() if value != built.inputs.get(key))

    def changes_beyond_days(self, step: Step, day: date | None) -> list[str]:
        """The changes that new records do not explain, such as other settings or another network."""
        return [key for key in self.changes(step, day) if not self._depends_on_daily_data(key)]

    def _depends_on_daily_data(self, key: str) -> bool:
        """Whether an input is the trace files, a day's partition, or a table that is made from days."""
        step = self.pipeline.step_of.get(key)
        return "/" in key or key == "trace files" or (step is not None and self.pipeline.reads_days(step))

    def _compare(self, step: Step, day: date | None) -> list[str]:
        changed: set[str] = set()
        for table in step.outputs:
            if (built := self.stored(table.name, day)) is None:
                return [NOT_BUILT]
            if (wanted := self.inputs(step, day)) != built.inputs:
                changed |= {key for key, value in wanted.items() if value != built.inputs.get(key)}
                changed |= {key for key in built.inputs.keys() - wanted.keys() if not self._is_forgotten(key)}
        return sorted(changed)

    def _is_forgotten(self, key: str) -> bool:
        """What was learnt from a forgotten day stays good."""
        return "/" in key and self.retention.is_forgotten(date.fromisoformat(key.partition("/")[2]))

    def stale_steps(self, day: date | None) -> list[Step]:
        """Of a day, or (None) of the tables without days."""
        return [step for step in self.pipeline.steps if step.is_daily == (day is not None) and self.changes(step, day)]

    def due_steps(self, day: date | None) -> list[Step]:
        """Those that are stale, and those whose last attempt Dagster has not recorded as a success."""
        due = [*self.stale_steps(day), *unrecorded_steps(self.pipeline, day)]
        return [step for step in self.pipeline.steps if step in due]

    def due_days(self) -> list[date]:
        stale = set(self.stale_days())
        return [day for day in sorted(self.days or ()) if day in stale or unrecorded_steps(self.pipeline, day)]

    @cached_property
    def ledger(self) -> Ledger:
        bases = [self._basis(step) for step in self.pipeline.steps if step.is_daily]
        return Ledger(self.pipeline, self.retention, [bases, self.retention.reading])

    def stale_days(self) -> list[date]:
        """Of `days`. Those that the ledger vouches for are not compared, and those found fresh are entered in it."""
        days = sorted(self.days or ())
        stale: list[date] = []
        vouched = [self.ledger.entry(day) is not None for day in days]
        for day, is_vouched in zip(days, vouched, strict=True):
            if is_vouched and not (stale and (day - stale[-1]).days <= self.ledger.reach):
                self._changes.update({(step.name, day): [] for step in self.pipeline.steps})
            elif self.stale_steps(day):
                stale.append(day)
            elif not is_vouched:
                self.ledger.note_fresh(day)
        self.ledger.save()
        return stale

    def _basis(self, step: Step) -> dict[str, str]:
        """The inputs that are the same for every day."""
        if step.name not in self._bases:
            basis = {"code": step.revision}
            for name in step.settings:
                value = reduce(lambda section, key: section[key], name.split("."), self._settings)
                basis[f"setting {name}"] = fingerprint(value)
            for need in step.needs:
                if not self.pipeline.step_of[need.table].is_daily and (digest := self._digest(need.table, None)):
                    basis[need.table] = digest
            self._bases[step.name] = basis
        return self._bases[step.name]

    def days_read(self, need: Need, day: date | None) -> list[date]:
        if not self.pipeline.step_of[need.table].is_daily:
            return []
        if day is None:
            if need.table not in self._stored_days:
                # Release 0.2.0 built days in the future, and they must not push real days out of a window.
                stored, last = self.pipeline.store.days(need.table), today(self.pipeline.project.settings.timezone)
                self._stored_days[need.table] = sorted(day for day in {*stored, *(self.days or ())} if day <= last)
            return self._stored_days[need.table][-(need.last_days or 0) :]
        before = (day - timedelta(days=back) for back in range(1, need.days_before + 1))
        return [day, *(other for other in before if self.retention.has_records(other))]

    def _digest(self, table: str, day: date | None, is_history: bool = False) -> str | None:
        """Of the inputs that a partition will have been built from; None if it will not be there."""
        step = self.pipeline.step_of[table]
        is_due = self.days is not None and (day is None or day in self.days) and bool(self.changes(step, day))
        built, basis = self.stored(table, day), self._basis(step) if is_history else {}
        if day and self.retention.is_frozen(step.name, day):
            if not built or self.retention.has_lost_map(table, day):
                return None
            inputs = built.inputs | ({PLACED_ON: "next"} if is_due else {})
            # It can never be built by newer code, and it is placed on each new map.
            basis = {key: value for key, value in basis.items() if key.startswith("setting ")}
        elif is_due:
            inputs = self.inputs(step, day)
        elif built:
            inputs = built.inputs
        else:
            return None
        # A day left over from another network or other settings is no history for this one.
        if not basis.items() <= inputs.items():
            return None
        if (table, day) not in self._digests:
            content = built.stats.get("content") if built and not is_due else None
            self._digests[table, day] = content or fingerprint(inputs)
        return self._digests[table, day]
