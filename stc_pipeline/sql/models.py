"""Find the SQL models and put them in order. One that cannot be used is set aside with its reason, never raised."""

import difflib
import keyword
import re
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from itertools import takewhile
from pathlib import Path

from stc_pipeline.core.errors import InputError
from stc_pipeline.sql.spec import ModelSpec, parse_spec
from stc_pipeline.store.schemas import TABLES, Column, Table

FOLDER = "dbt_like_sql"
# Inside the package in a wheel, beside it in a checkout.
_PACKAGE = Path(__file__).resolve().parents[1]
SHIPPED = _PACKAGE / FOLDER if (_PACKAGE / FOLDER).is_dir() else _PACKAGE.parent / FOLDER
KINDS = {".sql": "sql", ".yml": "yml", ".yaml": "yml"}
REFS_SCHEMA = "refs"
# Comments and quoted text come first, so that braces inside them are left alone.
TOKEN = re.compile(
    r"""--[^\n]* | /\*.*?\*/ | '[^']*' | "[^"]*"
    | \{\{\s*ref\(\s*(?P<quote>['"])(?P<ref>[^'"]*)(?P=quote)\s*\)\s*\}\}
    | (?P<queues>\{\{\s*queues\(\)\s*\}\})
    | (?P<template>\{\{\s*\w+\s*[(}] | \{%)""",
    re.VERBOSE | re.DOTALL,
)
# Dagster refuses these as names of assets; the last is the name of the job.
RESERVED = {
    *keyword.kwlist,
    *("arg_dict", "bool", "conf", "config", "context", "dict", "float", "input", "input_arg_dict", "int", "meta"),
    *("output", "output_arg_dict", "str", "type", "build_day"),
}


@dataclass(frozen=True)
class Model:
    file: Path
    sql: str
    """With each ref() replaced by a view in REFS_SCHEMA."""
    refs: tuple[str, ...]
    """The tables that it or its tests read."""
    spec: ModelSpec
    table: Table
    reads_days: bool


@dataclass(frozen=True)
class Models:
    usable: dict[str, Model]
    """Each after those it reads."""
    broken: dict[str, InputError]


def load_models(*folders: Path) -> Models:
    """The shipped models and those under `folders`, whose files take the place of shipped files of the same name."""
    files: dict[tuple[str, str], list[Path]] = {}
    for folder in (SHIPPED, *folders):
        files |= _find_files(folder)
    loader = _Loader(files, Models({}, {}))
    for name in sorted({name for name, _ in files}):
        loader.load(name, ())
    return loader.models


def is_valid_name(name: str) -> bool:
    return bool(re.fullmatch(r"[a-z][a-z0-9_]*", name)) and name not in RESERVED and name not in TABLES


def _find_files(folder: Path) -> dict[tuple[str, str], list[Path]]:
    found = defaultdict(list)
    for file in sorted(folder.rglob("*")):
        # Editors and file managers leave hidden copies behind.
        is_hidden = any(part.startswith(".") for part in file.relative_to(folder).parts)
        if file.suffix.lower() in KINDS and not is_hidden:
            found[file.stem, KINDS[file.suffix.lower()]].append(file)
    return found


