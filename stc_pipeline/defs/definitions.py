"""The code location that workspace.yaml names."""

from stc_pipeline.defs.build import build_definitions
from stc_pipeline.defs.location import served_project

defs = build_definitions(served_project())
