"""The stc command."""
