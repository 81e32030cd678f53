"""The task of `fit`: a model, its data and a loss."""
