"""What a file's columns, times and units are."""
