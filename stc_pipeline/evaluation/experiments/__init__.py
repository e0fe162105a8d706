"""What `stc evaluate` and `stc tune` try."""
