"""The sections of stc.toml."""