@dataclass(frozen=True)
class _Loader:
    files: dict[tuple[str, str], list[Path]]
    models: Models

    def load(self, name: str, readers: tuple[str, ...]) -> None:
        """`readers` is the chain of models that are waiting for this one."""
        if name not in self.models.usable and name not in self.models.broken:
            try:
                self.models.usable[name] = self._model(name, readers)
            except InputError as error:
                self.models.broken[name] = error

    def _model(self, name: str, readers: tuple[str, ...]) -> Model:
        file, notes = self._file(name, "sql"), self._file(name, "yml")
        if file is None:
            raise InputError(notes, f"there is no {name}.sql for it to describe", "Rename it after its model")
        if not is_valid_name(name):
            cause = f"{name!r} is a table of the pipeline" if name in TABLES else f"{name!r} cannot name a model"
            raise InputError(file, cause, "Rename the file, in lower case letters, digits and _, like slow_streets.sql")
        text = _read(file)
        spec = _parse_spec(_read(notes), notes) if notes else ModelSpec()
        sql, refs = _render(text, file)
        refs += [column.references.partition(".")[0] for column in spec.columns.values() if column.references]
        tables = [self._table(ref, file, (*readers, name)) for ref in dict.fromkeys(refs)]
        summaries = [table.name for table in tables if not table.is_daily and self._reads_days(table.name)]
        if spec.daily and summaries:
            cause = f"it is daily but reads {summaries[0]}, which is built after the days"
            raise InputError(file, cause, "Remove `daily: true`, or read daily tables and the network only")
        if spec.daily and not any(table.is_daily for table in tables):
            raise InputError(file, "it is daily but reads no daily table", "Remove `daily: true`")
        # Dagster draws groups from left to right only if none reads from a later one.
        is_staging = file.parent.name == "staging" and all(table.group != "marts" for table in tables)
        group = "staging" if is_staging else "marts"
        table = Table(name, group, _description(text), _columns(spec, tables), spec.daily)
        return Model(file, sql, tuple(t.name for t in tables), spec, table, any(map(self._reads_days, refs)))

    def _file(self, name: str, kind: str) -> Path | None:
        first, *others = self.files.get((name, kind), [None])
        if others:
            raise InputError(first, f"{others[0]} has the same name", "Rename one of them")
        return first

    def _table(self, ref: str, file: Path, readers: tuple[str, ...]) -> Table:
        if ref in TABLES:
            return TABLES[ref]
        if ref in readers:
            cycle = " -> ".join([*readers[readers.index(ref) :], ref])
            raise InputError(file, f"models read each other in a cycle: {cycle}", "Remove one of those refs")
        if (ref, "sql") not in self.files:
            known = [*TABLES, *(name for name, kind in self.files if kind == "sql")]
            close = difflib.get_close_matches(ref, known, n=1)
            hint = f" (did you mean {close[0]}?)" if close else ""
            raise InputError(file, f"there is no table or model named {ref!r}{hint}", "docs/tables.md lists them")
        self.load(ref, readers)
        if ref in self.models.broken:
            raise InputError(file, f"it reads {ref}, which is broken", f"Mend {self.models.broken[ref].file}")
        return self.models.usable[ref].table

    def _reads_days(self, ref: str) -> bool:
        return TABLES[ref].is_daily if ref in TABLES else self.models.usable[ref].reads_days


# Every asset loads the models afresh, and YAML is slow to parse.
_parse_spec = lru_cache(maxsize=256)(parse_spec)


def _read(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(file, "it is not UTF-8 text", "Save it as UTF-8") from None
    except OSError as error:
        raise InputError(file, f"it cannot be read ({error.strerror})", "Restore or remove it") from None


def _render(text: str, file: Path) -> tuple[str, list[str]]:
    refs = []

    def replace(token: re.Match[str]) -> str:
        if token["template"]:
            line = text.count("\n", 0, token.start()) + 1
            raise InputError(file, f"line {line} has a template that is not a ref", "Only {{ ref('name') }} is known")
        if token["queues"]:
            return queue_steps()
        if token["ref"] is None:
            return token[0]
        refs.append(token["ref"])
        return f'{REFS_SCHEMA}."{token["ref"]}"'

    return TOKEN.sub(replace, text), refs


def queue_steps() -> str:
    """What {{ queues() }} stands for, so that the marts and `stc bottlenecks` build their queues in one way."""
    return Path(__file__).with_name("queues.sql").read_text(encoding="utf-8").strip()


def _description(text: str) -> str:
    """The comment that opens the file."""
    lines = takewhile(lambda line: line.startswith("--"), text.lstrip().splitlines())
    return " ".join(line.lstrip("- ").strip() for line in lines).strip()


def _columns(spec: ModelSpec, upstream: list[Table]) -> tuple[Column, ...]:
    """A column that is passed through is described where it comes from."""
    inherited = {column.name: column for table in reversed(upstream) for column in table.columns}
    return tuple(
        inherited[name]
        if name in inherited and not (column.type or column.description)
        else Column(name, column.type or "unknown", column.description or "")
        for name, column in spec.columns.items()
    )
