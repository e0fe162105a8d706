"""A project's steps and the state of its input files, read once for a command or an asset."""

import time
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from stc_pipeline.core.progress import progress
from stc_pipeline.engine.step import Step
from stc_pipeline.project import Project
from stc_pipeline.store.partitions import Store
from stc_pipeline.traces.cache.staging import Staged, stage


@dataclass(frozen=True)
class Pipeline:
    project: Project
    steps: tuple[Step, ...]
    """Each after the steps it needs."""
    settle_s: float = 0
    """Trace files that changed more recently than this are taken to be still being written."""
    unsettled: set[Path] = field(default_factory=set)
    """Those files, once `staged` has been read."""

    @property
    def store(self) -> Store:
        return self.project.store

    @cached_property
    def staged(self) -> Staged:
        def is_settled(file: Path) -> bool:
            # A copy can keep an old modification time, but not an old change time.
            if self.settle_s and time.time() - file.stat().st_ctime < self.settle_s:
                self.unsettled.add(file)
            return file not in self.unsettled

        project = self.project
        with progress("reading trace files") as report:
            cache = self.store.cache / "traces"
            settings = project.settings
            return stage(project.root, settings.traces, settings.timezone, cache, parse=is_settled, progress=report)

    @cached_property
    def step_of(self) -> dict[str, Step]:
        return {table.name: step for step in self.steps for table in step.outputs}
