"""The parsed traces, day by day. Everything here but the rows themselves comes from the manifest."""

import hashlib
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.traces.cache.manifest import FORMAT, UNDATED, Entry, Feed, Manifest, Part, pools_of, rows_path
from stc_pipeline.traces.inference.units import KMH_PER_UNIT, Choice, choose_unit, given_unit, usual_unit
from stc_pipeline.traces.sources import date_in_name, origin_of, polled_day

if TYPE_CHECKING:
    import polars as pl

FALSE_HEADINGS = "its headings do not follow the direction of travel and are ignored. Check traces.heading_column"


@dataclass(frozen=True)
class Failure:
    """A file that could not be read. `message` names it; `days` are those that lack rows because of it."""

    file: str
    message: str
    days: list[date]
    is_of_settings: bool = False
    """Whether the fault may well lie in stc.toml, so that nothing should be built."""


class Staged:
    def __init__(
        self,
        manifest: Manifest,
        settings: TraceSettings,
        cache: Path,
        today: date = date.max,
        mend: Callable[[], object] | None = None,
        prefix: str = "",
    ) -> None:
        self._cache, self._settings, self._mend, self._prefix = cache, settings, mend, prefix
        self._feeds: dict[str, list[Feed]] = defaultdict(list)
        concerns: dict[str, dict[str, None]] = defaultdict(dict)
        self.failures: list[Failure] = []
        self.n_files = len(manifest.entries)
        self.digests = {name: entry.digest for name, entry in manifest.entries.items()}
        """The digest of each file that exists. It is empty if the file cannot be read."""
        siblings = defaultdict(list)
        for name, entry in manifest.entries.items():
            for part in entry.parts:
                siblings[_family(name, part)].append(part.motion)
        self._usual_units = {family: usual_unit(motions) for family, motions in siblings.items()}
        # Among a day's replies that can be read, one that never could is odd, and no fault of the settings.
        polled = {
            name.rpartition("/")[0] for name, entry in manifest.entries.items() if entry.parts and polled_day(name)
        }
        for name, entry in sorted(manifest.entries.items()):
            is_odd = entry.error_kind == "NotTraces" or (entry.error_kind and name.rpartition("/")[0] in polled)
            if entry.error and is_odd and not entry.former_days:
                concerns["passed over, as " + entry.error.removeprefix(f"{name}: ").rstrip(".")][name] = None
            elif entry.error:
                days = [date.fromisoformat(day) for day in entry.days] or list(filter(None, [date_in_name(name)]))
                self.failures.append(Failure(name, entry.error, days, entry.error_kind == "UnknownColumn"))
            for part in entry.parts:
                for concern in self._add(name, entry, part, manifest):
                    concerns[concern][part.name] = None
        self.warnings = [summarise(list(names), concern) for concern, names in concerns.items()]
        self.warnings += _shared_ids(manifest)

        counts = {date.fromisoformat(day): _count(feeds) for day, feeds in self._feeds.items() if day != UNDATED}
        self._future = sorted(day for day in counts if day > today)
        if self._future:
            self.warnings.append(
                f"{self._feeds[self._future[0].isoformat()][0].name}: rows dated in the future, such as on "
                f"{self._future[0]}, are rejected ({sum(counts.pop(day) for day in self._future):,} in all). "
                "Check the tracker's clock, and traces.date_order."
            )
        self.days = fullest_span(counts, settings.max_span_days)
        self._inside = set(self.days)
        self._outside = sorted(counts.keys() - self._inside)
        if self._outside:
            self.warnings.append(
                f"{self._feeds[self._outside[0].isoformat()][0].name}: rows dated far from the rest, such as on "
                f"{self._outside[0]}, are rejected ({sum(counts[day] for day in self._outside):,} in all). "
                f"If they are real, raise traces.max_span_days from {settings.max_span_days}."
            )
        for failure in self.failures:  # a stray date in a file that is now unreadable must not become a day
            failure.days[:] = [day for day in failure.days if day <= today]
            if self.days:
                failure.days[:] = [
                    day for day in failure.days if abs((day - self.days[-1]).days) < settings.max_span_days
                ]

    def _add(self, name: str, entry: Entry, part: Part, manifest: Manifest) -> list[str]:
        """Enter a part under its days, and return what there is to say about it."""
        concerns = [*part.warnings, *([FALSE_HEADINGS] if part.motion.has_false_headings else [])]
        path = rows_path(self._cache, entry.key)
        for day, rows in part.days.items():
            choice = Choice(None)
            if part.has_speeds and day != UNDATED:
                # A refresh that is under way has not yet pooled the motion of its new days.
                pooled = (manifest.pooled[pool][1] for pool in pools_of(day, name) if pool in manifest.pooled)
                motion = part.motion if part.motion.tells_unit else next(pooled, part.motion)
                usual = self._usual_units[_family(name, part)]
                choice = choose_unit(part.name, part.named_unit, motion, self._settings, usual)
            concerns += [choice.warning] if choice.warning else []
            factor = KMH_PER_UNIT[choice.unit] if choice.unit else None
            is_given = part.has_speeds and given_unit(part.name, self._settings) != "auto"
            reading = (factor, not part.motion.has_false_headings, choice.is_forced, entry.digest, is_given)
            of_fleet = self._prefix, float(self._settings.max_speed_kmh)
            self._feeds[day].append(Feed(name, path, rows, *reading, entry.checksum, self._mend, *of_fleet))
        return concerns

    def joined(self, others: Iterable["Staged"]) -> "Staged":
        """This one, with the files of other fleets added."""
        for other in others:
            for day, feeds in other._feeds.items():
                self._feeds[day] += feeds
            self.failures += other.failures
            self.warnings += other.warnings
            self.digests |= other.digests
            self.n_files += other.n_files
            self._inside |= other._inside
            self._outside = sorted({*self._outside, *other._outside} - self._inside)
            self._future, self.days = sorted({*self._future, *other._future}), sorted(self._inside)
        return self

    def rows_by_file(self, day: date) -> list[tuple[str, int]]:
        """A file comes once for each of its parts."""
        return [(feed.name, feed.rows.n_rows) for feed in self.feeds(day)]

    def feeds(self, day: date | None) -> list[Feed]:
        """None stands for the rows that belong to no day."""
        if day is not None:
            return self._feeds[day.isoformat()] if day in self._inside else []
        return self._feeds_on([UNDATED, *self._outside, *self._future])

    def _feeds_on(self, days: Iterable[date | str]) -> list[Feed]:
        return [feed for day in days for feed in self._feeds.get(str(day), [])]

    def files(self, day: date | None) -> list[str]:
        """The source files that have rows of the day."""
        return sorted({feed.name for feed in self.feeds(day)})

    def sources(self, day: date) -> dict[str, list[str]]:
        """For each of those files, a digest of its content and one of the rows that it gives to the day."""
        given = defaultdict(list)
        for feed in self.feeds(day):
            given[feed.name].append(_reading(feed))
        speed = float(self._settings.max_speed_kmh)
        return {
            name: [self.digests[name], hashlib.sha256(repr((FORMAT, speed, feeds)).encode()).hexdigest()[:12]]
            for name, feeds in given.items()
        }

    @cached_property
    def _present(self) -> frozenset[str]:
        return frozenset(self.digests.values())

    def digests_for(self, day: date) -> frozenset[str]:
        """The digests of all the files that are there, or none for a day that lies outside traces.max_span_days."""
        return frozenset() if day in self._outside else self._present

    def feeds_by_day(self, names: list[str]) -> dict[date, list[Feed]]:
        """What some files give to each of their days, in the order of the days."""
        found = defaultdict(list)
        for name in names:
            for day, feed in self._by_file.get(name, []):
                found[day].append(feed)
        return dict(sorted(found.items()))

    @cached_property
    def _by_file(self) -> dict[str, list[tuple[date, Feed]]]:
        found = defaultdict(list)
        for day in self.days:
            for feed in self.feeds(day):
                found[feed.name].append((day, feed))
        return found

    def reaches(self, name: str, day: date) -> bool:
        """Whether a file exists and has rows within a day of this one.

        The margin allows for a corrected file whose times have moved by some hours.
        """
        days = [other for other, _ in self._by_file.get(name, [])]
        return bool(days) and days[0] - timedelta(1) <= day <= days[-1] + timedelta(1)

    def names_digest(self, day: date) -> str:
        return hashlib.sha256(repr(self.files(day)).encode()).hexdigest()[:16]

    def fingerprint(self, day: date | None) -> str:
        """Changes when the day's rows do. None stands for the rejects without a day."""
        feeds = [_reading(feed) for feed in self.feeds(day)]
        content = (FORMAT, float(self._settings.max_speed_kmh), feeds) if day and feeds else [f[:2] for f in feeds]
        return hashlib.sha256(repr(content).encode()).hexdigest()[:32]

    def rows_read(self, day: date | None) -> int:
        return _count(self.feeds(day))

    def undated_rejects(self) -> "pl.DataFrame":
        """Rows with no usable time, outside the span of days, or in the future."""
        from stc_pipeline.traces.cache.loading import read_undated

        return read_undated(self._feeds_on([UNDATED, *self._outside]), self._feeds_on(self._future))

    def read_day(self, day: date, chunk_rows: int = 1_000_000) -> Iterator[tuple["pl.DataFrame", "pl.DataFrame"]]:
        """Chunks of (raw_traces, rejected_records), by vehicle and time; none for a day without rows.

        A chunk has at most `chunk_rows` rows, unless one vehicle has more. Either frame may be empty.
        """
        for accepted, rejected in self.read_in_full(day, chunk_rows):
            yield accepted.select(accepted.columns[:6]), rejected.drop("is_harmless")

    def read_in_full(self, day: date, chunk_rows: int) -> Iterator[tuple["pl.DataFrame", "pl.DataFrame"]]:
        """As `read_day`, with the columns after the heading too, and whether each rejection is harmless."""
        if feeds := self.feeds(day):
            from stc_pipeline.traces.cache.loading import read_feeds

            yield from read_feeds(feeds, self._cache, self._settings.max_speed_kmh, max(chunk_rows, 1))


