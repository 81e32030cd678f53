"""From facts, options and a budget to a plan. Nothing here runs a model."""
