"""The numeric module: arrays in, arrays out. It knows nothing of Dagster or files."""

from stc_pipeline.stc.api import complete
from stc_pipeline.stc.result import SOURCES, Completion

__all__ = ["SOURCES", "Completion", "complete"]
