"""The tables of speeds under publish.min_vehicles: the shipped models, run again on the days as they are published."""

from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

from stc_pipeline.project import Project
from stc_pipeline.publish.day import SOURCES
from stc_pipeline.publish.loading import load_day
from stc_pipeline.sql.assertions import RESULT
from stc_pipeline.sql.models import load_models
from stc_pipeline.sql.runner import run_model, select_stored
from stc_pipeline.store.catalog import empty_select, quote_text, read_partitions
from stc_pipeline.store.partitions import FILE_NAME

POOLED_TABLES = ("interval_speeds", "completed_speeds", "hourly_speeds", "free_flow_speeds", "typical_speeds")
# A single vehicle's distance and time are in these sums, and a pooled day has no band.
WITHHELD_COLUMNS = ("fleet_distance_m", "fleet_time_s", "speed_low_kmh", "speed_high_kmh", "jam_probability")
POOLED_NOTE = (
    " Published with publish.min_vehicles = {}: every speed rests on that many vehicles, or is a speed limit. "
    "The source `pooled` is their mean over an hour or a day, and counts as `traversed`."
)


@dataclass(frozen=True)
class PooledTables:
    project: Project
    session: duckdb.DuckDBPyConnection
    scratch: Path
    window: list[date]
    """The days that the typical and free-flow speeds cover."""
    _made: dict[tuple[str, date | None], str] = field(default_factory=dict)

    def select(self, name: str, day: date | None) -> str:
        """A SELECT of one partition. Only the map and the clock are taken from the stored tables as they are."""
        store = self.project.store
        if name == "interval_speeds":
            fewest = self.project.settings.publish.min_vehicles
            return f"from ({read_partitions([store.path(name, day)])}) where is_covered and n_vehicles >= {fewest}"
        if name == "traversals":
            return empty_select(name)
        if name == "stg_days":
            return f"select unnest([{', '.join(map(quote_text, self.window))}]::date[]) as day"
        if name in ("road_segments", "calendar"):
            return select_stored(store, name)
        if (name, day) not in self._made:
            file = self.scratch / name / f"day={day or 'NULL'}" / FILE_NAME
            file.parent.mkdir(parents=True)
            if name == "completed_speeds":
                self._speeds(day).write_parquet(file)
            else:
                self._run(name, day, file)
            self._made[name, day] = f"select * {'' if day else 'exclude (day)'} from ({read_partitions([file])})"
        return self._made[name, day]

    def _speeds(self, day: date | None) -> pl.DataFrame:
        published = load_day(self.project, day)
        n_intervals, n_segments = published.axes.shape
        ids = published.axes.segments["segment_id"]
        starts = pl.Series(published.axes.grid.starts_us()).cast(pl.Datetime("us", "UTC"))
        return pl.select(
            segment_id=ids.cast(pl.Enum(ids)).gather(np.repeat(np.arange(n_segments), n_intervals)),
            interval_start=starts.gather(np.tile(np.arange(n_intervals), n_segments)),
            speed_kmh=pl.Series(published.speeds.T.ravel()).round(1),
            source=pl.Series(SOURCES, dtype=pl.Enum(SOURCES)).gather(published.source.T.ravel()),
        )

    def _run(self, name: str, day: date | None, file: Path) -> None:
        # Never the user's own version of a model, which might read the passes or the estimates.
        model, sources = load_models().usable[name], {}
        for ref in model.refs:
            days = self.window if ref == "hourly_speeds" else [day]
            sources[ref] = " union all ".join(f"({self.select(ref, other)})" for other in days)
        if speeds := sources.get("completed_speeds"):
            sources["completed_speeds"] = (
                f"select * replace (replace(source, 'pooled', 'traversed') as source) from ({speeds})"
            )
        run_model(self.session, model, sources)
        self.session.execute(f"copy {RESULT} to {quote_text(file)} (format parquet)")
