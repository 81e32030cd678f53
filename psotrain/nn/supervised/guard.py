"""Holds the short cuts that the first trials allowed against plain calls, as the run goes on."""

import math

import torch
from torch import Tensor

from psotrain.nn.scoring.evaluators import OutputEvaluator
from psotrain.nn.supervised.task import DataTask

_LONGEST_WAIT, _TOLERANCE = 128, 0.01


def is_due(generation: int) -> bool:
    """At 2, 4, 8 and so on, since most of what changes does so early."""
    return generation > 1 and (generation.bit_count() == 1 or generation % _LONGEST_WAIT == 0)


def broken_short_cut(task: DataTask, weights: Tensor) -> str:
    """Return the words for what no longer holds with these weights, if anything."""
    traits, network = task.setup.traits, task.setup.network
    of_loss, loss = traits.of_loss, traits.loss
    if not loss.is_still_its_kind(of_loss.few_output, of_loss.few.target):
        return "the loss's settings have changed"
    if not (loss.kind or of_loss.reads_model) and of_loss.differs_at(network.layout.split(weights)):
        return "the loss has turned out to read the model"
    if task.setup.path == "loop" or traits.is_random or not loss.traceable:
        return ""
    with network.seeded(0):  # Rounding may tip a step at the best point, but not at both.
        nearby = weights * (1 + 0.01 * torch.randn_like(weights))
    is_off = all(_is_off(task, each) for each in (weights, nearby))
    return "the batched model no longer gives what the model does" if is_off else ""


def _is_off(task: DataTask, flat: Tensor) -> bool:
    setup, solved = task.setup, task.setup.readout is not None
    weights = setup.network.layout.split(flat[None])
    batched = OutputEvaluator(setup.traits, setup.path) if solved else task.evaluator
    plain = OutputEvaluator(setup.traits, "loop")
    ours, theirs = (
        float(evaluate(weights, setup.traits.sample, 1)) for evaluate in (batched, plain)
    )
    return math.isfinite(theirs) and not math.isclose(ours, theirs, rel_tol=_TOLERANCE)
