"""Routes, corridors, comparisons and events."""

from stc_pipeline.answers.comparison import compare
from stc_pipeline.answers.journeys import Route, route, routes

__all__ = ["Route", "compare", "route", "routes"]
