"""A project: a folder with stc.toml and data/."""

import difflib
import os
import re
import shlex
import sys
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w
from pydantic import ValidationError

from stc_pipeline.config.section import Section
from stc_pipeline.config.settings import Settings
from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.errors import InputError
from stc_pipeline.store import journal
from stc_pipeline.store.partitions import Store

if TYPE_CHECKING:
    import duckdb

SETTINGS_FILE = "stc.toml"
# The sections whose keys are the user's own.
OPEN_SECTIONS = ("periods", "corridors", "fleets")


@dataclass(frozen=True)
class Project:
    root: Path
    settings: Settings

    @property
    def store(self) -> Store:
        return Store(self.root / "data")

    @property
    def network_path(self) -> Path:
        return self.root / Path(self.settings.network.path).expanduser()

    @property
    def gtfs_path(self) -> Path | None:
        return self.root / Path(feed).expanduser() if (feed := self.settings.gtfs) else None

    @property
    def zones_path(self) -> Path | None:
        return self.root / Path(file).expanduser() if (file := self.settings.zones.path) else None

    def connect(self) -> "duckdb.DuckDBPyConnection":
        """A DuckDB session in the project's time zone, with a view of every table. It blocks no run."""
        from stc_pipeline.store.catalog import connect

        return connect(self.store, self.settings.timezone)

    def grid(self, day: date) -> DayGrid:
        return DayGrid(day, self.settings.timezone, self.settings.interval_s)

    def history(self, day: date) -> list[date]:
        """The trailing window of a day, newest first."""
        return [day - timedelta(days=back) for back in range(1, self.settings.completion.history_days + 1)]


def open_project(folder: str | Path | None = None) -> Project:
    """The project in `folder`, else in STC_PROJECT, else in the current folder. It is never half forgotten."""
    root = Path(folder or os.environ.get("STC_PROJECT") or ".").expanduser().resolve()
    file = root / SETTINGS_FILE
    try:
        text = file.read_text(encoding="utf-8-sig")
        values = tomllib.loads(text)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(file, "not found", _where_to_look(root)) from None
    except UnicodeDecodeError as error:
        raise InputError(file, f"not UTF-8 ({error})", "Save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = " in " + repr(text.split("\n")[int(place[1]) - 1].strip()) if place else ""
        fix = 'Correct that line; text needs quotes, as in method = "stc"'
        raise InputError(file, f"not valid TOML: {error}{line}", fix) from None
    project = Project(root, parse_settings(values, file))
    project.store.check_format()
    if journal.finish(project.store):
        print("An interrupted `stc forget` has now been finished.", file=sys.stderr)
    return project


def _where_to_look(root: Path) -> str:
    above = [folder / SETTINGS_FILE for folder in root.parents]
    below = [file for depth in ("*", "data/*") for file in sorted(root.glob(f"{depth}/{SETTINGS_FILE}"))]
    nearby = [shlex.quote(str(file.parent)) for file in (*above, *below) if os.access(file, os.R_OK)]
    if nearby:
        return f"Try {' or '.join(f'--project {folder}' for folder in nearby[:3])}"
    return "Name a project with --project, or create one with `stc init`"


def parse_settings(values: dict[str, Any], file: object) -> Settings:
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        causes = "; ".join(_explain(problem) for problem in error.errors())
        raise InputError(file, causes, "Correct it; docs/settings.md lists every setting") from None


def _explain(problem: Any) -> str:
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        return _explain_unknown(key, isinstance(problem["input"], dict) and "." not in key)
    message: str = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "missing":
        return f"{key} is missing"
    return f"{key} = {problem['input']!r}: {message}" if key else message


def _explain_unknown(key: str, is_section: bool) -> str:
    known = [name for name, _, _ in all_settings()]
    if is_section:
        close = difflib.get_close_matches(key, {*OPEN_SECTIONS, *(name.rpartition(".")[0] for name in known)}, n=1)
        return f"[{key}] is not a section" + (f" (did you mean [{close[0]}]?)" if close else "")
    if sections := [name.rpartition(".")[0] for name in known if name.split(".")[-1] == key.split(".")[-1]]:
        places = (f"under [{section}]" if section else "at the top, above every [section]" for section in sections)
        return f"{key} is not a setting ({key.split('.')[-1]} belongs {' or '.join(places)})"
    close = difflib.get_close_matches(key, known, n=1)
    return f"{key} is not a setting" + (f" (did you mean {close[0]}?)" if close else "")


def all_settings(section: type[Section] = Settings, prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """The dotted name, default and description of every setting."""
    for name, field in section.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section):
            yield from all_settings(field.annotation, f"{name}.")
        elif name not in OPEN_SECTIONS:
            default = None if field.is_required() else field.get_default(call_default_factory=True)
            yield prefix + name, default, field.description or ""


def toml_value(value: Any) -> str:
    """A value on one line, so that it can also stand in a comment."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml_value(k)} = {toml_value(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


def render_settings(settings: Settings) -> str:
    """stc.toml with every setting described; those left at their default are commented out."""
    values = settings.model_dump()
    lines = ["# Relative paths start at this file. Remove the # before a setting to change it, then `stc run`."]
    current = ""
    for dotted, default, description in all_settings():
        section, _, name = dotted.rpartition(".")
        if section != current:
            # The mere presence of [live] turns on its sensor.
            lines += ["", f"{'# ' * (section == 'live' and not settings.is_live)}[{section}]"]
            current = section
        value = (values[section] if section else values)[name]
        if dotted in ("live.feeds", "live.webhooks"):
            value = settings.live.model_dump(exclude_defaults=True).get(dotted.removeprefix("live."), [])
        is_set = value is not None and (not section or value != default)
        shown = "..." if value is None else toml_value(value)
        lines += [f"## {description}", f"{'' if is_set else '# '}{name} = {shown}"]
    for section in OPEN_SECTIONS:
        lines += ["", f"[{section}]", f"## {Settings.model_fields[section].description}"]
        entries = settings.model_dump(exclude_none=True, exclude_unset=section == "fleets").get(section, {})
        lines += [f"{toml_value(name)} = {toml_value(value)}" for name, value in entries.items()]
    return "\n".join(lines) + "\n"
