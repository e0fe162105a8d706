"""`stc_plus` for a matrix of speeds, such as detectors give."""
