"""One watched pass of the model, and the same again with changes."""
