"""The estimator for a fleet's passes, which the pipeline runs when `method = "stc_plus"`."""
