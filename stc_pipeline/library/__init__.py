"""The Python API: the stages on frames, with no project and no Dagster."""
