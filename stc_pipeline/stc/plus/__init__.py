"""`stc_plus`: for a fleet, and for a matrix of speeds."""
