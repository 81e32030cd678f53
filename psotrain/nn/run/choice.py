"""The last choice: which weights a run leaves in the model."""

import math
from typing import NamedTuple

from torch import Tensor

from psotrain.nn.run.opening import Run
from psotrain.nn.run.task import Task
from psotrain.nn.run.trainer import Trainer


class Choice(NamedTuple):
    weights: Tensor
    loss: float
    first_loss: float
    """That of the weights which the run began with, in the same test."""


def last_choice(run: Run, trainer: Trainer) -> Choice:
    """Judge the first, the given, the best and the latest weights anew. The earlier win a tie."""
    task = trainer.task
    finalists = [task.start, *[run.given] * (run.file.state is not None)]
    if trainer.has_reached_target:
        finalists = []
    present = [] if trainer.has_reached_target else trainer.candidates()
    for weights in (task.selection.weights, *map(task.completed, present)):
        if run.narrow:  # Rounding may undo a small gain.
            weights = weights.to(run.narrow).to(weights.dtype)
        finalists.append(weights)
    finalists = [w for i, w in enumerate(finalists) if not any(map(w.equal, finalists[:i]))]
    losses = task.judge(finalists)
    best = losses.index(min(losses))
    return Choice(_without_drift(task, finalists[best]), losses[best], losses[0])


def _without_drift(task: Task, weights: Tensor) -> Tensor:
    """Put back the modules that are never called, such as a second head, if that is safe."""
    if not task.unused:
        return weights
    layout = task.network.layout
    original = {name: layout.split(task.start)[name] for name in task.unused}
    restored = layout.join(layout.split(weights) | original)
    is_safe = math.isclose(task.evaluate(weights), task.evaluate(restored), rel_tol=1e-5)
    return restored if is_safe else weights
