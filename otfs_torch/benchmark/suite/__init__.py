"""The standing benchmark: its tasks and its rankings."""
