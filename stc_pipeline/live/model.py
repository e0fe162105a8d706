"""All that a tick needs of the earlier days. It is loaded once, and again when the night's build has changed it."""

from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, partial

import numpy as np
import polars as pl

from stc_pipeline.answers.closures.usual import UsualTraffic, learn_traffic
from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.digests import fingerprint
from stc_pipeline.engine.stored import (
    StoredNetwork,
    covered_speeds,
    load_network,
    pace_sums_of,
    read_chunks,
    segment_labels,
)
from stc_pipeline.matching.match import Matcher, prepare
from stc_pipeline.matching.samples import in_sample
from stc_pipeline.measure.delays.learning import STEP_COLUMNS, Delays, learn_delays
from stc_pipeline.measure.selection import meets, with_steps
from stc_pipeline.project import Project
from stc_pipeline.retention import is_on_current_map
from stc_pipeline.stages.learn import EarlierDays, as_fitted, strengths_at
from stc_pipeline.stages.match import MATCHED_COLUMNS, learn_matcher
from stc_pipeline.stages.passes import default_delays
from stc_pipeline.stages.published import add_covered
from stc_pipeline.stages.timetables import StaticFeed
from stc_pipeline.stc.fleet.fit import Fitted
from stc_pipeline.stc.fleet.history import Usual, add_days, learn_usual
from stc_pipeline.store.caches import cached_arrays
from stc_pipeline.tables.support.feeds import feed_of

# Where time is lost is learnt from whole vehicles, drawn at random, with about this many records.
DELAY_RECORDS = 200_000
HOURLY = ("use", "standing", "turn_cost")
_loaded: dict[str, "Model"] = {}


@dataclass(frozen=True)
class Model:
    project: Project
    network: StoredNetwork
    day: date
    history: list[date]
    """Newest first."""
    fitted: Fitted
    usual: Usual | None
    """None on a project's first day."""
    matcher: Matcher
    delays: Delays
    feed: StaticFeed | None
    version: str

    @property
    def earlier_days(self) -> EarlierDays:
        return EarlierDays(self.history, partial(pace_sums_of, self.network), self.project.settings.calendar)

    @cached_property
    def traffic(self) -> UsualTraffic:
        def learn() -> dict[str, Array]:
            return learn_traffic(self.network.roads, self.earlier_days.rows(self.day))._asdict()

        return UsualTraffic(**cached_arrays(self.network.store, "live/traffic", self.version, learn))

    @cached_property
    def names(self) -> pl.Series:
        return segment_labels(self.network.store)

    @cached_property
    def covered(self) -> tuple[Array, Array]:
        """For the published method."""
        total, count = np.zeros((2, len(self.network.roads)))
        for day in self.history:
            total, count = add_covered(total, count, covered_speeds(self.network, self.project.grid(day)))
        return total, count


def load_model(project: Project, day: date) -> Model:
    store, network, history = project.store, load_network(project.store), list[date]()
    for other in reversed(store.days("pace_sums")):
        if len(history) == project.settings.completion.history_days:
            break
        built = store.read_record("pace_sums", other) if other < day else None
        if built and built.rows and is_on_current_map(store, "pace_sums", other):
            history.append(other)
    records = [store.read_record(table, other) for table in ("pace_sums", "model_layers") for other in history[:1]]
    stamps = [store.path("pace_sums", other).stat().st_mtime_ns for other in history]
    version = fingerprint([project.settings.model_dump(), network.version, records, stamps, feed_of(project, day)])
    key = fingerprint([project.root, day, version])
    if key not in _loaded:
        _loaded.clear()
        _loaded[key] = _load(project, network, day, history, f"{version}-{day}")
    return _loaded[key]


def _load(project: Project, network: StoredNetwork, day: date, history: list[date], version: str) -> Model:
    store, settings = project.store, project.settings
    newest_fit = next((other for other in history if store.read_record("model_layers", other)), None)
    fitted = as_fitted(store.read("model_layers", newest_fit)) if newest_fit else {}
    matcher = prepare(network.roads, settings.matching, network.labels)
    feed = feed_of(project, day)
    delays = default_delays(network, settings, feed)
    model = Model(project, network, day, history, fitted, None, matcher, delays, feed, version)
    if not history:
        return model
    # Learning takes longer than a tick, so its result is cached. Otherwise `stc live --once` would repeat it.
    return _with_arrays(model, cached_arrays(store, "live/model", version, partial(_learn, model)))


def _learn(model: Model) -> dict[str, Array]:
    project, network, matcher, delays = model.project, model.network, model.matcher, model.delays
    settings, kept = project.settings, [KEPT + name for name in project.settings.kept]
    history = add_days(network.places, model.earlier_days.sums(model.day))
    usual = learn_usual(network.places, history, strengths_at(model.fitted, 0))
    # Habits and delays come from the newest day of today's type that still has its records.
    days = [day for day in model.history if project.store.read_record("matched_points", day)]
    for day in sorted(days, key=lambda day: not project.settings.calendar.are_alike(day, model.day))[:1]:
        n_records = getattr(project.store.read_record("matched_points", day), "rows", 0)
        grid, chunk_rows = project.grid(day), settings.execution.chunk_rows
        records = read_chunks(network, "raw_traces", grid, [*MATCHED_COLUMNS, *kept], chunk_rows)
        matcher = learn_matcher(network, settings, feed_of(project, day), records, n_records)
        chunks = read_chunks(network, "matched_points", grid, [*STEP_COLUMNS, *kept], chunk_rows)
        points = pl.concat(chunk.filter(in_sample(chunk["vehicle_id"], DELAY_RECORDS / n_records)) for chunk in chunks)
        delays = learn_delays(delays, with_steps(points, meets(points, settings.all_fleets)[1]))
    habits = {name: getattr(matcher.habits, name)[-1:] for name in HOURLY}
    return usual._asdict() | habits | {"state": delays.state, "spread": delays.spread, "n": np.array(delays.n_steps)}


def _with_arrays(model: Model, arrays: dict[str, Array]) -> Model:
    use, standing, turn_cost = (arrays[name] for name in HOURLY)
    habits = model.matcher.habits._replace(use=use, standing=standing, turn_cost=turn_cost)
    return replace(
        model,
        usual=Usual(*(arrays[name] for name in Usual._fields)),
        matcher=replace(model.matcher, habits=habits),
        delays=replace(model.delays, state=arrays["state"], spread=arrays["spread"], n_steps=int(arrays["n"])),
    )
