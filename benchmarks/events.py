"""congestion_events against a simulated city's truth.

A true jam is found as an event is, but in the true speeds: it counts if it lasts 10 minutes and reaches 100 m.
It is recalled if an event shares a segment and a time with it. An event is right if it does so with any jammed cell.
"""

import argparse
from collections.abc import Iterator
from datetime import date
from pathlib import Path

import polars as pl

from benchmarks.truth import true_cells
from benchmarks.usage import print_table
from stc_pipeline.answers.events import find_jams
from stc_pipeline.engine.stored import load_network
from stc_pipeline.project import Project, open_project
from stc_pipeline.stages.network import number_of

SIZES = {"10 min and 100 m": (600, 100), "20 min and 300 m": (1200, 300)}


def rows(project: Project, truth: Path, day: date) -> Iterator[dict[str, object]]:
    network, grid = load_network(project.store), project.grid(day)
    cells = network.with_rows(true_cells(truth, day, project.store.read("road_segments")))
    cells = cells.with_columns(interval=number_of("interval_start", grid))
    slow = cells.filter(2 * pl.col("truth") < pl.col("truth").median().over("segment")).select("segment", "interval")
    jams = find_jams(slow, network.roads.limit_kmh, network.roads.graph, grid.interval_s, network.roads.street).cells
    jams = jams.with_columns(length_m=pl.Series(network.roads.graph.length_m).gather(jams["segment"]))
    events = project.store.read("congestion_events", day).with_row_index("found")
    spans = pl.int_ranges(number_of("started_at", grid), number_of("ended_at", grid), dtype=pl.Int32)
    covered = events.select("found", segment_id="segment_ids", interval=spans).explode("segment_id").explode("interval")
    hits = jams.join(network.with_rows(covered), on=["segment", "interval"])
    sizes = jams.group_by("event", "interval").agg(pl.col("length_m").sum())
    sizes = sizes.group_by("event").agg(pl.col("length_m").max(), seconds=pl.len() * grid.interval_s)
    for name, (seconds, metres) in SIZES.items():
        true = sizes.filter(pl.col("seconds") >= seconds, pl.col("length_m") >= metres)["event"]
        recall, precision = true.is_in(hits["event"].implode()).mean(), hits["found"].n_unique() / max(len(events), 1)
        yield {
            "day": day,
            "of at least": name,
            "jams": len(true),
            "recall": recall,
            "events": len(events),
            "precision": precision,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project", type=Path)
    parser.add_argument("truth", type=Path, help="a folder of speeds-DAY.parquet")
    args = parser.parse_args()
    project = open_project(args.project)
    days = [day for day in project.store.days("congestion_events") if (args.truth / f"speeds-{day}.parquet").exists()]
    print_table(row for day in days for row in rows(project, args.truth, day))


if __name__ == "__main__":
    main()
