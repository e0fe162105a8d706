"""Dagster definitions: thin assets, checks, the schedule and the sensor."""
