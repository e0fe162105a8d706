"""Which partitions stay as they are, because what they were built from has gone for good."""

from datetime import date, datetime
from functools import cached_property

from stc_pipeline.core.zones import zone
from stc_pipeline.engine.pipeline import Pipeline, Step, fingerprint


class Retention:
    """A *retained* day has lost its trace files, and a *forgotten* one its records too."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline, self.forgotten_before = pipeline, pipeline.store.forgotten_before()
        self._retained: dict[date, bool] = {}

    @cached_property
    def _reader(self) -> Step:
        """The step that reads the trace files."""
        return next(step for step in self.pipeline.steps if step.is_daily and not step.needs)

    def is_forgotten(self, day: date | None) -> bool:
        return day is not None and day < self.forgotten_before

    def is_retained(self, day: date) -> bool:
        if day not in self._retained:
            self._retained[day] = self.is_old(day) and self._has_lost_files(day)
        return self._retained[day]

    def has_records(self, day: date) -> bool:
        """Or had them."""
        return bool(self.pipeline.staged.rows_read(day)) or self.is_retained(day) or self.is_forgotten(day)

    def is_frozen(self, step: Step, day: date | None) -> bool:
        if day is None:
            return False
        if self.is_forgotten(day):
            # Only a new table can be built, from those that remain.
            path, step_of = self.pipeline.store.path, self.pipeline.step_of
            sources = [path(need.table, day) for need in step.needs if step_of[need.table].is_daily]
            return path(step.name, day).exists() or not sources or not all(file.exists() for file in sources)
        return self.is_retained(day) and (step is self._reader or self._has_moved(day))

    def is_old(self, day: date) -> bool:
        settings = self.pipeline.project.settings
        after_days = settings.traces.retain_after_days
        return after_days is not None and (datetime.now(zone(settings.timezone)).date() - day).days >= after_days

    def _has_lost_files(self, day: date) -> bool:
        """Fewer rows under the same names are a correction, and as many under other names are a renaming."""
        built, staged = self.pipeline.store.read_record(self._reader.name, day), self.pipeline.staged
        if built is None or staged.rows_read(day) >= built.stats["rows_read"]:
            return False
        return built.stats.get("file_names") != staged.names_digest(day)

    def _has_moved(self, day: date) -> bool:
        """In another time zone the stored records are not those of the day, so nothing can be built from them."""
        built = self.pipeline.store.read_record(self._reader.name, day)
        assert built is not None
        return built.inputs["setting timezone"] != fingerprint(self.pipeline.project.settings.timezone)
