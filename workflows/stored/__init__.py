"""The files that a run leaves: where they may go, and how they are written and read."""
