"""The sizes of a model's inputs, targets and parameters, which steps are scaled by."""

import math

import torch
from torch import Tensor

TYPICAL_ACTIVATION = 0.5
"""The spread that hidden units are taken to reach, however quiet they are at the start."""
VECTOR_SCALE = 0.2
"""For biases, gains and other parameters that have no inputs to go by."""
_FAR, _MIN_ROWS = 30, 40


def default_scale(parameter: Tensor) -> float:
    """Return the scale of a parameter's steps, going by its shape alone."""
    if parameter.ndim < 2 or parameter.numel() == 0:
        return VECTOR_SCALE
    return 1 / (TYPICAL_ACTIVATION * math.sqrt(parameter[0].numel()))


def typical_rows(x: Tensor) -> Tensor:
    """Leave out the rows with a value far beyond all others of its column, such as -9999."""
    low, high = x.aminmax(dim=0)
    if len(x) < _MIN_ROWS or not len(wide := (high - low > 6 * x.std(dim=0)).nonzero()[:, 0]):
        return x
    some = x[:: max(len(x) // 128, 1), wide].sort(dim=0).values
    first, lower, middle, upper, last = (some[len(some) * k // 20] for k in (1, 5, 10, 15, 19))
    reach = (_FAR * (last - first)).where(upper > lower, math.inf)  # A rare pixel is no outlier.
    if not (torch.maximum(high[wide] - middle, middle - low[wide]) > reach).any():
        return x
    is_far = ((x[:, wide] - middle).abs() > reach).any(dim=1)
    return x if is_far.sum() > len(x) / 10 else x[~is_far]


def feature_statistics(features: Tensor, centre: bool) -> tuple[Tensor, Tensor]:
    """Return a centre and a spread for each column, such that the scaled columns have unit size.

    A standard deviation alone would blow up a pixel that is almost always off, and a range alone
    would shrink a column with one outlier. Their geometric mean does neither.
    """
    mean = (features := typical_rows(features)).mean(dim=0) * centre
    offsets = features - mean
    rounding = 10 * torch.finfo(features.dtype).eps * mean.abs()
    variance = offsets.square().mean(dim=0)
    varies = variance.sqrt() > rounding
    if not varies.any():
        return mean, mean.abs().clamp(min=1)
    std = (variance.sqrt() * offsets.abs().amax(dim=0)).sqrt()
    std = torch.where(varies, std, torch.maximum(std.max(), mean.abs()))
    return mean, std * (variance / std.square()).mean().sqrt()


def target_statistics(target: Tensor, columns: int) -> tuple[Tensor, Tensor]:
    """Return the mean and the spread of each column of the targets."""
    target = target.reshape(-1, columns)
    if not target.isfinite().all():  # Targets that the loss masks.
        usual = target.nan_to_num(torch.nan, torch.nan, torch.nan).nanmean(dim=0).nan_to_num()
        target = target.where(target.isfinite(), usual)
    target = typical_rows(target)
    mean, deviation = target.mean(dim=0), target.std(dim=0, correction=0)
    varies = deviation > 10 * torch.finfo(target.dtype).eps * mean.abs()
    return mean, torch.where(varies, deviation, TYPICAL_ACTIVATION)


def robust_std(tensors: list[Tensor]) -> Tensor:
    """Return the size of all their entries about their mean, or one if they are all alike."""
    samples = [x.reshape(-1)[:: max(x.numel() // 4096, 1) | 1] for x in tensors]
    sample = torch.cat(samples) if len(samples) > 1 else samples[0]
    sample = sample.nan_to_num(0, 0, 0)
    far = _FAR * sample[::9].abs().topk(len(sample[::9]) // 10 + 1).values[-1]
    size = sample.where((sample.abs() <= far) | (far == 0), 0).std(correction=0)
    return size.where(size > 0, 1)
