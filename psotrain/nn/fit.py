"""Train a model without gradients."""

import inspect
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import nn

from psotrain.nn.build import build
from psotrain.nn.methods.stages import Stages
from psotrain.nn.model.losses import LossFn
from psotrain.nn.planning.plan import Plan
from psotrain.nn.run.opening import Run, open_run
from psotrain.nn.run.options import RunOptions
from psotrain.nn.run.result import TrainingResult
from psotrain.nn.run.train import train
from psotrain.nn.run.trainer import Trainer
from psotrain.nn.supervised.task import DataTask
from psotrain.running.loop import Callback
from psotrain.running.workers import Workers
from psotrain.swarm.rules.algorithm import Algorithm


@dataclass(frozen=True, eq=False)
class FitResult(TrainingResult):
    """The outcome of `fit`.

    `best_loss` is their loss on all the training data. On minibatches, `history` holds the losses
    on each batch, which rise and fall.

    Attributes:
        evaluator: How the swarm was scored: "stack", "tuned", "taped" or "loop".
        readout: Whether the last layer was found by "search" or by least squares, "solve".
        subspace: The names of the weights that were searched in a moving subspace.
        batch_size: The rows in a batch, or None for all of them.
        calls: How many times the model was run, with one set of weights on one batch.
    """

    evaluator: str
    readout: str
    subspace: tuple[str, ...]
    batch_size: int | None
    calls: int


def fit(
    model: nn.Module,
    data: object,
    loss_fn: LossFn | None = None,
    *,
    algorithm: str | Algorithm = "auto",
    guide: bool | str = "auto",
    particles: int | None = None,
    max_evals: int | None = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    readout: str = "auto",
    subspace: int | None = None,
    bounds: tuple[float, float] | None = None,
    validation: object = None,
    patience: float | None = None,
    workers: Workers | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    distributed: bool = False,
    compile: bool = False,
) -> FitResult:
    """Train `model` without gradients, starting from its weights and leaving the best ones in it.

    Ctrl-C, SIGTERM and an exception from the loss also leave the best weights, and are passed on.

    Args:
        model: Any module. Parameters with `requires_grad=False` stay as they are.
        data: `(x, y)`, as tensors or arrays with one row per example; a `Dataset`; or a
            `DataLoader`. `x` and `y` may be tuples or dicts, and so may a whole batch; see
            docs/data.md.
        loss_fn: `loss_fn(output, target)` gives a number to minimise, or one for each row, whose
            mean is then the loss. It needs no gradient, and may leave torch; see docs/losses.md.
            Leave it out if the model returns its own loss.
        algorithm: "auto" is PSO-rank with the guide where the layers can be seen, the "ensemble"
            where only the outputs can, and else a swarm alone: `result.plan` says which.
            Otherwise "ensemble", a name from `list_algorithms()`, an `Algorithm`, or
            "mine.py:Mine".
        guide: Whether the swarm searches along moves that each row's own loss suggests, which is
            what trains larger networks. "auto" uses it where it pays, unless you name an
            algorithm or a subspace. True refuses a model that it cannot train, and says why.
            Both use forward passes only. "backprop" takes those moves from the chain rule, with
            measured slopes through steps: it is not gradient-free, and is often far faster.
        particles: The size of the swarm. The default is the algorithm's own, or 12 with the guide.
            For the ensemble, it is the fresh directions of a generation.
        max_evals: The most sets of weights to score. The guide's probes count by the share of a
            batch that they see, and a call of a loss that leaves torch as an eighth at least. With
            no limit given: 60,000; 24,000 with a solved readout; 40 for each weight with the
            ensemble, from 6,000 to 24,000; and with the guide, the cost of 3,000
            updates or ten epochs, whichever is more.
        max_calls: The most times that the model may be run, with one set of weights on one batch.
            Trials, probes, checks and the last passes all count, so it is the limit for a device.
        max_seconds: The time allowed for the whole call, with its set-up and its last passes over
            the rows. The plan says if those alone need more.
        batch_size: The rows to score on at a time. The default is all of them, but 512 with a
            subspace, a `Dataset` of over 4,096 rows, or the guide and over 2,048 rows.
        readout: "solve" finds a last linear layer by least squares, for each particle, and
            refuses a model that has none. "search" keeps every weight in the particle. "auto"
            solves where that is exact: with `nn.MSELoss()` or `F.mse_loss`, on full batches.
        subspace: The number of directions in which to search each wider linear layer at a time,
            or 0 to search all its weights. The default is 16, for layers wide enough that it pays.
        bounds: `(low, high)` for every weight. The ensemble keeps to them, and "auto" picks it for
            a model that leaves torch. A swarm then runs exactly as it was published, under the
            name "pso-rank+box": the weights start uniformly in that box, with no whitening, step
            control or helper. That is for reproducing papers, and trains far worse.
        validation: Held-out data, in any form that `data` takes, or a share of the rows to hold
            out, such as 0.2. The weights that do best on it are the ones kept, and training stops
            early once that no longer improves.
        patience: The generations to wait for such an improvement; `math.inf` never stops. The
            default is as many as the last one took to reach, and at least 30 checks.
        workers: Spreads the calls of a loss that leaves torch, or the ensemble's calls of such a
            model, over this many processes (-1 for all cores), or over a map such as `pool.map`.
        seed: Makes the run repeatable. The global random state is neither used nor changed.
        device: Where to train. The model goes back to its own device afterwards.
        checkpoint: A file to save to from time to time and on any stop, and to resume from. A
            resumed run takes from it whatever you leave at its default.
        callback: Called with a `Status` after each generation; a true value stops the run. It
            finds the best weights so far in the model.
        progress: Whether to show a bar. The default shows one in a terminal or notebook.
        distributed: Under `torchrun`, splits the particles and the probes across the ranks. Each
            needs the same data, and gets the weights of rank 0.
        compile: Hands the guide's step, or else each generation, to `torch.compile`, which takes
            some seconds. What cannot be compiled runs as usual, and a warning says so.

    Examples:
        >>> x = torch.linspace(-3, 3, 100)[:, None]
        >>> model = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
        >>> fit(model, (x, x.sin()), nn.MSELoss(), max_evals=3000, seed=0).best_loss < 1e-3
        True
    """
    given = dict(locals())
    result, task = train(model, RunOptions.of("fit", "evals", given), partial(build, given=given))
    return FitResult(
        **vars(result),
        evaluator=task.setup.path,
        readout="search" if task.setup.readout is None else "solve",
        subspace=task.subspace,
        batch_size=task.setup.source.batch_size,
        calls=task.network.calls.made,
    )


def explain(model: nn.Module, data: object, loss_fn: LossFn | None = None, **options: Any) -> Plan:
    """Return what `fit` would do with the same arguments, and why. The model stays as it was.

    Examples:
        >>> x = torch.randn(100, 30)
        >>> model = nn.Sequential(nn.Linear(30, 20), nn.ReLU(), nn.Linear(20, 2))
        >>> explain(model, (x, (x[:, 0] > 0).long()), nn.CrossEntropyLoss()).method
        'pso-rank+guide'
    """
    with planned(model, data, loss_fn, **options | {"distributed": False}) as (_, task, method):
        return Trainer(task, method, "evals").plan()


@contextmanager
def planned(*arguments: Any, **options: Any) -> Iterator[tuple[Run, DataTask, Stages]]:
    """Yield what `fit` would make of these, without training."""
    given = inspect.signature(fit).bind(*arguments, **options)
    given.apply_defaults()
    with open_run(given.args[0], RunOptions.of("fit", "evals", given.arguments)) as run:
        yield run, *build(run, given.arguments)
