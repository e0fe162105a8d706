"""Which parsed records and values to believe."""
