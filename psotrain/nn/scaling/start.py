"""Starting weights that suit data in raw units."""

from collections.abc import Callable, Container

import torch
from torch import Tensor

from psotrain.nn.model.network import Weights
from psotrain.nn.scaling.layers import LayerSamples
from psotrain.nn.scaling.statistics import feature_statistics, target_statistics, typical_rows

Score = Callable[[Weights, int], Tensor]
"""Returns the losses of so many particles, with infinity for any that is not finite."""

_TYPICAL_SIZES = (0.02, 5.0)


def for_raw_inputs(
    start: Weights, observe: Callable[[Weights], LayerSamples], layers: Container[str]
) -> Weights:
    """Return the weights as they would act on standardised inputs, in those `layers` that need it.

    Torch's first weights suit data of unit size. On inputs in the thousands they saturate, and no
    small step recovers.
    """
    weights, samples = dict(start), observe(start)
    for name in [name for name in samples if name in layers and name in start]:
        bias, inputs, is_turned = samples.get(name, (None, None, False))
        if inputs is None or not len(inputs := typical_rows(inputs[inputs.isfinite().all(dim=1)])):
            continue
        mean, std = feature_statistics(inputs, centre=bias in start)
        matrix = start[name].T if is_turned else start[name]
        if _is_unusual(inputs @ matrix.T, std):
            weights[name] = (matrix / std).T if is_turned else matrix / std
            if bias in start:
                weights[bias] = start[bias] - matrix / std @ mean
            samples = observe(weights)
    return weights


def for_raw_targets(
    start: Weights, weight: str | None, bias: str | None, target: Tensor
) -> Weights:
    """The same for a last layer whose outputs are in the targets' units."""
    weights = dict(start)
    if weight in start:
        mean, std = target_statistics(target, len(start[weight]))
        if _is_unusual(target.nan_to_num(0, 0, 0), std):
            weights[weight] = start[weight] * std[:, None]
            if bias in start:
                weights[bias] = start[bias] * std + mean
    return weights


def unless_trained(start: Weights, rescaled: Weights, score: Score) -> Weights:
    """Return `rescaled`, unless the start is clearly better as it is."""
    if all(rescaled[name] is start[name] for name in start):
        return start
    as_given, standardised = score(stacked_weights([start, rescaled]), 2)
    return start if as_given < standardised - standardised.abs() / 4 else rescaled


def stacked_weights(candidates: list[Weights]) -> Weights:
    return {name: torch.stack([each[name] for each in candidates]) for name in candidates[0]}


def _is_unusual(values: Tensor, std: Tensor) -> bool:
    smallest, largest = _TYPICAL_SIZES
    return bool(values.square().mean().sqrt() > largest or std.max() < smallest)
