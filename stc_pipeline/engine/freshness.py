"""Which partitions are stale: those whose recorded inputs differ from what they would be built from now."""

import hashlib
import json
from collections.abc import Iterable
from datetime import date, timedelta
from functools import reduce

from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.engine.step import Need, Step
from stc_pipeline.store.partitions import BuildRecord


def fingerprint(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:16]


def partition_name(table: str, day: date | None) -> str:
    return table if day is None else f"{table}/{day}"


class Freshness:
    """The store as it will be once `days` are brought up to date. With `days=None` nothing will be built."""

    def __init__(self, pipeline: Pipeline, days: Iterable[date] | None = None) -> None:
        self.pipeline = pipeline
        self.days = None if days is None else set(days)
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
                    if built := self._will_be(need.table, other, is_history=day not in (None, other)):
                        inputs[partition_name(need.table, other)] = fingerprint(built)
            self._inputs[step.name, day] = inputs
        return self._inputs[step.name, day]

    def changes(self, step: Step, day: date | None) -> list[str]:
        """Why the step must run; empty if it is fresh."""
        wanted, changed = self.inputs(step, day), set()
        for table in step.outputs:
            if (built := self.stored(table.name, day)) is None:
                return ["not built"]
            changed |= {key for key in wanted.keys() | built.inputs.keys() if wanted.get(key) != built.inputs.get(key)}
        return sorted(changed)

    def stale_steps(self, day: date | None) -> list[Step]:
        """Of a day, or (None) of the tables without days."""
        return [step for step in self.pipeline.steps if step.is_daily == (day is not None) and self.changes(step, day)]

    def _basis(self, step: Step) -> dict[str, str]:
        """The inputs that are the same for every day."""
        basis = {"code": step.revision}
        for name in step.settings:
            value = reduce(lambda section, key: section[key], name.split("."), self._settings)
            basis[f"setting {name}"] = fingerprint(value)
        for need in step.needs:
            if not self.pipeline.step_of[need.table].is_daily and (built := self._will_be(need.table, None)):
                basis[need.table] = fingerprint(built)
        return basis

    def days_read(self, need: Need, day: date | None) -> list[date]:
        if not self.pipeline.step_of[need.table].is_daily:
            return []
        if day is None:
            return sorted({*self.pipeline.store.days(need.table), *(self.days or ())})
        before = (day - timedelta(days=back) for back in range(1, need.days_before + 1))
        return [day, *(other for other in before if self.pipeline.staged.rows_read(other))]

    def _will_be(self, table: str, day: date | None, is_history: bool = False) -> dict[str, str] | None:
        step = self.pipeline.step_of[table]
        if self.days is not None and (day is None or day in self.days):
            return self.inputs(step, day)
        built = self.stored(table, day)
        # A day left over from another network or other settings is no history for this one.
        if built is None or (is_history and not self._basis(step).items() <= built.inputs.items()):
            return None
        return built.inputs
