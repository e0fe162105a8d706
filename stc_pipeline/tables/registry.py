"""Every table of a project, each after those that it reads."""

from importlib import import_module

from stc_pipeline.config.settings import Settings
from stc_pipeline.engine.pipeline import Pipeline, Step
from stc_pipeline.project import Project
from stc_pipeline.store.schemas import Table
from stc_pipeline.tables.sql_models import model_steps
from stc_pipeline.tables.support.declaring import DECLARED_STEPS, DECLARED_TABLES

FILES = (
    "network",
    "labels",
    "traces",
    "matching",
    "passes",
    "measurement",
    "model",
    "speeds",
    "closures",
    "answers",
    "drives",
    "live",
)
MODULES = [import_module(f"stc_pipeline.tables.{name}").__name__ for name in FILES]


def declared_tables() -> dict[str, Table]:
    return {table.name: table for module in MODULES for table in DECLARED_TABLES[module]}


def core_steps(settings: Settings) -> tuple[Step, ...]:
    return tuple(step(settings) for module in MODULES for step in DECLARED_STEPS[module])


def open_pipeline(project: Project, settle_s: float = 0) -> Pipeline:
    return Pipeline(project, (*core_steps(project.settings), *model_steps(project.root)), settle_s)
