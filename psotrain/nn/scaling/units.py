"""Scales for parameters that are no layer's, such as a rate or an amplitude in physical units.

Their shapes say nothing about their size. So each gets the step that changes the loss by half.
"""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

from psotrain.nn.model.network import Layout, Network, Weights
from psotrain.nn.scaling.start import Score
from psotrain.nn.scaling.statistics import VECTOR_SCALE

REMEASURING = 50
"""The generations after which the scales are measured again."""
_MAX_NUMBERS = 32
_DECADES, _HALVINGS = 16.0, 7


def loose_scales(network: Network, weights: Weights, score: Score, budget: float) -> Weights:
    """Measure the scales of those of `weights` that are no layer's, if the budget allows."""
    layers = [
        m
        for m in network.model.modules()
        if type(m).__module__.startswith("torch.nn.modules")
        and not isinstance(m, nn.ParameterList | nn.ParameterDict)
        and type(m) is not nn.Module
    ]
    taken = {network.name_of(p) for layer in layers for p in layer.parameters(recurse=False)}
    names = loose({name: w for name, w in weights.items() if name not in taken})
    layout = Layout({name: weights[name] for name in names})
    if not names or budget <= 3 * (1 + 2 * layout.dim * _HALVINGS):
        return {}
    values = layout.join(weights)

    def loss_at(changes: Tensor) -> Tensor:
        same = {name: w.expand(len(changes), *w.shape) for name, w in weights.items()}
        return score(same | layout.split(values + changes), len(changes))

    return layout.split(measure_units(loss_at, values))


def loose(parameters: Mapping[str, Tensor]) -> list[str]:
    """Return the names of the scalars and short vectors that do not belong to a matrix."""
    outputs = {len(p) for p in parameters.values() if p.ndim > 1}
    names = [
        name
        for name, p in parameters.items()
        if p.ndim == 0 or (p.ndim == 1 and len(p) not in outputs)
    ]
    return names if sum(parameters[name].numel() for name in names) <= _MAX_NUMBERS else []


def measure_units(loss_at: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """Return a scale for each of `values`. `loss_at` maps changes, `[n, numbers]`, to losses."""
    base = loss_at(values.new_zeros(1, len(values)))[0]
    guess = values.abs().where(values != 0, VECTOR_SCALE)
    power, reach = torch.zeros_like(values), _DECADES / 2
    is_felt = torch.zeros_like(values, dtype=torch.bool)
    for halving in range(_HALVINGS):  # Bisect on the logarithm, all numbers at once.
        changes = torch.diag(guess * 10**power)
        losses = loss_at(torch.cat([changes, -changes])).nan_to_num(torch.inf).view(2, -1)
        # A bounded loss may never change by half, so a value's own size serves if that is felt.
        is_far = ~((losses - base).abs().amax(dim=0) <= base.abs() / (2 if halving else 20))
        power, is_felt, reach = power + reach * (1 - 2 * is_far), is_felt | is_far, reach / 2
    is_known = is_felt & base.isfinite() & (power > 0.25 - _DECADES)
    return (guess * 10**power).where(is_known, guess.clamp(min=VECTOR_SCALE))


def rebalanced(old: Tensor, measured: Tensor) -> Tensor:
    """Return scales in the measured proportions but of the old size, which step control has set."""
    return measured * (old.log() - measured.log()).mean().exp()
