"""The flat weights, the loss, and the statistics that scale a search."""
