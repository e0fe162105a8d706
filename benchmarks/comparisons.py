"""How often `stc compare` claims a change between random halves of a project's weekdays, and finds a planted one.

The planted change makes every pass along a corridor 15% slower on the days after.
"""

import argparse
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.usage import print_table
from stc_pipeline.answers.changes import Seen, Study
from stc_pipeline.answers.comparison import MODEL, TOO_LITTLE, compared, corridor_legs, observed, street_legs
from stc_pipeline.core.periods import parse_hours
from stc_pipeline.project import Project, open_project

PLANTED, MOST_SPLITS, BUSY_PASSES = 1.15, 20, 100


def study_of(before: list[Seen], after: list[Seen], segments: pl.DataFrame) -> Study:
    return Study((lambda: before, lambda: after), segments["length_m"].to_numpy())


def rows(project: Project, hours: str) -> Iterator[dict[str, object]]:
    segments, weekdays = project.store.read("road_segments"), [d for d in project.store.days(MODEL) if d.weekday() < 5]
    days, corridors = (
        list(observed(project, segments, weekdays, parse_hours(hours))),
        corridor_legs(project, segments, None),
    )
    slowed = [
        d._replace(time_s=d.time_s * np.where(np.isin(d.segment, corridors["segment"]), PLANTED, 1)) for d in days
    ]
    splits, plain, planted = list(combinations(range(len(days)), len(days) // 2)), [], []
    for chosen in np.random.default_rng(0).permutation(splits)[:MOST_SPLITS]:
        before, rest = [days[at] for at in chosen], [at for at in range(len(days)) if at not in chosen]
        study = study_of(before, [days[at] for at in rest], segments)
        plain += [compared(study, corridors), compared(study, street_legs(segments, study.takes_part))]
        planted.append(compared(study_of(before, [slowed[at] for at in rest], segments), corridors))
    found = pl.concat(plain).filter(pl.col("verdict") != TOO_LITTLE)
    groups = {
        "no change, streets": found.filter(kind="street"),
        "no change, busy streets": found.filter(pl.col("passes_before") >= BUSY_PASSES, kind="street"),
        "no change, corridors": found.filter(kind="corridor"),
        "15% slower, corridors": pl.concat(planted),
    }
    for name, group in groups.items():
        claims = group["verdict"].is_in(["slower", "faster"]).mean()
        yield {"hours": hours, "case": name, "comparisons": len(group), "change claimed": claims}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("project", type=Path, help="built, with at least one corridor and two weekdays")
    project = open_project(parser.parse_args().project)
    print_table((row for hours in ("00:00-24:00", "07:00-09:00", "16:00-19:00") for row in rows(project, hours)), 3)


if __name__ == "__main__":
    main()
