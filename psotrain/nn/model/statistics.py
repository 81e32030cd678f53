"""The sizes of a model's inputs, targets and parameters, which steps are scaled by."""

import math

import torch
from torch import Tensor

USUAL_ACTIVATION = 0.5
"""The spread that hidden units are taken to reach, however quiet they are at the start."""
VECTOR_SCALE = 0.2
"""For biases, gains and other parameters that have no inputs to go by."""


def default_scale(parameter: Tensor) -> float:
    """Return the scale of a parameter's steps, going by its shape alone."""
    if parameter.ndim < 2 or parameter.numel() == 0:
        return VECTOR_SCALE
    return 1 / (USUAL_ACTIVATION * math.sqrt(parameter[0].numel()))


def feature_statistics(features: Tensor, centre: bool) -> tuple[Tensor, Tensor]:
    """Return a centre and a spread for each column, such that the scaled columns have unit size.

    A standard deviation alone would blow up a pixel that is almost always off, and a range alone
    would shrink a column with one outlier. Their geometric mean does neither.
    """
    mean = features.mean(dim=0) * centre
    offsets = features - mean
    rounding = 10 * torch.finfo(features.dtype).eps * mean.abs()
    variance = offsets.square().mean(dim=0)
    varies = variance.sqrt() > rounding
    if not varies.any():
        return mean, mean.abs().clamp(min=1)
    spread = (variance.sqrt() * offsets.abs().amax(dim=0)).sqrt()
    spread = torch.where(varies, spread, torch.maximum(spread.max(), mean.abs()))
    return mean, spread * (variance / spread.square()).mean().sqrt()


def target_statistics(target: Tensor, columns: int) -> tuple[Tensor, Tensor]:
    """Return the mean and the spread of each column of the targets."""
    target = target.reshape(-1, columns)
    if not target.isfinite().all():  # Targets that the loss masks.
        usual = target.nan_to_num(torch.nan, torch.nan, torch.nan).nanmean(dim=0).nan_to_num()
        target = target.where(target.isfinite(), usual)
    mean, deviation = target.mean(dim=0), target.std(dim=0, correction=0)
    varies = deviation > 10 * torch.finfo(target.dtype).eps * mean.abs()
    return mean, torch.where(varies, deviation, USUAL_ACTIVATION)


def spread(tensors: list[Tensor]) -> Tensor:
    """Return the size of all their entries about their mean, or one if they are all alike."""
    samples = [x.reshape(-1)[:: max(x.numel() // 4096, 1) | 1] for x in tensors]
    sample = torch.cat(samples) if len(samples) > 1 else samples[0]
    size = sample.nan_to_num(0, 0, 0).std(correction=0)
    return size.where(size > 0, 1)
