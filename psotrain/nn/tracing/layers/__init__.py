"""Where the guide can probe a model."""
