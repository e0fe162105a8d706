"""What matched records say: traversals, interval speeds, lags and correlations."""
