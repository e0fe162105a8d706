"""The mean of several days, in the shape of one, so that every export can take a range of days."""

import numpy as np
import polars as pl

from stc_pipeline.answers.selection import Selection
from stc_pipeline.core.clock import DayGrid
from stc_pipeline.project import Project
from stc_pipeline.publish.day import POOLED, SOURCES, DayAxes, PublishedDay, Rows
from stc_pipeline.publish.studies import BY_HOUR, Question, open_study

TRAVERSED, HISTORY = SOURCES.index("traversed"), SOURCES.index("history")


def mean_day(project: Project, selection: Selection, *, by_hour: bool) -> tuple[PublishedDay, Rows]:
    """The mean day by the hour, and its chosen hours.

    Without `by_hour`, each chosen hour holds the mean of them all.
    """
    segments = project.store.read("road_segments")
    number = pl.col("segment_id").cast(pl.Enum(segments["segment_id"])).to_physical()
    with open_study(project, selection) as study:
        rows = study.answer(Question(project, selection, BY_HOUR)).with_columns(number)
        free_flow = study.table("from free_flow_speeds").sort(number)["free_flow_kmh"].to_numpy().astype(np.float32)
    if not by_hour:
        weight_s = pl.col("weight_s").cast(pl.Float64)
        rows = rows.with_columns(
            ((weight_s * pl.col("mean_pace")).sum() / weight_s.sum()).over("segment_id").alias("mean_pace")
        )
    # A grid without clock changes, whose rows are the hours 0 to 23.
    axes = DayAxes(DayGrid(selection.days[-1], "UTC", 3600), segments, selection)
    speeds, source = np.full(axes.shape, np.nan, np.float32), np.full(axes.shape, HISTORY, np.uint8)
    cells = rows["hour_of_day"].to_numpy(), rows["segment_id"].to_numpy()
    speeds[cells] = 3.6 / rows["mean_pace"].to_numpy()
    min_vehicles = project.settings.publish.min_vehicles
    source[cells] = np.where(rows["observed_share"] > 0, POOLED if min_vehicles > 1 else TRAVERSED, HISTORY)
    return PublishedDay(axes, speeds, source, None, pl.DataFrame(), free_flow, min_vehicles), np.unique(cells[0])
