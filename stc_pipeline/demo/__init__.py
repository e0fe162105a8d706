"""A seeded city simulator that keeps its truth."""
