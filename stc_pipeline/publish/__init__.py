"""The map report and the exports."""
