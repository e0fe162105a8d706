"""One function a table (load, call the domain code, write), and what makes a table stale. No Dagster."""
