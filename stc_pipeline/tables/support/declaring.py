"""How a table is declared."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from stc_pipeline.config.settings import Settings
from stc_pipeline.engine.pipeline import Need, Step, TableBuild
from stc_pipeline.store.schemas import Table

ROADS, PAIRS = Need("road_segments"), Need("upstream_pairs")
GRID = ("timezone", "interval_s")
Build = Callable[[TableBuild], None]
# Both by module, in the order of declaration.
DECLARED_TABLES: dict[str, list[Table]] = defaultdict(list)
DECLARED_STEPS: dict[str, list[Callable[[Settings], Step]]] = defaultdict(list)


def table(*outputs: Table, **fields: Any) -> Callable[[Build], Build]:
    """Declares the tables that a function writes. `fields` are those of `Step`.

    `needs` and `settings` may be functions of the project's settings.
    """

    def declare(build: Build) -> Build:
        def step(settings: Settings) -> Step:
            varying = {name: fields[name](settings) for name in ("needs", "settings") if callable(fields.get(name))}
            return Step(outputs, build, **fields | varying)

        DECLARED_TABLES[build.__module__] += outputs
        DECLARED_STEPS[build.__module__].append(step)
        return build

    return declare
