"""Each table: what it reads, how it is built, and its checks. No Dagster."""
