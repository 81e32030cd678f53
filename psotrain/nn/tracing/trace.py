"""The trace itself."""

import math
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import torch
from torch import nn

from psotrain.nn.data.sources import DEFAULT_BATCH, Rows, Source
from psotrain.nn.tracing.facts import Facts
from psotrain.nn.tracing.layers.finding import ObstacleError, find_layers
from psotrain.nn.tracing.layers.relays import with_relays
from psotrain.nn.tracing.losses.row_losses import GradientTest, try_loss
from psotrain.nn.tracing.model.ties import untied
from psotrain.nn.tracing.model.traits import ModelTraits
from psotrain.nn.tracing.steps import is_piecewise_constant
from psotrain.support.nested import tensors_in

_RARE_SHARE, _MAX_LEVELS, _RAW_SIZE = 0.025, 256, 20


def trace(
    traits: ModelTraits,
    source: Source,
    evaluator: str,
    for_guide: bool = True,
    gradient_test: GradientTest | None = None,
    seconds: float | None = None,
) -> Facts:
    """Try the model, at the weights that training would start from, and leave it as it was."""
    network, last, tied = traits.network, traits.solvable_layer, untied(traits, seed=0)
    calls = Counter((network.name_of(x.weight), x.in_features) for x, _ in traits.linear_calls)
    with network.preserved():
        network.load(tied)
        facts = Facts(
            sizes=dict(zip(network.parameters, network.layout.sizes, strict=True)),
            rows=source.rows,
            batch_size=source.batch_size,
            outputs=_outputs(traits),
            has_statistics=bool(traits.moving_buffers),
            allowed_seconds=seconds or math.inf,
            has_labels=not traits.sample.target.is_floating_point(),
            is_noisy=traits.is_noisy,
            can_batch=_can_batch(traits, source),
            can_draw=isinstance(source, Rows),
            is_random=traits.is_random,
            is_mse=traits.loss.kind == "mse",
            evaluator=evaluator,
            linear_inputs={name: n for (name, n), times in calls.items() if name and times == 1},
            readout=tuple(str(network.name_of(p)) for p in last.parameters()) if last else (),
            has_steps=bool(traits.linear_calls) and _has_steps(traits),
            symmetric=tuple(tied),
            has_penalty=traits.of_loss.reads_model,
            is_traceable=traits.loss.traceable,
        )
        return _probed(traits, facts, gradient_test) if for_guide else facts


def _outputs(traits: ModelTraits) -> int:
    tensors = tensors_in(traits.output)
    are_numbers = any(x.is_floating_point() or x.is_complex() for x in tensors)
    size = sum(x.numel() for x in tensors)
    return -(-size // len(traits.sample)) if are_numbers and traits.loss.given and size > 1 else 0


def _probed(traits: ModelTraits, facts: Facts, test: GradientTest | None) -> Facts:
    try:
        facts = try_loss(traits, find_layers(traits, facts), test)
    except ObstacleError as error:
        axes = (0,) * len(tensors_in(traits.output))
        facts = replace(facts, obstacle=str(error), output_axes=axes)
        with suppress(Exception):  # The ensemble too may need a surrogate, if there are rows.
            return try_loss(traits, facts, None) if facts.outputs else facts
        return facts
    if not (facts.loss or facts.surrogate):
        return replace(
            facts,
            obstacle="your loss cannot be called on small batches, and no surrogate loss suits it",
        )
    is_cheap = facts.is_differentiable or (
        facts.loss == "traced" and not facts.is_piecewise_constant
    )
    return facts if is_cheap else replace(facts, layers=with_relays(traits, facts.layers))


def _has_steps(traits: ModelTraits) -> bool:
    nudged = {name: 1.001 * w.detach() + 1e-4 for name, w in traits.network.parameters.items()}
    calls = [traits.linear_calls_at(weights) for weights in ({}, nudged)]
    if not all(calls):  # A model may branch on its weights.
        return False
    before, after = (each[-1][1] for each in calls)
    # Data stay still too, and so do units that raw inputs saturate. But those take many values.
    has_levels = before.shape == after.shape and len(before.unique()) <= _MAX_LEVELS
    is_raw = any(x.is_floating_point() and x.abs().mean() > _RAW_SIZE for x in traits.sample.inputs)
    if is_raw and any(isinstance(m, nn.Tanh | nn.Sigmoid) for m in traits.network.model.modules()):
        return False
    return has_levels and is_piecewise_constant(torch.stack([before, after]))


def _can_batch(traits: ModelTraits, source: Source) -> bool:
    """A batch may lack a rare class, and a loss such as AUC then raises an error."""
    if source.batch_size or not traits.of_loss.accepts_some_rows:
        return False
    target = source.sample.target
    if traits.of_loss.takes_small_batches or target[0].numel() > 1 or target.is_complex():
        return True
    _, kinds, counts = target.flatten().unique(return_inverse=True, return_counts=True)
    common = (counts[kinds] > _RARE_SHARE * len(target)).nonzero()[:, 0]
    if len(common) in (0, len(target)):
        return True
    return traits.of_loss.runs_on(
        traits.aligned(source.sample[common[:: -(-len(common) // DEFAULT_BATCH)]])
    )
