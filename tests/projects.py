"""Run stc on a project, and see what it stored."""

import io
import json
import os
import sys
import tomllib
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, replace
from datetime import date
from unittest.mock import patch

import polars as pl
import pyarrow.parquet as pq
import tomli_w
from polars.testing import assert_frame_equal

from stc_pipeline.cli.main import main
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.runner import run_step
from stc_pipeline.project import open_project
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.registry import open_pipeline
from stc_pipeline.tables.state.days import known_days
from stc_pipeline.tables.traces import keep_undated_rejects

DAYS = MONDAY, TUESDAY, WEDNESDAY = date(2024, 5, 6), date(2024, 5, 7), date(2024, 5, 8)
STC = [sys.executable, "-c", "from stc_pipeline.cli.main import main; main()"]


@dataclass(frozen=True)
class Result:
    code: int
    out: str
    err: str


def stc(*arguments):
    """The command, in this process. An exception that would reach the user as a traceback fails the test."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    with patch.object(sys, "argv", ["stc", *map(str, arguments)]), redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as stop:
            code = stop.code or 0
    return Result(code, out.getvalue(), err.getvalue())


def run(root, *options):
    """`stc run`. It takes many seconds if it has anything to build, so use `build` unless it is the subject."""
    result = stc("run", "--project", root, *options)
    assert result.code == 0, result.err
    return result


def in_every_process(monkeypatch, folder, code):
    """Each Python that starts from now on runs the code first. The workers of `stc run` see no other patch."""
    (hooks := folder / "hooks").mkdir(exist_ok=True)
    (hooks / "sitecustomize.py").write_text(code)
    monkeypatch.syspath_prepend(hooks)
    monkeypatch.setenv("PYTHONPATH", str(hooks), prepend=os.pathsep)


def query(root, sql):
    result = stc("sql", "--project", root, "--format", "json", sql)
    assert result.code == 0, result.err
    return json.loads(result.out)


def status(root):
    """The rows of `stc status` by day; None is the row of the tables without days."""
    rows = json.loads(stc("status", "--project", root, "--format", "json").out)
    return {row["day"] and date.fromisoformat(row["day"]): row for row in rows}


def _steps_for(pipeline, tables):
    """The steps that write these tables and all that they read."""
    wanted = {pipeline.step_of[table].name for table in tables}
    for step in reversed(pipeline.steps):
        if step.name in wanted:
            wanted |= {pipeline.step_of[need.table].name for need in step.needs}
    return tuple(step for step in pipeline.steps if step.name in wanted)


def build(root, days=None, models=True, up_to=None):
    """The steps that `stc run` runs, in this process and without Dagster. Returns their warnings, one a line.

    The SQL models take half of the time. With `up_to`, only that table and those that it reads are built.
    """
    pipeline, outcomes = open_pipeline(open_project(root)), []
    if up_to or not models:
        pipeline = replace(pipeline, steps=_steps_for(pipeline, [up_to] if up_to else TABLES))
    pipeline.retention().recut_days()
    keep_undated_rejects(pipeline)
    for step in pipeline.steps:
        if not pipeline.reads_days(step):
            outcomes.append(run_step(pipeline, step, None))
    for day in known_days(pipeline) if days is None else days:
        for step in Freshness(pipeline, [day]).stale_steps(day):
            outcomes.append(run_step(pipeline, step, day))
    for step in Freshness(pipeline, []).stale_steps(None):
        outcomes.append(run_step(pipeline, step, None))
    return "\n".join(warning for outcome in outcomes for warning in outcome.warnings)


def stale(root):
    """The (table, day) of each core step that `stc run` would build."""
    pipeline = open_pipeline(open_project(root))
    freshness = Freshness(pipeline, known_days(pipeline))
    steps = ((step.name, day) for day in (None, *known_days(pipeline)) for step in freshness.stale_steps(day))
    return {(name, day) for name, day in steps if name in TABLES}


def configure(root, **sections):
    """Change stc.toml: `configure(root, interval_s=600, checks={"min_records": 9})`."""
    file = root / "stc.toml"
    values = tomllib.loads(file.read_text())
    for key, value in sections.items():
        values[key] = values.get(key, {}) | value if isinstance(value, dict) else value
    file.write_text(tomli_w.dumps(values))


def trace_file(root, day):
    return root / "inputs" / "traces" / f"{day}.csv"


def export_again(file):
    """Deletes a trace file, and returns another name for its rows. A file that only shrinks loses no stored record."""
    file.unlink()
    return file.with_stem(f"{file.stem}-again")


def drop_last_rows(root, day, n=500):
    """A correction of the file's last n rows. Each vehicle keeps its first and last, so that it covers them."""
    file = trace_file(root, day)
    lines = file.read_text().splitlines(keepends=True)
    numbered = [(line.partition(",")[0], at) for at, line in enumerate(lines)]
    ends = {*dict(numbered).values(), *dict(reversed(numbered)).values()}
    file.write_text("".join(line for at, line in enumerate(lines) if at < len(lines) - n or at in ends))


def partition_files(root):
    data = root / "data"
    return {file.parent.relative_to(data).as_posix(): file for file in data.glob("[!.]*/**/*.parquet")}


def identities(root):
    """Differs for a partition that has been written again, even with the same rows."""
    return {name: (file.stat().st_ino, file.stat().st_mtime_ns) for name, file in partition_files(root).items()}


def tables(root):
    frames = {}
    for name, file in partition_files(root).items():
        with file.open("rb") as stream:
            frames[name] = pl.DataFrame(pq.read_table(stream))
    return frames


def difference(name, one, other):
    """The pipeline's own tables must be identical. DuckDB's threads may reorder a SQL model's rows and sums."""
    is_core = name.partition("/")[0] in TABLES
    try:
        assert_frame_equal(one, other, check_exact=is_core, check_row_order=is_core)
    except AssertionError as error:
        return f"{name}: {error}"
    return None


def assert_same_tables(root, other, models=True):
    ours, theirs = (
        {name: rows for name, rows in tables(project).items() if models or name.partition("/")[0] in TABLES}
        for project in (root, other)
    )
    assert ours
    assert ours.keys() == theirs.keys()
    differences = [found for name in ours if (found := difference(name, ours[name], theirs[name]))]
    assert not differences, differences
