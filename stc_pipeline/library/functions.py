"""The functions that `stc_pipeline` offers."""

import atexit
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from shutil import rmtree
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import polars as pl
import shapely

from stc_pipeline.config.settings import Settings
from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.errors import StcError
from stc_pipeline.demo.simulate import DemoFiles, simulate
from stc_pipeline.engine.stored import in_shape, no_rows
from stc_pipeline.library.arguments import as_settings, write_frame
from stc_pipeline.library.days import as_stored, completed_days, matched_days
from stc_pipeline.network import read
from stc_pipeline.network.formats.gtfs import is_feed
from stc_pipeline.stages.network import Network
from stc_pipeline.tables.support.network_file import check_cells
from stc_pipeline.traces.cache.staging import Staged, stage
from stc_pipeline.traces.inspect import inspect_traces

MATCHING_SECTIONS = ("", "traces", "matching", "measure", "execution")
SAMPLE_FIRST_DAY = date(2024, 5, 6)


@dataclass(frozen=True)
class Matched:
    """The rows of matched_points, traversals and rejected_records."""

    points: pl.DataFrame
    traversals: pl.DataFrame
    rejected: pl.DataFrame


def sample_data(days: int = 2) -> DemoFiles:
    """A simulated town and its fleet's traces, as files that last until Python exits."""
    folder = mkdtemp(prefix="stc-sample-")
    atexit.register(rmtree, folder, ignore_errors=True)
    return simulate(Path(folder), "small", SAMPLE_FIRST_DAY, days)


def read_network(source: Any, **settings: Any) -> Network:
    """A network from a file or a GeoDataFrame. Its `segments` are the rows of road_segments.

    The settings are those of [network] in stc.toml.
    """
    options = as_settings("read_network", ("network",), settings).network
    with TemporaryDirectory() as scratch:
        if isinstance(source, str | os.PathLike):
            path = Path(source).expanduser()
        else:
            write_frame(source, path := Path(scratch, "network-frame.parquet"))
        found = read.read_network(path, options)
        static_feed = path.resolve() if is_feed(path) else None
    _warn(found.warnings)
    return Network(as_stored("road_segments", found.segments), static_feed=static_feed)


def match(traces: Any, network: Network, *, timezone: str, **settings: Any) -> Matched:
    """Cleans the traces, puts each record on a segment, and times each pass over a segment.

    `traces` is a path, or a Polars, pandas, GeoPandas or Arrow table. The settings are those of [traces], [matching],
    [measure] and [execution] in stc.toml.
    """
    options = as_settings("match", MATCHING_SECTIONS, {"timezone": timezone, **settings})
    with _opened(traces, network, options) as (staged, options, scratch):
        kept, points, passes = list(options.traces.kept), [], []
        rejected = [_table("rejected_records", staged.undated_rejects(), None)]
        for day in matched_days(staged, network, options, scratch):
            points.append(_table("matched_points", network.with_ids(day.points), day.matched.grid.day, kept))
            passes.append(_table("traversals", network.with_ids(day.passes), day.matched.grid.day, kept))
            rejected.append(_table("rejected_records", day.rejected, day.matched.grid.day))
    return Matched(pl.concat(points), pl.concat(passes), pl.concat(rejected))


def estimate_speeds(
    traces: Any, network: Network, *, timezone: str, interval_s: int = 300, **settings: Any
) -> pl.DataFrame:
    """The rows of completed_speeds: a speed for every segment and interval of every day in the traces.

    It takes what `match` takes, and also `method` and the settings of [completion] and [calendar].
    """
    keywords = {"timezone": timezone, "interval_s": interval_s, **settings}
    options = as_settings("estimate_speeds", (*MATCHING_SECTIONS, "completion", "calendar"), keywords)
    with _opened(traces, network, options) as (staged, options, scratch):
        check_cells(options, len(network.segments), "estimate_speeds")
        if (distance := options.completion.max_upstream_distance) != network.max_upstream_distance:
            network = Network(network.segments, distance)
        days = completed_days(matched_days(staged, network, options, scratch), options, scratch)
        return pl.concat(_table("completed_speeds", network.with_ids(rows), grid.day) for grid, rows in days)


@contextmanager
def _opened(traces: Any, network: Network, settings: Settings) -> Iterator[tuple[Staged, Settings, Path]]:
    """The parsed traces, the settings as `stc init` would complete them, and a temporary folder."""
    if not isinstance(network, Network):
        raise StcError(f"the network is a {type(network).__name__}. Give what `read_network` returns.")
    with TemporaryDirectory() as folder:
        scratch = Path(folder)
        if isinstance(traces, str | os.PathLike):
            root, path = Path.cwd(), os.fspath(traces)
        else:
            root, path = scratch, "frame.parquet"
            write_frame(traces, root / path)
        given = {"paths": [path], "gtfs": settings.traces.gtfs or (network.static_feed and str(network.static_feed))}
        lines = shapely.from_wkb(network.segments["geometry"].to_numpy())
        found = inspect_traces(root, settings.traces.model_copy(update=given), settings.timezone, lines)
        staged = stage(root, found.settings, settings.timezone, scratch / "parsed")
        if staged.failures:
            raise StcError("\n".join(failure.message for failure in staged.failures))
        if not staged.days:
            reasons = ", ".join(staged.undated_rejects()["reason"].unique().sort()) or "it has no rows"
            raise StcError(f"{path}: no record has a usable time ({reasons}). Check time_column and time_format.")
        _warn(dict.fromkeys([*found.warnings, *staged.warnings]))
        yield staged, settings.model_copy(update={"traces": found.settings}), scratch


def _table(name: str, rows: pl.DataFrame, day: date | None, kept: Iterable[str] = ()) -> pl.DataFrame:
    """With the columns of the table's view."""
    rows = in_shape(rows.rename(lambda column: column.removeprefix(KEPT)), name, [*no_rows(name).columns, *kept])
    return as_stored(name, rows).with_columns(day=pl.lit(day, pl.Date))


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)
