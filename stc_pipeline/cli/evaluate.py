"""stc evaluate"""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, collect_garbage_rarely, local_path, parse_day, say, warn
from stc_pipeline.cli.tables import Format, print_rows
from stc_pipeline.core.errors import StcError
from stc_pipeline.evaluation.options import Experiment, Options, Pattern, require_libraries

if TYPE_CHECKING:
    import polars as pl

    from stc_pipeline.evaluation.experiments.variant import Variant

DEFAULT = Options()
DaysOption = Annotated[
    list[date] | None,
    typer.Option("--day", parser=parse_day, metavar="DAY", help="May be repeated. Default: the latest full day."),
]
HistoryOption = Annotated[
    int | None, typer.Option(min=0, max=56, metavar="N", help="Earlier days to learn from. Default: as in stc.toml.")
]
TripsOption = Annotated[int, typer.Option(min=1, metavar="N", help="Most held-out trips to score on each day.")]
SeedOption = Annotated[int, typer.Option(min=0, metavar="N", help="Decides what is hidden, held out and sampled.")]


def parse_ratio(text: str) -> float:
    try:
        ratio = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        ratio = 0
    if not 0 < ratio < 1:
        raise typer.BadParameter(f"{text!r} is not a share between 0 and 1; write it as 0.2 or 20%")
    return ratio


def evaluate(
    project: ProjectOption = None,
    days: DaysOption = None,
    experiments: Annotated[
        list[Experiment] | None, typer.Option("--experiment", help="May be repeated. Default: all but live.")
    ] = None,
    patterns: Annotated[
        list[Pattern] | None, typer.Option("--pattern", help="How cells are hidden. May be repeated. Default: all.")
    ] = None,
    ratios: Annotated[
        list[float] | None,
        typer.Option(
            "--ratio",
            parser=parse_ratio,
            metavar="SHARE",
            help=f"Of covered cells to hide. May be repeated. Default: {', '.join(map(str, DEFAULT.ratios))}.",
        ),
    ] = None,
    cells: Annotated[int, typer.Option(min=1, metavar="N", help="Most cells to score in a trial.")] = DEFAULT.n_cells,
    trips: TripsOption = DEFAULT.n_trips,
    history_days: HistoryOption = None,
    seed: SeedOption = DEFAULT.seed,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", callback=local_path, help="Default: evaluation/ in the project.")
    ] = None,
) -> None:
    """Measure the error on this project's data, against baselines.

    Prints the scores, and writes tables and plots. On a large network, start with --experiment vehicles.
    """
    options = Options(
        tuple(each for each in Experiment if each in (experiments or DEFAULT.experiments)),
        tuple(each for each in Pattern if each in (patterns or Pattern)),
        tuple(sorted(set(ratios or DEFAULT.ratios))),
        cells,
        trips,
        seed,
    )
    require_libraries(options.experiments)
    collect_garbage_rarely()

    from stc_pipeline.evaluation.experiments.contenders import history
    from stc_pipeline.evaluation.experiments.days import open_variant
    from stc_pipeline.evaluation.experiments.results import NOTHING_TO_SCORE, run_experiment
    from stc_pipeline.evaluation.output.files import prepare_folder, write_file, write_tables
    from stc_pipeline.evaluation.output.plots import PLOTS, plot
    from stc_pipeline.evaluation.output.summary import HEADLINE_NOTE, by_length, headline, render_page
    from stc_pipeline.project import open_project

    opened = open_project(project)
    variant, chosen = open_variant(opened, days or [], history_days)
    folder = prepare_folder(opened, out or opened.root / "evaluation")
    results, pictures, notes = {}, {}, []
    if first_days := [str(day) for day in chosen if not history(variant, day)]:
        notes.append(f"No history for {', '.join(first_days)}, so the profiles' scores there are their fallback's.")
        warn(notes[-1])
    for experiment in options.experiments:
        if tables := run_experiment(experiment, variant, chosen, options, say):
            # At once, so that an interrupted run keeps the experiments it finished.
            results[experiment] = write_tables(opened, folder, tables)
        else:
            notes.append(f"The {experiment} experiment has nothing to score: {NOTHING_TO_SCORE[experiment]}.")
            warn(notes[-1])
        for name in filter(PLOTS.__contains__, tables):
            pictures[name] = plot(name, tables[name])
            write_file(opened, folder / f"{name}.png", pictures[name])
    if not results:
        raise StcError("No experiment had anything to score, so nothing was written.")
    facts = describe(variant, chosen, seed)
    page = render_page(f"Evaluation of {opened.root.name}", facts, results, pictures, notes)
    write_file(opened, folder / "index.html", page.encode(errors="replace"))
    print(facts)
    if (errors := headline({name: table for found in results.values() for name, table in found.items()})) is not None:
        print_scores(errors)
        print(HEADLINE_NOTE)
    if (lengths := by_length(results.get(Experiment.vehicles, {}))) is not None:
        print_scores(lengths)
    for table in results.get(Experiment.live, {}).values():
        print_scores(table)
    print(f"Tables and plots: {folder / 'index.html'}")


def describe(variant: "Variant", days: list[date], seed: int) -> str:
    from stc_pipeline.evaluation.experiments.contenders import history

    settings, earlier = variant.settings, sorted({len(history(variant, day)) for day in days})
    span = f"{earlier[0]} to {earlier[-1]}" if len(earlier) > 1 else str(earlier[0])
    return (
        f"{', '.join(map(str, days))}; days of history: {span}; {len(variant.network.roads):,} segments; "
        f"T = {settings.interval_s} s, w = {settings.completion.window}, N_thr = {settings.completion.min_records}; "
        f"seed {seed}"
    )


def print_scores(table: "pl.DataFrame", decimals: int = 3) -> None:
    def text(value: object) -> str:
        return "" if value is None else f"{value:.{decimals}f}" if isinstance(value, float) else str(value)

    columns = []
    for column in table:
        texts = list(map(text, column))
        width = max(map(len, [column.name, *texts])) if column.dtype.is_numeric() else 0
        columns.append([each.rjust(width) for each in texts])
    print_rows(table.columns, zip(*columns, strict=True), Format.table)
