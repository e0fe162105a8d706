"""`stc_plus` for a fleet's passes."""
