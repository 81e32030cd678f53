"""Finds by trial whether the loss has a value for each row, and what could stand in for it."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from psotrain.nn.model.formulas import KNOWN, Rows, Targets, Whole, by_first, per_row, shuffled
from psotrain.nn.tracing.facts import Facts
from psotrain.nn.tracing.rows import move_rows
from psotrain.nn.tracing.sites import ObstacleError
from psotrain.nn.tracing.staircases import is_staircase
from psotrain.nn.tracing.stand_ins import find_stand_in
from psotrain.nn.tracing.traits import ModelTraits
from psotrain.support.nested import Output, map_tensors

_ROWS = 512


def try_loss(traits: ModelTraits, facts: Facts) -> Facts:
    if traits.loss.kind is not None:
        return replace(facts, own_rows=by_first(KNOWN[traits.loss.kind]))
    some, like = traits.sample[:: -(-len(traits.sample) // _ROWS)], traits.network.read()[:0]
    output = move_rows(traits.plain_output({}, some), facts.output_axes, 0)

    def whole(output: Output, target: Targets) -> Tensor:
        return traits.loss.one(move_rows(output, facts.output_axes, 0, back=True), target, like)

    with traits.network.seeded(0):
        own = _own_rows(traits, whole, output, some.targets) if traits.loss.traceable else None
        nudged = map_tensors(
            lambda x: torch.stack([x, x - x * torch.rand_like(x / 1) / 1e3]), output
        )
        is_flat = own is not None and is_staircase(own(nudged, some.targets))
        is_needed = own is None or is_flat
        stand_in = find_stand_in(traits, whole, output, some.targets) if is_needed else None
    if own is None and stand_in is None:
        raise ObstacleError("your loss is not a mean over rows, and no stand-in suits it")
    return replace(facts, own_rows=own, is_staircase=is_flat, stand_in=stand_in)


def _own_rows(traits: ModelTraits, whole: Whole, output: Output, target: Targets) -> Rows | None:
    """Return the loss of each row, if trial shows the whole loss to be a multiple of their mean."""

    def alone(row: Output, row_target: Targets) -> Tensor:
        # Twice, since a loss may squeeze away an axis of one row.
        twice = partial(map_tensors, lambda x: x.expand(2, *x.shape).contiguous())
        return whole(twice(row), twice(row_target))

    def unreduced(outputs: Tensor, target: Targets) -> Tensor:
        each: Any = copy.copy(traits.loss.given)  # Torch's own: a row alone loses its weight.
        each.reduction = "none"
        return per_row(torch.vmap(each, (0, None))(outputs, *target))

    def is_multiple(rows: Rows) -> Tensor:
        losses = rows(map_tensors(torch.clone, near), target).to(one.dtype)
        each = [map_tensors(lambda x: x[i].clone(), near) for i in range(3)]  # noqa: B023
        wholes, means = torch.stack([whole(x, target) for x in each]), losses.mean(dim=1)
        factor = (wholes * means).sum() / means.square().sum()
        is_shaped = losses.shape == (3, len(target[0]))
        return (factor > 0) & is_shaped & wholes.isclose(factor * means, 1e-4).all()

    near = map_tensors(lambda x: torch.stack([x, shuffled(x), shuffled(x) * 0.7]), output)
    one, ways = (
        traits.network.read().new_ones(()),
        (unreduced, torch.vmap(torch.vmap(alone), (0, None))),
    )
    return next((rows for rows in ways if traits.agrees(partial(is_multiple, rows), one)), None)
