"""The state of each day, with its reason."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from datetime import date

from stc_pipeline.core.zones import today
from stc_pipeline.engine.attempts import last_failure
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.engine.reasons import NOT_BUILT
from stc_pipeline.tables.state.days import known_days

NOTE_CHARS = 160
# The states of days that are not as they should be, though no run can mend them.
FAULTY = ("outdated", "damaged")


@dataclass(frozen=True)
class DayStatus:
    day: date | None
    state: str
    """built, partial, retained, forgotten, outdated, damaged, stale, missing or failed."""
    records: int | None
    rejected: int | None
    matched_share: float | None
    covered_share: float | None
    notes: str
    details: str = ""
    """The notes in full."""
    set_aside: str = ""
    """How many records were rejected, and how many speeds disbelieved, by reason."""
    fleets: str = ""
    """How many records each fleet has, if they are named."""

    @property
    def has_failed(self) -> bool:
        """Whether it failed, is damaged, or has a failed check."""
        return self.state in ("failed", "damaged") or (self.state == "built" and bool(self.notes))


def statuses(pipeline: Pipeline) -> list[DayStatus]:
    """A row a day, and one with no day if the network or a model over all days is not up to date."""
    days = known_days(pipeline)
    freshness = Freshness(pipeline, days)
    stale = set(freshness.stale_days())
    rows = [day_status(freshness, day) if day in stale else fresh_status(freshness, day) for day in days]
    freshness.ledger.save()
    return [*rows, day_status(freshness, None)] if freshness.stale_steps(None) else rows


def fresh_status(freshness: Freshness, day: date) -> DayStatus:
    if noted := (freshness.ledger.entry(day) or {}).get("status"):
        return DayStatus(day, *noted)
    row = day_status(freshness, day)
    freshness.ledger.note_fresh(day, status=astuple(row)[1:])
    return row


def day_status(freshness: Freshness, day: date | None) -> DayStatus:
    pipeline, stale = freshness.pipeline, freshness.stale_steps(day)
    raw, rejected, matched, speeds = (
        freshness.stored(table, day)
        for table in ("raw_traces", "rejected_records", "matched_points", "interval_speeds")
    )
    failures = [f"{step.name}: {message}" for step in stale if (message := last_failure(pipeline, step, day))]
    if failures:
        state, notes = "failed", failures[0]
    elif day and day >= today(pipeline.project.settings.timezone):
        state, notes = "partial", "the day is not over" + ("; newer records are not built yet" if stale else "")
    elif stale and (raw if day else freshness.stored("road_segments", None)) is None:
        state, notes = "missing", "not built yet"
    elif stale:
        changes = freshness.changes(stale[0], day)
        reason = "not built" if changes == [NOT_BUILT] else f"{', '.join(changes[:3])} changed"
        state, notes = "stale", f"{stale[0].name}: {reason}"
    elif day and (kept := freshness.retention.state(day)):
        state, notes = kept
    else:
        checks = [check for step in pipeline.steps if step.is_daily for check in step.checks if check.is_quick]
        verdicts = {check.name: check.run(pipeline, day) for check in checks}
        state = "built"
        notes = "; ".join(f"check {name} failed: {v.message}" for name, v in verdicts.items() if not v.passed)
    return DayStatus(
        day,
        state,
        raw.rows if raw else None,
        rejected.rows if rejected else None,
        matched.stats["matched_share"] if matched else None,
        speeds.stats["covered_share"] if speeds else None,
        _shortened(notes),
        notes,
        in_words(raw.stats.get("set_aside", {}) if raw else {}),
        in_words(raw.stats.get("fleets", {"traces": raw.rows}) if raw and pipeline.project.settings.fleets else {}),
    )


def _shortened(notes: str) -> str:
    """On one line. A message names its file first and its fix last, so the middle goes."""
    line, half = " ".join(notes.split()), NOTE_CHARS // 2
    return line if len(line) <= NOTE_CHARS else f"{line[:half]} … {line[3 - half :]}"


def added_up(texts: Iterable[str]) -> Counter[str]:
    """Of what `in_words` gave."""
    totals: Counter[str] = Counter()
    for count, name in re.findall(r"(\d[\d,]*) ([\w-]+)", " ".join(texts)):
        totals[name] += int(count.replace(",", ""))
    return totals


def in_words(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in sorted(counts.items()))