def _reading(feed: Feed) -> tuple[object, ...]:
    how = feed.name, feed.rows.digest, feed.kmh_per_unit, feed.has_headings, feed.is_unit_forced, feed.is_unit_given
    return (*how, feed.prefix, feed.max_speed_kmh) if feed.prefix else how


def _family(name: str, part: Part) -> tuple[object, ...]:
    """A key that the files of one export share.

    Their names differ only in numbers, or they lie in one folder and hold one vehicle each.
    """
    return part.named_unit, origin_of(name.rpartition("/")[0] if part.vehicle else name)


def _count(feeds: list[Feed]) -> int:
    return sum(feed.rows.n_rows for feed in feeds)


def summarise(names: list[str], concern: str) -> str:
    """One warning for all the files that it concerns."""
    others = f" and {len(names) - 1:,} more" if len(names) > 1 else ""
    return f"{names[0]}{others}: {concern}."


def fullest_span(counts: dict[date, int], span_days: int) -> list[date]:
    """The days in the stretch that holds the most rows; the latest such stretch if several do."""
    days = sorted(counts)
    ordinals = [day.toordinal() for day in days]
    totals = [0, *accumulate(counts[day] for day in days)]
    stretches = [(start, bisect_left(ordinals, first + span_days)) for start, first in enumerate(ordinals)]
    start, end = max(stretches, key=lambda ends: (totals[ends[1]] - totals[ends[0]], ends), default=(0, 0))
    return days[start:end]


def _shared_ids(manifest: Manifest) -> list[str]:
    """Files such as cab1/track.gpx and cab2/track.gpx would merge into one vehicle."""
    seen: dict[tuple[str, str], str] = {}
    for _, entry in sorted(manifest.entries.items()):
        for part in entry.parts:
            if part.vehicle is None or part.motion.n_steps < 1:
                continue
            busiest = max(part.days, key=lambda day: part.days[day].n_rows)
            other = seen.setdefault((part.vehicle, busiest), part.name)
            if other != part.name and other.rpartition("/")[2] == part.name.rpartition("/")[2]:
                return [
                    f"{other} and {part.name}: both are read as the vehicle {part.vehicle!r} on the same day. "
                    "If they are different vehicles, set traces.vehicle_pattern."
                ]
    return []
