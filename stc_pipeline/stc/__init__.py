"""The numeric module."""
