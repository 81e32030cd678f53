"""The last choice: which weights a run leaves in the model."""

from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from torch import Tensor, nn

from psotrain.nn.model.network import Network
from psotrain.nn.run.opening import Run
from psotrain.nn.run.task import Task
from psotrain.nn.run.trainer import Trainer
from psotrain.support.nested import tensors_in

_HARMLESS = 1e-5


class Choice(NamedTuple):
    weights: Tensor
    loss: float
    first_loss: float
    """That of the weights which the run began with, in the same test."""


def last_choice(run: Run, trainer: Trainer) -> Choice:
    """Judge the first, the given, the best and the latest weights anew. The earlier win a tie."""
    task = trainer.task
    finalists = [task.start, run.given] if run.file.earlier else [task.start]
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
    return Choice(
        _without_drift(task, finalists[best], losses[0] - losses[best]), losses[best], losses[0]
    )


def tables(network: Network) -> dict[str, nn.Module]:
    found = (m for m in network.model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag))
    return {name: table for table in found if (name := network.name_of(table.weight))}


def _without_drift(task: Task, weights: Tensor, gain: float) -> Tensor:
    """Put back what cannot reach the loss, if that is safe: the modules that are never called,
    such as a second head, and the rows of a table that no data use."""
    layout, watched = task.network.layout, tables(task.network) if task.is_exhaustive else {}
    if not (task.unused or watched):
        return weights
    first, last = layout.split(task.start), layout.split(weights)
    kept = {name: first[name].clone() for name in (*task.unused, *watched)}

    def keep_rows(name: str, _: nn.Module, args: tuple, kwargs: dict) -> None:
        rows = tensors_in([args, kwargs])[0].flatten()
        kept[name][rows] = last[name][rows]

    with ExitStack() as hooks:
        for name, table in watched.items():
            hooks.enter_context(
                table.register_forward_pre_hook(partial(keep_rows, name), with_kwargs=True)
            )
        loss = task.evaluate(weights.clone())
    restored = layout.join(last | kept)
    is_safe = restored.equal(weights) or abs(task.evaluate(restored) - loss) <= _HARMLESS * min(
        gain, abs(loss)
    )
    return restored if is_safe else weights
