"""Which days cannot be rebuilt from the trace files, because some of what they were built from has gone."""

from contextlib import suppress
from datetime import date
from functools import cached_property

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.core.zones import today
from stc_pipeline.engine.pipeline import Pipeline, Step
from stc_pipeline.store import maps
from stc_pipeline.store.partitions import RAW, BuildRecord

# The settings under [traces] that do not change what a file's rows are read as.
NOT_FOR_READING = {
    "paths",
    "gtfs",
    "retain_after_days",
    "max_line_bytes",
    "max_unpacked_gb",
    "max_span_days",
    "personal_columns",
}


class Retention:
    """A *retained* day has records whose trace files have gone, and a *forgotten* one has lost its records too."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline, self.forgotten_before = pipeline, pipeline.store.forgotten_before()
        self.after_days = pipeline.project.settings.traces.retain_after_days
        self._retained: dict[date, bool] = {}

    @cached_property
    def reading(self) -> dict[str, str]:
        """A fingerprint of each setting with which files are read."""
        settings = self.pipeline.project.settings
        values = settings.traces.model_dump(exclude=NOT_FOR_READING)
        named = {f"traces.{name}": value for name, value in values.items()} | {"timezone": settings.timezone}
        return {name: fingerprint(value)[:8] for name, value in named.items()}

    def is_forgotten(self, day: date | None) -> bool:
        return day is not None and day < self.forgotten_before

    def is_old(self, day: date) -> bool:
        """Whether the day keeps its records when a file goes. Once it has done so, no setting makes it young again."""
        is_of_age = self.after_days is not None and (self._today - day).days >= self.after_days
        return is_of_age or self.is_forgotten(day) or self.pipeline.store.retained_marker(day).exists()

    @cached_property
    def _today(self) -> date:
        return today(self.pipeline.project.settings.timezone)

    def is_retained(self, day: date) -> bool:
        if day not in self._retained:
            self._retained[day] = not self.is_forgotten(day) and self.is_old(day) and self._has_lost_files(day)
            if self._retained[day]:
                with suppress(OSError):  # a store that cannot be written can still be looked at
                    self.pipeline.store.mark_retained(day)
        return self._retained[day]

    def has_records(self, day: date) -> bool:
        """Or had them."""
        return bool(self.pipeline.staged.rows_read(day)) or self.is_retained(day) or self.is_forgotten(day)

    def is_frozen(self, step: Step, day: date | None) -> bool:
        """Of a forgotten day, only a new table can be built, and only from those that remain."""
        if not self.is_forgotten(day):
            return False
        assert day is not None
        store, step_of = self.pipeline.store, self.pipeline.step_of

        def is_at_hand(table: str) -> bool:
            if not store.path(table, day).exists():
                return not self.is_frozen(step_of[table], day)
            return maps.file_of(store, maps.version_of(store, table, day)) is not None

        sources = [need.table for need in step.needs if step_of[need.table].is_daily]
        return store.path(step.name, day).exists() or not sources or not all(map(is_at_hand, sources))

    def may_have_lost(self, built: BuildRecord, day: date) -> bool:
        """Whether some of the stored records came from a file that has gone or changed since."""
        staged = self.pipeline.staged
        if "sources" not in built.stats:  # written by release 0.2.0 or earlier
            return built.inputs["trace files"] != staged.fingerprint(day)
        present, sources = staged.digests_for(day), staged.sources(day)
        return bool(built.stats["carried"]) or any(
            digest not in present and sources.get(name, [None])[-1] != rows
            for name, (digest, rows) in built.stats["sources"].items()
        )

    def _has_lost_files(self, day: date) -> bool:
        store, staged = self.pipeline.store, self.pipeline.staged
        # The rejections bear the same note of the files, and so can stand witness for a damaged raw_traces.
        if built := store.read_record(RAW, day):
            return bool(built.rows) and self.may_have_lost(built, day)
        if built := store.read_record("rejected_records", day):
            return self.may_have_lost(built, day)
        matched = store.read_record("matched_points", day)
        return store.is_last_copy(RAW, day) or (matched.rows if matched else 0) > staged.rows_read(day)

    def has_only_lost_files(self, built: BuildRecord, day: date) -> bool:
        """Whether reading the day again would give just what is stored, so that it need not be read."""
        if "sources" not in built.stats or not self.is_retained(day):
            return False
        staged, stored = self.pipeline.staged, built.stats["sources"]
        present, sources = staged.digests_for(day), staged.sources(day)
        return all(stored.get(name, [None])[-1] == rows for name, (_, rows) in sources.items()) and all(
            name in sources or (digest not in present and not staged.reaches(name, day))
            for name, (digest, _) in stored.items()
        )

    def settings_changed(self, built: BuildRecord) -> set[str]:
        """Since a partition of raw_traces was written."""
        if "read_with" not in built.stats:
            timezone = fingerprint(self.pipeline.project.settings.timezone)
            return {"timezone"} if built.inputs["setting timezone"] != timezone else set()
        return self._differing(built.stats["read_with"])

    def carried_with(self, built: BuildRecord) -> dict[str, str]:
        """The settings that a partition's records were read with, which must be noted if any is carried over."""
        changed = dict.fromkeys(self.settings_changed(built), "other")
        return {**self.reading, **built.stats.get("read_with", changed), **built.stats.get("carried_with", {})}

    def unapplied_settings(self, day: date) -> list[str]:
        """Those that have changed since the retained records were read, and cannot be applied without the files."""
        built = self.pipeline.store.read_record(RAW, day) if self.is_retained(day) else None
        return sorted(self._differing(self.carried_with(built))) if built else []

    def _differing(self, noted: dict[str, str]) -> set[str]:
        return {name for name, value in self.reading.items() if noted.get(name, value) != value}
