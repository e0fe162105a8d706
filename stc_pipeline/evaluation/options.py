"""What an evaluation can be asked for. The command line imports this, so it imports nothing heavy."""

from dataclasses import dataclass
from enum import StrEnum
from importlib.util import find_spec

from stc_pipeline.core.errors import StcError


class Experiment(StrEnum):
    hidden = "hidden"
    forecast = "forecast"
    vehicles = "vehicles"
    coverage = "coverage"
    lags = "lags"
    stationarity = "stationarity"
    live = "live"


class Pattern(StrEnum):
    random = "random"
    runs = "runs"
    segments = "segments"


@dataclass(frozen=True)
class Options:
    experiments: tuple[Experiment, ...] = tuple(each for each in Experiment if each != Experiment.live)
    patterns: tuple[Pattern, ...] = tuple(Pattern)
    ratios: tuple[float, ...] = (0.1, 0.5, 0.9)
    n_cells: int = 2000
    """Scored in each trial of each day."""
    n_trips: int = 20_000
    """Scored on each day."""
    seed: int = 0


def require_libraries(experiments: tuple[Experiment, ...]) -> None:
    """Before any work is done, so that minutes of it do not end in an ImportError."""
    needs = {Experiment.hidden: ["pykrige", "statsmodels"], Experiment.forecast: ["statsmodels"]}
    wanted = {"matplotlib", *(name for experiment in experiments for name in needs.get(experiment, []))}
    if missing := sorted(name for name in wanted if find_spec(name) is None):
        raise StcError(
            f"stc evaluate needs {', '.join(missing)}, from the `evaluate` extra. "
            "Install it with `pip install '.[evaluate]'` in the stc-pipeline folder."
        )
