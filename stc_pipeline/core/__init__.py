"""What everything uses: the clock, errors, progress and compilation."""
