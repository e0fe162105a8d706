"""Every table of a project, each after those that it reads."""

import pkgutil
from importlib import import_module

from stc_pipeline import tables
from stc_pipeline.config.settings import Settings
from stc_pipeline.engine.pipeline import Pipeline, Step
from stc_pipeline.project import Project
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.sql_models import model_steps
from stc_pipeline.tables.support.builder import Declaration


def _declarations() -> tuple[Declaration, ...]:
    """Every function under `@table` in this folder, in the order of store/schemas.py."""
    names = (
        name for _, name, is_folder in pkgutil.iter_modules(tables.__path__, "stc_pipeline.tables.") if not is_folder
    )
    values = [value for name in names if name != __name__ for value in vars(import_module(name)).values()]
    found = {value.name: value for value in values if isinstance(value, Declaration)}
    return tuple(found[name] for name in sorted(found, key=list(TABLES).index))


DECLARATIONS = _declarations()
# So that SQL models can read them. See live/tick.py.
LIVE = Step((TABLES["live_speeds"], TABLES["live_events"]), lambda request: None)


def core_steps(settings: Settings) -> tuple[Step, ...]:
    return tuple(declaration.step(settings) for declaration in DECLARATIONS)


def open_pipeline(project: Project, settle_s: float = 0) -> Pipeline:
    return Pipeline(project, (*core_steps(project.settings), LIVE, *model_steps(project.root)), settle_s)
