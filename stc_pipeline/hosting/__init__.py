"""Dagster for those who have none: its instance, `stc ui`, and runs from the command line."""
