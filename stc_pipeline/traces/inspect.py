"""A quick look at the top of some trace files, for `stc init`."""

from collections import defaultdict
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import islice, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import shapely

from stc_pipeline.config.traces import KEPT, TraceSettings
from stc_pipeline.core.clock import US
from stc_pipeline.core.errors import InputError, NotTraces, StcError
from stc_pipeline.core.zones import zone
from stc_pipeline.network.roads import counted
from stc_pipeline.traces.cache.staged import FALSE_HEADINGS, summarise
from stc_pipeline.traces.cache.writing import check_one_vehicle
from stc_pipeline.traces.cleaning.motion import measure_motion
from stc_pipeline.traces.inference.columns import listed
from stc_pipeline.traces.inference.layouts import UnknownLayout, borrowed_names
from stc_pipeline.traces.inference.placement import NEAR_M, place
from stc_pipeline.traces.inference.proposals import propose_settings
from stc_pipeline.traces.inference.times import AmbiguousDates
from stc_pipeline.traces.inference.units import Motion, choose_unit, usual_unit
from stc_pipeline.traces.reader import UnknownColumn, read_source
from stc_pipeline.traces.reading import Reading, check_faults
from stc_pipeline.traces.remote import Unreachable, is_url
from stc_pipeline.traces.rows import REASON_NAMES, Rows, concat
from stc_pipeline.traces.sources import Source, describe_passed_over, find_sources, spread

ROWS_A_FILE = 10_000
ROWS_IN_ALL = 150_000
TABLES_A_FILE = 20
SAMPLED_FILES = 24
FILES_FOR_DATES = 400
UNUSED_SHOWN = 12
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class Inspection:
    """`settings` gains only what a file cannot tell by itself, so that later files may differ in shape and unit."""

    settings: TraceSettings
    notes: list[str]
    warnings: list[str]
    fixes: Rows | None = None
    """The good rows of the sample."""


class _Sample(NamedTuple):
    reading: Reading
    rows: Rows
    motion: Motion


def inspect_traces(
    root: Path, settings: TraceSettings, timezone: str, network_lines: npt.NDArray[np.object_]
) -> Inspection:
    """Raises an error if none of the files that it tries can be read; else the unreadable ones are warnings."""
    if settings.near is None:
        centre = shapely.total_bounds(network_lines).reshape(2, 2).mean(axis=0)
        settings = settings.model_copy(update={"near": centre.round(2).tolist()})
    files, unknown, empty_paths = find_sources(root, settings)
    passed_over = [describe_passed_over(unknown)] if unknown else []
    # An empty folder may be waiting for the first export; anything else without files is a mistake.
    if wrong := [entry for entry in empty_paths if not (is_url(entry) or (root / entry).is_dir())]:
        raise InputError(wrong[0], "no trace files there", "Name a file, a folder or a glob that matches some")
    if not files:
        notes = ["No files yet", *passed_over]
        return Inspection(settings, notes, [f"{', '.join(settings.paths)}: no trace files there yet."])
    samples, errors = _sample_files(files, settings, timezone)
    if settings.date_order == "auto" and (order := _date_order(files, samples, errors, settings, timezone)):
        settings = settings.model_copy(update={"date_order": order})
        if errors:
            samples, errors = _sample_files(files, settings, timezone)
    if fatal := [error for error in errors if not samples or isinstance(error, UnknownColumn)]:
        raise min(fatal, key=lambda error: isinstance(error, NotTraces))

    size_mb = sum(file.size for file in files) / 1e6
    notes = [f"{counted(len(files), 'file')}, {size_mb:,.1f} MB"]
    notes += passed_over
    warnings = [str(error) for error in errors]
    if not samples:
        return Inspection(settings, notes, ["the trace files that were looked at hold no records."])
    _describe_samples(samples, settings, timezone, notes, warnings)
    _check_kept(samples, settings)
    notes += propose_settings([(sample.reading.names, sample.reading.roles) for sample in samples], settings)
    rows = concat([sample.rows for sample in samples])
    notes.append(_describe_rows(rows))
    if len(points := np.column_stack([rows["lon"], rows["lat"]])[rows["reason"] == 0]):
        placement = place(points, network_lines, is_wgs84=settings.crs == "EPSG:4326")
        notes.append(f"{placement.share_near:.0%} of them lie within {NEAR_M} m of a road")
        warnings += filter(None, [placement.warning])
    return Inspection(settings, notes, warnings, rows.take(rows["reason"] == 0))


def _check_kept(samples: list[_Sample], settings: TraceSettings) -> None:
    for name, column in settings.kept.items():
        if not any(KEPT + name in sample.reading.roles for sample in samples):
            cause = f"traces.keep_columns names {column!r}, which is not one of {listed(samples[0].reading.names)}"
            raise InputError(samples[0].reading.name, cause, "Correct the setting")


def _sample_files(
    files: list[Source], settings: TraceSettings, timezone: str
) -> tuple[list[_Sample], list[InputError]]:
    samples: list[_Sample] = []
    errors: list[InputError] = []
    unnamed: list[tuple[Source, InputError]] = []
    for file in islice((file for file in spread(files) if file.size), SAMPLED_FILES):
        try:
            samples += _sample_file(file, settings, timezone)
        except Unreachable:
            raise
        except InputError as error:
            errors.append(error)
            if isinstance(error, UnknownLayout):
                unnamed.append((file, error))
        if sum(len(sample.rows) for sample in samples) >= ROWS_IN_ALL:
            break
    offered = borrowed_names([], [(sample.reading.names, sample.reading.has_header) for sample in samples])
    for (file, problem), names in product(unnamed, offered):
        with suppress(InputError):
            if problem in errors:
                samples += _sample_file(file, settings.model_copy(update={"columns": names}), timezone)
                errors.remove(problem)
    return sorted(samples, key=lambda sample: sample.reading.name), errors


