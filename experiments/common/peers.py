"""Other libraries, each set up in the fastest way that its documentation offers.

They come with the extra `bench`, and are imported only here: EvoX is under the GPL.
"""

import contextlib
import logging
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call

from psotrain.functions import Function
from psotrain.nn.model.network import Network

Generation = Callable[[], object]
Losses = Callable[[Tensor], Tensor]


def vmapped(model: nn.Module, x: Tensor, y: Tensor, loss_fn: Callable[..., Tensor]) -> Losses:
    """Return the losses of flat weights, `[particles, dim]`, by one vmap call."""
    layout = Network(model).layout
    score = torch.vmap(lambda weights: loss_fn(functional_call(model, weights, x), y))
    return lambda particles: score(layout.split(particles))


def evox(model: nn.Module, blocks: Tensor, particles: int, compiled: bool) -> Generation:
    from evox.algorithms import PSO
    from evox.core import Problem, compile
    from evox.workflows import StdWorkflow

    losses, start = vmapped(model, blocks, blocks, nn.functional.mse_loss), Network(model).read()

    class Autoencoder(Problem):
        def evaluate(self, population: Tensor) -> Tensor:
            return losses(population)

    swarm = PSO(particles, start - 0.1, start + 0.1, device=start.device)
    workflow = StdWorkflow(swarm, Autoencoder(), device=start.device)
    workflow.init_step()
    if compiled:
        torch.compiler.reset()  # So that each size gets code for its own shapes.
    return compile(workflow.step, dynamic=False) if compiled else workflow.step


def evotorch_searcher(name: str, losses: Losses, start: Tensor, **settings: Any) -> Any:
    """Return EvoTorch's SNES or PGPE on a vectorised problem."""
    import evotorch
    from evotorch import algorithms

    logging.getLogger("evotorch").setLevel(logging.ERROR)
    problem = evotorch.Problem(
        "min", losses, solution_length=len(start), initial_bounds=(-0.1, 0.1), vectorized=True,
        device=start.device, store_solution_stats=False,
    )  # fmt: skip
    return getattr(algorithms, name)(problem, center_init=start, **settings)


def evotorch(model: nn.Module, blocks: Tensor, particles: int) -> Generation:
    """EvoTorch has no particle swarm, so this is its SNES."""
    losses, start = vmapped(model, blocks, blocks, nn.functional.mse_loss), Network(model).read()
    return evotorch_searcher("SNES", losses, start, popsize=particles, stdev_init=0.01).step


def torch_pso(model: nn.Module, blocks: Tensor, particles: int) -> Generation:
    from torch_pso import ParticleSwarmOptimizer

    bounds = {"max_param_value": 0.2, "min_param_value": -0.2}
    optimizer = ParticleSwarmOptimizer(model.parameters(), num_particles=particles, **bounds)
    return lambda: optimizer.step(lambda: nn.functional.mse_loss(model(blocks), blocks))


@contextlib.contextmanager
def pyswarms_class() -> Iterator[Callable[..., Any]]:
    """pyswarms writes a log file where it runs, and takes over the root logger. Undo both."""
    level, handlers = logging.root.level, logging.root.handlers[:]
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        from pyswarms.single import GlobalBestPSO

        try:
            yield partial(GlobalBestPSO, options={"c1": 1.49, "c2": 1.49, "w": 0.73})
        finally:
            for handler in set(logging.root.handlers) - set(handlers):
                handler.close()
            logging.root.handlers = handlers
            logging.root.setLevel(level)


def pyswarms_rastrigin(runs: int, dim: int, particles: int, generations: int) -> Generation:
    """Return a call that makes all the runs, one after another."""
    with pyswarms_class():  # So that its import is not timed.
        box = np.full(dim, -5.12), np.full(dim, 5.12)

    def rastrigin(x: np.ndarray) -> np.ndarray:
        return 10 * dim + (x * x - 10 * np.cos(2 * np.pi * x)).sum(axis=1)

    def run_all() -> None:
        with pyswarms_class() as make:
            swarm = make(particles, dim, bounds=box, bh_strategy="nearest")
            for _ in range(runs):
                swarm.reset()
                swarm.optimize(rastrigin, generations, verbose=False)

    return run_all


def pycma(f: Function, max_evals: int) -> None:
    """Spend the budget, doubling the population at each restart."""
    import cma

    (low, high), size = f.bounds, 4 + int(3 * np.log(f.dim))
    while max_evals > 0:
        options = {"bounds": [low, high], "popsize": size, "maxfevals": max_evals, "verbose": -9}
        x0 = np.random.default_rng().uniform(0.8 * low, 0.8 * high, f.dim)
        search = cma.CMAEvolutionStrategy(x0, (high - low) / 5, options)
        while not search.stop():
            points = search.ask()
            search.tell(points, f(torch.from_numpy(np.array(points))).tolist())
        max_evals, size = max_evals - search.countevals, 2 * size
