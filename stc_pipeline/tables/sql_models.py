"""SQL models as steps."""

import re
from contextlib import suppress
from datetime import date
from functools import partial
from itertools import groupby
from pathlib import Path
from shutil import rmtree

import pyarrow.parquet as pq

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.core.errors import InputError, StcError
from stc_pipeline.engine.pipeline import Check, Need, Pipeline, Step, TableBuild, Verdict
from stc_pipeline.sql.assertions import tests_of
from stc_pipeline.sql.models import FOLDER, Model, is_valid_name, load_models
from stc_pipeline.sql.runner import (
    FAILURES,
    open_session,
    run_in_little_memory,
    select_no_days,
    select_stored,
    write_result,
)
from stc_pipeline.store.partitions import BUILD_KEY, Store
from stc_pipeline.store.schemas import TABLES, Table
from stc_pipeline.tables.state.days import known_days

# Opens the revision of every model, and so marks its partitions as ours to remove.
MARK = "sql "


def model_steps(root: Path) -> tuple[Step, ...]:
    models = load_models(root / FOLDER)
    return (*map(_step, models.usable.values()), *(_broken_step(*broken) for broken in models.broken.items()))


def _step(model: Model) -> Step:
    # Rewording a column, or declaring the model personal, rebuilds nothing.
    recipe = model.spec.model_dump(exclude={"personal": True, "columns": {"__all__": {"description"}}})
    return Step(
        (model.table,),
        partial(_build, model),
        tuple(Need(ref, last_days=model.spec.window_days) for ref in model.refs),
        ("timezone",),
        MARK + fingerprint([model.sql, recipe]),
        checks=_checks(model),
    )


def _broken_step(name: str, error: InputError) -> Step:
    """An asset that fails with the reason. It runs last, so that it holds nothing up."""

    def fail(build: TableBuild) -> None:
        raise error

    if not is_valid_name(name):
        name = f"invalid_{re.sub('[^a-z0-9]', '_', name.lower())}_{fingerprint(name)[:4]}"
    table = Table(name, "broken_models", str(error), (), is_daily=False)
    return Step((table,), fail, (Need("completed_speeds"),), revision="broken")


def _build(model: Model, build: TableBuild) -> None:
    store, target = build.store, build.store.path(model.table.name, build.day)
    if target.exists() and _is_users_file(target):
        raise InputError(model.file, f"it would overwrite {target}, which is not an output", "Rename the model")
    sources = {ref: _source(build, model, ref) for ref in model.refs}
    with store.scratch() as spill, open_session(build.settings.timezone, build.threads, spill) as session:
        failures = run_in_little_memory(session, model, sources)
        with store.replacing_partition(model.table.name, build.day) as draft:
            write_result(session, draft, build.inputs, failures)
    _remove_other_shapes(build, model.table.name)
    remove_dropped_models(build.pipeline)


def _source(build: TableBuild, model: Model, ref: str) -> str:
    if not build.pipeline.step_of[ref].is_daily:
        return select_stored(build.store, ref)
    if days := build.days_read(ref)[: model.spec.window_days]:
        return select_stored(build.store, ref, days[::-1])
    # Days that failed, or still wait, must not pass for days without traffic.
    if not all(map(build.store.is_forgotten, known_days(build.pipeline))):
        raise InputError(model.file, f"it reads {ref}, of which no day has been built", f"Build or mend {ref} first")
    return select_no_days(build.store, ref, load_models(build.pipeline.project.root / FOLDER).usable)


def _checks(model: Model) -> tuple[Check, ...]:
    """One for each kind of test. The tests ran while the rows were in memory; the checks read their counts."""
    name, checks = model.table.name, []
    for kind, tests in groupby(sorted(tests_of(model.spec), key=lambda test: test.kind), lambda test: test.kind):
        claims = [test.claim for test in tests]
        verdict = partial(_verdict, name, claims)
        checks.append(Check(name, f"{kind}_{name}", "; ".join(claims) + ".", verdict, is_quick=model.spec.daily))
    return tuple(checks)


def _verdict(table: str, claims: list[str], pipeline: Pipeline, day: date | None) -> Verdict:
    if (built := pipeline.store.read_record(table, day)) is None:
        raise StcError(f"{table} has not been built for {day or 'all days'}, so it cannot be checked.")
    counts = built.stats.get(FAILURES, {})
    failed = [f"{counts[claim]:,} of {built.rows:,} rows break: {claim}" for claim in claims if claim in counts]
    return Verdict(not failed, "; ".join(failed) or f"all {built.rows:,} rows pass")


def remove_dropped_models(pipeline: Pipeline) -> list[str]:
    """Delete the tables of models whose files have gone. Returns a warning for each that has days to be kept."""
    store, warnings = pipeline.store, []
    for folder in sorted(store.root.glob("[!.]*/")):
        if folder.name not in pipeline.step_of and folder.name not in TABLES:
            if kept := [day for day in (None, *store.days(folder.name)) if not _remove(store, folder.name, day)]:
                warnings.append(
                    f"{folder}: its model has gone, but its {len(kept):,} forgotten days cannot be built again, and "
                    "are kept. Delete this folder if you want them gone."
                )
            elif not folder.exists():
                rmtree(store.placed.root / folder.name, ignore_errors=True)
    return warnings


def _remove_other_shapes(build: TableBuild, table: str) -> None:
    """After an edit, stale days with other columns would make the whole table unreadable."""
    store = build.store
    schema, done = pq.read_schema(store.path(table, build.day)), store.cache / "shapes" / table
    version = fingerprint([build.inputs["code"], str(schema.remove_metadata())])
    if done.exists() and done.read_bytes() == version.encode():
        return
    for day in {None, *store.days(table)} - {build.day}:
        built = store.read_record(table, day)
        if built and built.inputs["code"] != build.inputs["code"]:
            with suppress(FileNotFoundError):  # another day's run may be removing it too
                if None in (day, build.day) or not pq.read_schema(store.path(table, day)).equals(schema):
                    _remove(store, table, day)
    store.write_text(done, version)


def _remove(store: Store, table: str, day: date | None) -> bool:
    """Only what a model wrote: users keep files of their own in data/. False if the store refuses."""
    built = store.read_record(table, day)
    try:
        if built and built.inputs.get("code", "").startswith(MARK):
            store.remove(table, day)
    except InputError:
        return False
    return True


def _is_users_file(file: Path) -> bool:
    with suppress(OSError, ValueError):
        return BUILD_KEY not in (pq.read_metadata(file).metadata or {})
    return False
