"""Quickest routes, by hub labels."""