def _sample_file(file: Source, settings: TraceSettings, timezone: str) -> list[_Sample]:
    tables: dict[Reading, list[Rows]] = defaultdict(list)
    with file.opened() as path, closing(read_source(path, file.name, settings, timezone)) as batches:
        for reading, rows in batches:
            tables[reading].append(rows)
            if sum(table.n_rows for table in tables) >= ROWS_A_FILE or len(tables) >= TABLES_A_FILE:
                break
    samples = []
    for reading, parts in tables.items():
        check_faults(reading, settings)
        rows = concat(parts)
        motion = measure_motion(rows)
        check_one_vehicle(reading, motion)
        samples.append(_Sample(reading, rows.take(slice(5 * ROWS_A_FILE)), motion))
    return samples


def _date_order(
    files: list[Source],
    samples: list[_Sample],
    errors: list[InputError],
    settings: TraceSettings,
    timezone: str,
) -> str | None:
    """A file of 13 May shows how the same fleet's file of 6 May is to be read."""
    orders = {sample.reading.date_order for sample in samples} - {None}
    if not orders and any(isinstance(error, AmbiguousDates) for error in errors):
        for file in islice(spread(files), SAMPLED_FILES, FILES_FOR_DATES):
            with suppress(StcError):
                orders = {sample.reading.date_order for sample in _sample_file(file, settings, timezone)} - {None}
            if orders:
                break
    return orders.pop() if len(orders) == 1 else None


def _describe_samples(
    samples: list[_Sample], settings: TraceSettings, timezone: str, notes: list[str], warnings: list[str]
) -> None:
    """Files that are read alike share a description, and so do files with the same concern."""
    unchecked = [sample.rows for sample in samples if sample.reading.n_speeds and not sample.motion.tells_unit]
    pooled = measure_motion(concat(unchecked)) if unchecked else Motion()
    usual = usual_unit(sample.motion for sample in samples)
    alike: dict[tuple[str, ...], list[Reading]] = defaultdict(list)
    concerns: dict[str, list[str]] = defaultdict(list)
    for reading, _, motion in samples:
        speeds, found = "not in the file; they will be worked out from the positions", list(reading.warnings)
        if reading.n_speeds:
            evidence = motion if motion.tells_unit else pooled
            unit, warning = choose_unit(reading.name, reading.named_unit, evidence, settings, usual)
            speeds = unit or "ignored"
            if evidence.tells_unit:
                found += filter(None, [warning])
            else:  # too small a sample to warn about; the run sees every row
                speeds += ", to be checked against the positions when the files are read"
        if motion.has_false_headings:
            found.append(FALSE_HEADINGS)
        for concern in found:
            concerns[concern].append(reading.name)
        header = "" if reading.has_header else " without a header"
        alike[reading.format + header, _describe_columns(reading), reading.timezone, speeds].append(reading)
    for (kind, columns, _, speeds), readings in alike.items():
        first = readings[0]
        notes += [summarise([reading.name for reading in readings], kind).removesuffix("."), f"  Columns: {columns}"]
        if unused := _unused_columns(first):
            notes.append(f"  Not used: {unused}")
        if first.vehicle is not None:
            notes.append(f"  Vehicle: from the file's name, such as {first.vehicle!r} (see traces.vehicle_pattern)")
        notes += [*_describe_times(first, timezone), f"  Speeds: {speeds}"]
    warnings += [summarise(names, concern) for concern, names in concerns.items()]


def _describe_columns(reading: Reading) -> str:
    return ", ".join(
        f"{role} = {_column_label(reading, index)}" for role, index in reading.roles.items() if ":" not in role
    )


def _unused_columns(reading: Reading) -> str:
    """Shown so that a speed or heading under an unusual name does not go unnoticed."""
    used = reading.roles.values()
    labels = [_column_label(reading, index) for index, name in enumerate(reading.names) if name and index not in used]
    return ", ".join(labels[:UNUSED_SHOWN]) + (" ..." if len(labels) > UNUSED_SHOWN else "")


def _column_label(reading: Reading, index: int) -> str:
    return repr(reading.names[index]) if reading.has_header else f"column {index + 1}"


def _describe_times(reading: Reading, timezone: str) -> list[str]:
    if reading.time_example is None:
        return []
    spelled, time_us = reading.time_example
    line = f"  Times: {spelled!r} is {datetime.fromtimestamp(time_us // US, zone(timezone)):%d %B %Y, %H:%M:%S %z}"
    if reading.date_order:
        line += f"; {_ORDERS[reading.date_order]}"
    return [line + (f"; no offset, so read in {reading.timezone}" if reading.has_wall_times else "")]


def _describe_rows(rows: Rows) -> str:
    reasons, counts = np.unique(rows["reason"][rows["reason"] > 0], return_counts=True)
    refused = ", ".join(f"{count:,} {REASON_NAMES[int(reason)]}" for reason, count in zip(reasons, counts, strict=True))
    n_vehicles = len(np.unique(rows["vehicle"]))
    sample = f"Sample: {len(rows):,} rows of {counted(n_vehicles, 'vehicle')}"
    return sample + (f" (to be rejected: {refused})" if refused else "")
