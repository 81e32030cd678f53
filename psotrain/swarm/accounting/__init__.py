"""The budget and the history."""
