"""The units that weights are searched in, and the start that suits them."""
