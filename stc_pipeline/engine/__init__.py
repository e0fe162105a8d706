"""What is stale, and building a partition once. It knows no table by name."""
