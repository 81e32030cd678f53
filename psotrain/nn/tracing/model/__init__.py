"""What the first calls show of a model and its loss."""
