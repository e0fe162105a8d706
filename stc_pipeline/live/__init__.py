"""Speeds now and for the hour ahead, from the fitted model and the latest records."""
