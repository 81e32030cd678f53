"""One run for every way to train: `train`, over a `Task` and a `Method`."""
