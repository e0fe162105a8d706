"""`stc_plus` for a fleet: usual paces, today's departures from them, and jams. docs/method.md has the model."""
