"""Outside formats and programs."""
