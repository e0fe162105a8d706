"""Which days cannot be rebuilt from the trace files, because some of what they were built from has gone."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date
from functools import cached_property

import polars as pl
from filelock import FileLock

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.core.zones import rules_digest, today
from stc_pipeline.project import Project
from stc_pipeline.retention import carrying, maps, recutting
from stc_pipeline.store.partitions import RAW, BuildRecord, Store
from stc_pipeline.traces.cache.staging import Staged
from stc_pipeline.traces.remote import is_url

CLOCK_SETTINGS = ("timezone", "time_format")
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

    def __init__(
        self, project: Project, store: Store, staged: Callable[[], Staged], sources: Mapping[str, list[str]]
    ) -> None:
        """`sources` has, for each daily table, the daily tables that it is built from."""
        self._settings, self._store, self._read_files, self._sources = project.settings, store, staged, sources
        self._after_days = project.settings.retain_after_days
        self._root, self._grid = project.root, project.grid
        self.forgotten_before = store.forgotten_before()
        self._forgotten: dict[date | None, bool] = {}
        self._retained: dict[date, bool] = {}

    @property
    def _staged(self) -> Staged:
        return self._read_files()

    @cached_property
    def reading(self) -> dict[str, str]:
        """A fingerprint of each setting with which files are read."""
        named: dict[str, object] = {"timezone": self._settings.timezone}
        for fleet in self._settings.all_fleets:
            section = f"fleets.{fleet.name}" if fleet.name else "traces"
            named |= {
                f"{section}.{key}": value for key, value in fleet.traces.model_dump(exclude=NOT_FOR_READING).items()
            }
        return {name: fingerprint(value)[:8] for name, value in named.items()}

    def is_forgotten(self, day: date | None) -> bool:
        if day not in self._forgotten:
            self._forgotten[day] = day is not None and self._store.is_forgotten(day)
        return self._forgotten[day]

    def is_old(self, day: date) -> bool:
        """Whether the day keeps its records when a file goes. Once it has done so, no setting makes it young again."""
        is_of_age = self._after_days is not None and (self._today - day).days >= self._after_days
        return is_of_age or self.is_forgotten(day) or self._store.retained_marker(day).exists()

    @cached_property
    def _today(self) -> date:
        return today(self._settings.timezone)

    def is_retained(self, day: date) -> bool:
        if day not in self._retained:
            self._retained[day] = not self.is_forgotten(day) and self.is_old(day) and self._has_lost_files(day)
            if self._retained[day]:
                with suppress(OSError):  # a store that cannot be written can still be looked at
                    self._store.mark_retained(day)
        return self._retained[day]

    def has_records(self, day: date) -> bool:
        """Or had them."""
        return bool(self._staged.rows_read(day)) or self.is_retained(day) or self.is_forgotten(day)

    def is_frozen(self, table: str, day: date | None) -> bool:
        """Of a forgotten day, only a new table can be built, and only from those that remain."""
        if day is None or not self.is_forgotten(day):
            return False

        def is_at_hand(source: str) -> bool:
            if self._store.path(source, day).exists():
                return not maps.has_lost_map(self._store, source, day)
            return not self.is_frozen(source, day)

        sources = self._sources[table]
        return self._store.path(table, day).exists() or not sources or not all(map(is_at_hand, sources))

    def has_lost_map(self, table: str, day: date) -> bool:
        """Whether the map that a frozen partition was built on was not kept, so that nothing can use it."""
        return maps.has_lost_map(self._store, table, day)

    def wants_placing(self, table: str, day: date, is_map_changing: bool) -> bool:
        """Whether a frozen partition has the segments of another map, and can be placed on this one."""
        store = self._store
        if not (store.read_record(table, day, as_built=True) and maps.names_segments(store.built_path(table, day))):
            return False
        if self.has_lost_map(table, day):
            return False
        return is_map_changing or not store.read_record(table, day) or not maps.is_on_current_map(store, table, day)

    def place(self, tables: list[str], day: date) -> list[str]:
        """Carry frozen partitions onto the present map. Returns warnings."""
        from stc_pipeline.retention.placing import place  # loads PROJ

        return place(self._store, tables, day)

    def state(self, day: date) -> tuple[str, str] | None:
        """The state and the note for `stc status`, unless the day is an ordinary one."""
        if self.is_forgotten(day):
            return self._forgotten_state(day)
        if not self.is_retained(day):
            return None
        built = self._store.read_record(RAW, day)
        if built and (unapplied := sorted(self._differing(self._carried_with(built)))):
            return "outdated", (
                f"{', '.join(unapplied)} changed, but cannot be applied to records whose files are gone. "
                "Put the files back, or give up those records with `stc run --from-files`."
            )
        return "retained", "trace files are gone; their records are kept"

    def _forgotten_state(self, day: date) -> tuple[str, str]:
        store = self._store
        for table in self._sources:
            if store.built_path(table, day).exists() and not store.read_record(table, day, as_built=True):
                return "damaged", str(store.damage_error(table, day))
        if (speeds := store.read_record("completed_speeds", day)) is None:
            return "forgotten", "its records are gone"
        if self.has_lost_map("completed_speeds", day):
            return "outdated", f"{maps.NOT_KEPT}, so it is left out of the history and the marts."
        note = "its records are gone; its speeds are kept"
        if share := speeds.stats.get("left_out_share"):
            note += f", but for {share:.1%} of its roads"
        return "forgotten", note

    def records_to_carry(self, day: date) -> pl.DataFrame | None:
        """The stored records that must outlast reading the day's files again."""
        if (built := self._store.read_record(RAW, day)) is None:
            if self.is_retained(day):
                raise self._store.damage_error(RAW, day, is_last_copy=True)
            return None
        if not self._may_have_lost(built, day):
            return None
        is_young = not (self.is_old(day) or built.stats.get("carried"))
        is_same_clock = not any(name.endswith(CLOCK_SETTINGS) for name in self._settings_changed(built))

        def is_withdrawn(name: str | None) -> bool:
            return is_young and self._is_folder_there(name)

        return carrying.records_missing_from_files(
            self._store, self._staged, built, self._grid(day), is_withdrawn, is_same_clock
        )

    def _is_folder_there(self, name: str | None) -> bool:
        """A share that is not mounted looks like a folder that is missing or empty. A bucket would not be listed."""
        return name is None or is_url(name) or any((self._root / name).parent.glob("[!.]*"))

    def recut_days(self) -> None:
        """Call this before days are read again: a new time zone may have put stored records into other days."""
        store, timezone = self._store, self._settings.timezone
        # The note only spares looking at every day again.
        note, rules = store.cache / "days-cut-for.txt", f"{timezone} {rules_digest(timezone)}"
        with FileLock(store.cache / "locks" / "recut"):
            if note.exists() and note.read_bytes() == rules.encode():
                return
            for day in store.days(RAW):
                if self._may_hold_other_days(day) and (carried := self.records_to_carry(day)) is not None:
                    recutting.recut(store, timezone, day, carried, lambda other: not self.is_forgotten(other))
            store.write_text(note, rules)

    def _may_hold_other_days(self, day: date) -> bool:
        """Release 0.3.0 left such records in their old days."""
        grid, built = self._grid(day), self._store.read_record(RAW, day)
        if built is None:
            return False
        return built.inputs.get("midnights") != f"{grid.start_us} {grid.end_us}" or "carried_with" in built.stats

    def carried_rejects(self, day: date, files: set[str | None]) -> pl.DataFrame:
        return carrying.carried_rejects(self._store, self._staged, day, files)

    def provenance(self, day: date, n_carried: int) -> dict[str, object]:
        """What a new partition of raw_traces notes of its files, by which its records are judged later."""
        noted = {"sources": self._staged.sources(day), "carried": n_carried, "read_with": self.reading}
        if n_carried and (former := self._store.read_record(RAW, day)):
            noted["carried_with"] = self._carried_with(former)
        return noted

    def _may_have_lost(self, built: BuildRecord, day: date) -> bool:
        """Whether some of the stored records came from a file that has gone or changed since."""
        staged = self._staged
        if "sources" not in built.stats:  # written by release 0.2.0 or earlier
            return built.inputs["trace files"] != staged.fingerprint(day)
        present, sources = staged.digests_for(day), staged.sources(day)
        return bool(built.stats["carried"]) or any(
            digest not in present and sources.get(name, [None])[-1] != rows
            for name, (digest, rows) in built.stats["sources"].items()
        )

    def _has_lost_files(self, day: date) -> bool:
        store, staged = self._store, self._staged
        # The rejections bear the same note of the files, and so can stand witness for a damaged raw_traces.
        if built := store.read_record(RAW, day):
            return bool(built.rows) and self._may_have_lost(built, day)
        if built := store.read_record("rejected_records", day):
            return self._may_have_lost(built, day)
        matched = store.read_record("matched_points", day)
        return store.is_last_copy(RAW, day) or (matched.rows if matched else 0) > staged.rows_read(day)

    def has_only_lost_files(self, built: BuildRecord, day: date) -> bool:
        """Whether reading the day again would give just what is stored, so that it need not be read."""
        if "sources" not in built.stats or not self.is_retained(day):
            return False
        staged, stored = self._staged, built.stats["sources"]
        present, sources = staged.digests_for(day), staged.sources(day)
        return all(stored.get(name, [None])[-1] == rows for name, (_, rows) in sources.items()) and all(
            name in sources or (digest not in present and not staged.reaches(name, day))
            for name, (digest, _) in stored.items()
        )

    def _settings_changed(self, built: BuildRecord) -> set[str]:
        """Since a partition of raw_traces was written."""
        if "read_with" not in built.stats:
            timezone = fingerprint(self._settings.timezone)
            return {"timezone"} if built.inputs["setting timezone"] != timezone else set()
        return self._differing(built.stats["read_with"])

    def _carried_with(self, built: BuildRecord) -> dict[str, str]:
        """The settings that a partition's records were read with, which must be noted if any is carried over."""
        changed = dict.fromkeys(self._settings_changed(built), "other")
        return {**self.reading, **built.stats.get("read_with", changed), **built.stats.get("carried_with", {})}

    def _differing(self, noted: dict[str, str]) -> set[str]:
        """Also the fleets that the project no longer has, whose records would pass for the first fleet's."""
        gone = {name.rpartition(".")[0] for name in noted.keys() - self.reading.keys() if name.startswith("fleets.")}
        gone -= {f"fleets.{name}" for name in self._settings.fleets}
        return gone | {name for name, value in self.reading.items() if noted.get(name, value) != value}
