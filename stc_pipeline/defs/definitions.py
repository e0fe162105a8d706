"""The code location that workspace.yaml names. The project is STC_PROJECT, else the current folder."""

from stc_pipeline.defs.build import build_definitions
from stc_pipeline.project import open_project

defs = build_definitions(open_project())
