"""STC as published."""
