"""The estimator for a matrix of speeds, such as detectors give, which `complete` runs for `method="stc_plus"`."""
