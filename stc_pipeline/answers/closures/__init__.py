"""Closed roads. A closed road has no slow vehicles, so the evidence is the passes that are missing."""
