"""Other starting weights for other seeds, from the same distribution as the model's own."""

import numpy as np
import torch
from torch import Tensor

from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.support.seeding import folded

_TRIALS = 12


def shuffled_start(setup: TrainingSetup, seed: int) -> Tensor:
    """Shuffle the entries of each matrix, but for its zeros. That keeps any initialisation of the
    user's own, which `reset_parameters` would not."""
    flat, generator = setup.start.clone(), torch.Generator().manual_seed(folded(seed))
    weights = setup.network.layout.split(flat)
    for matrix in (w for w in weights.values() if w.ndim > 1):
        values = matrix[is_set := matrix != 0]
        matrix[is_set] = values[torch.randperm(len(values), generator=generator, device="cpu")]
    return setup.network.layout.join(weights)


def is_trained(setup: TrainingSetup) -> bool:
    """Whether the weights do clearly better than any shuffle of them."""
    losses = [setup.training_loss(shuffled_start(setup, seed)) for seed in range(_TRIALS)]
    lowest, spread = min(losses), float(np.std(np.nan_to_num(losses, posinf=1e100)))
    return setup.training_loss(setup.start) < lowest - min(abs(lowest) / 4, 2 * spread)
