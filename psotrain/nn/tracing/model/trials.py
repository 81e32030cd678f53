"""Runs a model on trial, and leaves it as it was."""

import re
import warnings
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from psotrain.nn.data.batch import Batch
from psotrain.nn.model.network import Network, Weights
from psotrain.support.nested import Output, map_tensors, tensors_in
from psotrain.support.precision import product_error


class Trials:
    """A model and some of its data.

    Attributes:
        sample: Rows spread evenly over the data.
        origin: The weights that the model came with.
        is_coarse: Whether the device multiplies with fewer digits than it stores, as TF32 does.
    """

    def __init__(self, network: Network, sample: Batch) -> None:
        self.network, self.sample, self.origin = network, sample, network.read()
        self.is_coarse = product_error(network.device, network.dtype) > 5e-6

    def trial_weights(self) -> Weights:
        """Return two sets of weights near the model's."""
        with self.network.seeded(0):
            noise = torch.randn_like(self.origin.expand(2, -1))
        weights = self.origin + 0.1 * noise * (self.origin.abs() + 0.1)
        return self.network.layout.split(self.network.clipped(weights))

    def plain_output(self, weights: Mapping[str, Tensor], batch: Batch | None = None) -> Output:
        """Return the model's own output with one set of weights, by default on the sample."""
        with torch.no_grad(), self.network.preserved(), self.network.seeded(0):
            self.network.load(weights)
            return map_tensors(torch.clone, self.network.run((batch or self.sample).inputs))

    def agrees(self, attempt: Callable[[], Output], expected: Output) -> bool:
        """Whether `attempt` runs, batched throughout, and gives `expected` but for rounding."""
        with torch.no_grad(), self.network.preserved(), self.network.seeded(0):
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    pairs = list(zip(tensors_in(attempt()), tensors_in(expected), strict=True))
            except Exception:  # The plain path has already run, so the fault is the fast one's.
                return False
        is_batched = not any(re.search("batching rule|was resized", str(x.message)) for x in caught)
        return is_batched and all(_close(*pair, self.is_coarse) for pair in pairs)


def _close(found: Tensor, wanted: Tensor, is_coarse: bool) -> bool:
    if found.shape != wanted.shape or found.numel() == 0:
        return found.shape == wanted.shape
    found, wanted = (torch.view_as_real(x) if x.is_complex() else x for x in (found, wanted))
    found, wanted = found.float(), wanted.float()
    # Some may differ: rounding can tip a sign or an argmax.
    error, share = (3e-3, 0.8) if is_coarse else (1e-5, 0.99)
    tolerance = error * float(wanted.nan_to_num(0, 0, 0).abs().max())
    return bool(found.isclose(wanted, 1e-4, tolerance, equal_nan=True).float().mean() > share)
