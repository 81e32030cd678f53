"""Train a model that the objective calls in a loop of its own."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import nn

from psotrain.nn.evolve.build import build
from psotrain.nn.run.options import RunOptions
from psotrain.nn.run.result import TrainingResult
from psotrain.nn.run.train import train
from psotrain.running.loop import Callback
from psotrain.running.workers import Workers
from psotrain.swarm.rules.algorithm import Algorithm


@dataclass(frozen=True, eq=False)
class EvolveResult(TrainingResult):
    """The outcome of `evolve`.

    `best_loss` is the mean cost of the returned model, from plain calls on all the data. `history`
    holds the lowest cost so far on some of the rows, and `stop_reason` may be "max_rollouts" or
    "target".
    """

    @property
    def rollouts(self) -> int:
        """Those that were spent. It is the same as `evals`."""
        return self.evals


def evolve(
    model: nn.Module,
    objective: Callable[..., Any],
    data: object = None,
    *,
    residuals: bool = False,
    algorithm: str | Algorithm = "auto",
    particles: int | None = None,
    max_rollouts: int | None = None,
    max_seconds: float | None = None,
    target: float | None = None,
    validation: object = None,
    vectorized: bool | str = "auto",
    workers: Workers | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    distributed: bool = False,
    compile: bool = False,
) -> EvolveResult:
    """Train `model` for the lowest cost in your own loop, and leave the best weights in it.

    So do Ctrl-C, SIGTERM and an exception from the objective, which are passed on.

    Args:
        model: Any module. It runs in eval mode, and its frozen parameters stay as they are.
        objective: `objective(model, rows)` runs the model from each of the rows, in torch or NumPy,
            and returns a cost for each. It is called once for the whole population, with other
            weights for each row. With no data, `objective(model)` returns one number.
        data: The rows, such as starting states: a tensor, an array, a frame, a list or a `Dataset`,
            or a tuple or a dict of those. The objective gets some of them in the same form.
        residuals: Says that the objective returns residuals of any shape, such as the misses of a
            measured trajectory. The cost is their mean square, and "auto" runs the "ensemble".
        algorithm: "auto" follows mirrored probes, whose noise and step PSO-rank decides; with no
            data, no noise and up to 500 weights it is CMA-ES. A name from `list_algorithms()`, or
            an object from `psotrain.algorithms`, searches the weights alone. With "+guide" after
            the name, it takes PSO-rank's place.
        particles: The sets of weights in a generation. The default is up to 480 with mirrored
            probes, or 4,080 on a GPU, and otherwise the algorithm's own.
        max_rollouts: The most rows to run, or with no data the most calls. The first trials, the
            validation and the last passes over the data are free. With no limit given: 100,000, or
            10,000 calls.
        max_seconds: The time allowed for the whole call.
        target: Stops the run once the mean cost on all the data is this low.
        validation: Held-out rows, or a share of the rows to hold out, such as 0.2. The weights
            that do best on them are the ones kept.
        vectorized: "auto" makes one call for all particles if a trial shows that to be right. True
            refuses an objective for which it is not, and False makes a call for each particle.
        workers: Spreads such single calls over this many processes (-1 for all cores), or over a
            map-like callable such as `pool.map`.
        seed: Makes the run repeatable. The global random state is neither used nor changed.
        device: Where to train. The model goes back to its own device afterwards.
        checkpoint: A file to save to from time to time and on any stop, and to resume from. A
            resumed run takes from it whatever you leave at its default.
        callback: Called with a `Status` after each generation; a true value stops the run. Its
            `evals` are rollouts, and the model holds the best weights so far.
        progress: Whether to show a bar. The default shows one in a terminal or notebook.
        distributed: Under `torchrun`, splits the particles across the ranks.
        compile: Traces the objective and hands it to `torch.compile`, which takes minutes for a
            long loop. Its Python then runs only now and then. What cannot be compiled runs as
            usual, and a warning says so.

    Examples:
        >>> def distance(model, x):  # Steer each point to zero, in five steps.
        ...     for _ in range(5):
        ...         x = x + model(x).clamp(-1, 1)
        ...     return x.abs().sum(dim=1)
        >>> result = evolve(nn.Linear(2, 2), distance, torch.randn(100, 2), max_rollouts=5000)
        >>> result.best_loss < 0.05
        True
    """
    options = RunOptions.of("evolve", "rollouts", locals())
    for_loop = partial(
        build, objective=objective, data=data, vectorized=vectorized, residuals=residuals
    )
    return EvolveResult(**vars(train(model, options, for_loop)[0]))
