"""Measures a start and a preconditioner on rows of data."""

import math

import torch
from torch import nn

from psotrain.nn.model.network import Layout, Weights
from psotrain.nn.scaling.preconditioner import LayerBasis, Preconditioner, default_scales
from psotrain.nn.scaling.start import (
    Score,
    for_raw_inputs,
    for_raw_targets,
    stacked_weights,
    unless_trained,
)
from psotrain.nn.scaling.statistics import TYPICAL_ACTIVATION, target_statistics
from psotrain.nn.scaling.whitening import Whitening, standardising
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.swarm.random import Random

_DATA_LAYER_SCALE = 0.5
"""Noise in a first layer passes through all the others, so it moves less."""
_MAX_INPUTS_TO_WHITEN, _DAMPING = 256, 0.01
_SHRINK_FACTORS = (1.0, 0.3, 0.1)


def rescaled(setup: TrainingSetup, start: Weights, score: Score, last: nn.Linear | None) -> Weights:
    """Return the weights as they would act on standardised data, if the data call for that.

    `last` is the layer whose outputs are in the units of the targets, if there is one.
    """
    weights = for_raw_inputs(start, setup.layer_inputs, setup.data_layers)
    name_of = setup.network.name_of
    if last is not None:
        target = setup.traits.sample.target
        weights = for_raw_targets(weights, name_of(last.weight), name_of(last.bias), target)
    return unless_trained(start, weights, score)


def shrunk(setup: TrainingSetup, start: Weights, score: Score) -> Weights:
    """Return the best of a few multiples of the linear layers, for a solved readout.

    The readout makes up for any scale, so small weights cost nothing. They keep units such as tanh
    near their linear range, which is best when the data are nearly linear.
    """
    layers = [layer for layer in setup.network.model.modules() if isinstance(layer, nn.Linear)]
    names = {setup.network.name_of(parameter) for x in layers for parameter in x.parameters()}
    candidates = [
        {name: tensor * factor if name in names else tensor for name, tensor in start.items()}
        for factor in _SHRINK_FACTORS
    ]
    return candidates[int(score(stacked_weights(candidates), len(candidates)).argmin())]


def measure_preconditioner(
    setup: TrainingSetup, start: Weights, whiten: bool, whiten_hidden: bool = False
) -> Preconditioner:
    """Return one around `start`, which names the parameters to search.

    `whiten_hidden` treats hidden units as data, which makes sense once they have learnt something.
    """
    network, origin, layers = setup.network, dict(start), []
    scales = default_scales(network, start)
    for weight, (bias, inputs, is_turned) in setup.layer_inputs(start).items():
        if weight not in start:
            continue
        if is_turned:  # Its steps are only scaled.
            size = (
                inputs.nan_to_num(0, 0, 0).square().mean(dim=0).sqrt().clamp(min=TYPICAL_ACTIVATION)
            )
            scales[weight] = (1 / (size * math.sqrt(len(size))))[:, None].expand_as(start[weight])
            continue
        is_data, width = weight in setup.data_layers, inputs.shape[1]
        can_whiten = width <= _MAX_INPUTS_TO_WHITEN
        if not (is_data or (whiten_hidden and can_whiten and inputs.isfinite().all())):
            size = inputs.nan_to_num(0, 0, 0).square().mean().sqrt()
            scales[weight].mul_((TYPICAL_ACTIVATION / size).clamp(max=1))
            continue
        bias = bias if bias in start else None
        mean, std = standardising(inputs, bias is not None, is_data)
        basis, origin[weight] = None, torch.zeros_like(start[weight])
        scales[weight].fill_(_DATA_LAYER_SCALE / math.sqrt(width))
        if whiten and can_whiten:
            random = Random(0, network.device, network.dtype)
            basis = Whitening.of(inputs, bias is not None, is_data, _DAMPING, random).basis(inputs)
            mean = basis @ mean
        else:
            scales[weight].div_(std)
        layers.append(LayerBasis(weight, bias, start[weight], basis, mean))
    if (last := setup.traits.regression_layer) is not None:
        gain = (
            target_statistics(setup.traits.sample.target, last.out_features)[1] / TYPICAL_ACTIVATION
        )
        for parameter in last.parameters():
            if (name := network.name_of(parameter)) in scales:
                scales[name].mul_(gain if parameter.ndim == 1 else gain[:, None])
    layout, nothing = Layout(start), network.read()[:0]
    if not start:
        return Preconditioner(layout, nothing, nothing, [])
    return Preconditioner(layout, layout.join(origin), layout.join(scales), layers)
