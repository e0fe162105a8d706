"""A typical week as Valhalla's predicted traffic: a CSV file for each tile, for valhalla_add_predicted_traffic."""

import re
from collections.abc import Iterator
from datetime import date
from itertools import groupby
from pathlib import Path
from shutil import rmtree

import numpy as np
import polars as pl
from scipy.fft import dct, idct

from stc_pipeline.answers.journeys import stored_segments
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import InputError, StcError
from stc_pipeline.project import Project
from stc_pipeline.publish.loading import load_typical
from stc_pipeline.publish.valhalla_tiles import baldr, lay_tiles
from stc_pipeline.store.atomic import scratch_folder

EDGES_AT_ONCE = 2000
LOWEST_KMH, HIGHEST_KMH = 5, 140
# Valhalla's "constrained" speed is for these hours, and its "free flow" for the rest.
DAYTIME = slice(7, 19)
TILE_FILE = re.compile(r"\d(/\d{3})+\.csv")


def export_week(project: Project, tiles: Path, out: Path) -> tuple[int, float]:
    """Returns the edges written, and the share of the network's length that lies on some of them."""
    out, segments = out.expanduser().resolve(), stored_segments(project)
    if out.exists() and not _is_earlier_export(out):
        raise InputError(out, "it holds something other than an earlier export", "Give --out a new folder")
    paces, laid = 1 / _weekday_and_weekend(project, segments["segment_id"]).T, lay_tiles(tiles, segments)
    weekend = project.settings.calendar.weekend(max(project.store.days("hourly_speeds"), default=date.today()))
    ids = [f"{tile.level}/{tile.number}/{number}" for tile, number in laid.edges]
    with scratch_folder(out.parent) as scratch:
        for tile, group in groupby(range(len(ids)), lambda row: laid.edges[row][0].file):
            rows, file = list(group), (scratch / "new" / tile).with_suffix(".csv")
            file.parent.mkdir(parents=True, exist_ok=True)
            with file.open("w") as lines:
                for batch in np.array_split(rows, 1 + len(rows) // EDGES_AT_ONCE):
                    metres = laid.shared_m[batch]
                    kmh = metres.sum(axis=1)[:, None] / (metres @ paces)
                    lines.writelines(_rows([ids[row] for row in batch], kmh, weekend))
        rmtree(out, ignore_errors=True)
        (scratch / "new").rename(out)
    return len(ids), laid.road_share


def _is_earlier_export(folder: Path) -> bool:
    files = (file.relative_to(folder).as_posix() for file in folder.rglob("*") if not file.is_dir())
    return folder.is_dir() and all(map(TILE_FILE.fullmatch, files))


def _weekday_and_weekend(project: Project, ids: pl.Series) -> Array:
    """[48, segment]. A type of day that has not been built gets the other's quiet speed all day."""
    days = [load_typical(project, ids, day_type) for day_type in ("weekday", "weekend")]
    if not (known := [day.kmh for day in days if day]):
        raise StcError("typical_speeds has not been built on this network. Run `stc run` first.")
    quiet = np.broadcast_to(np.quantile(known[0], 0.85, axis=0), known[0].shape)
    return np.concatenate([day.kmh if day else quiet for day in days]).clip(LOWEST_KMH, HIGHEST_KMH)


def week_of(kmh: Array, weekend: set[int]) -> Array:
    """From [edge, 48] to Valhalla's week, which starts on Sunday. The `weekend` counts from Monday as 0."""
    days = [kmh[:, 24:] if day in weekend else kmh[:, :24] for day in (6, *range(6))]
    return _smoothed(np.repeat(np.hstack(days), baldr.BUCKETS_PER_WEEK // 168, axis=1))


def _rows(edges: list[str], kmh: Array, weekend: set[int]) -> Iterator[str]:
    weekday, weeks = kmh[:, :24], week_of(kmh, weekend)
    by_day, by_night = (
        1 / np.mean(1 / hours, axis=1) for hours in (weekday[:, DAYTIME], np.delete(weekday, DAYTIME, 1))
    )
    for edge, night, day, week in zip(edges, by_night, by_day, weeks, strict=True):
        coefficients = baldr.compress_speed_buckets(np.ascontiguousarray(week, np.float32))
        yield f"{edge},{night:.0f},{day:.0f},{baldr.encode_compressed_speeds(coefficients.tolist())}\n"


def _smoothed(weeks: Array) -> Array:
    """Smooth the week with a Lanczos taper.

    Valhalla stores only the low frequencies of a week, so a sharp jam would make the speeds around it oscillate.
    """
    taper = np.sinc(np.arange(baldr.COEFFICIENT_COUNT) / baldr.COEFFICIENT_COUNT)
    waves = idct(dct(weeks)[:, : baldr.COEFFICIENT_COUNT] * taper, n=weeks.shape[1])
    # The overshoot that remains must not take a speed down to 0.
    mean, lowest = waves.mean(axis=1, keepdims=True), waves.min(axis=1, keepdims=True)
    return np.asarray(mean + (waves - mean) * np.minimum((mean - LOWEST_KMH) / (mean - lowest + 1e-9), 1).clip(0))
