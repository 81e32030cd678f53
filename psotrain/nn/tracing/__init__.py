"""Tries the model and the loss once, and returns facts. Nothing here makes a choice."""
