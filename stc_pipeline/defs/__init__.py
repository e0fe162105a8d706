"""What a Dagster deployment loads. docs/embedding.md shows how."""

from stc_pipeline.defs.build import load_definitions
from stc_pipeline.defs.partitions import day_partitions
from stc_pipeline.defs.resource import StcResource

__all__ = ["StcResource", "day_partitions", "load_definitions"]
