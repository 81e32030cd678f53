"""What each rank runs in test_distributed.py."""

import io
import json
import os
import signal
import sys
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch
from torch import nn

from psotrain import evolve, fit, fit_policy, minimize
from psotrain.cli.main import main
from psotrain.nn.guide.prober import Prober
from psotrain.swarm import engine
from tests.helpers import Spy, mlp, sphere, unrecorded, weights_of
from tests.nn.loops.environments import Reach

RANK = int(os.environ.get("RANK", 0))


def function(f=sphere, **options):
    options = {"dim": 5, "max_evals": 900, "seed": 0, "distributed": True} | options
    return minimize(f, (-5, 9), **options)


def network(rows=64, dtype=torch.float32, **options):
    torch.manual_seed(0)
    x = torch.randn(rows, 3)
    torch.manual_seed(RANK)  # Rank 0's weights must win.
    options = {"max_evals": 1500, "seed": 0, "distributed": True} | options
    return fit(mlp(3, 4, 3).to(dtype), (x, x.sin()), nn.MSELoss(), **options).best_x.tolist()


minibatches = partial(network, batch_size=16, guide=False)


def simulated(**options):
    """An opaque loss with a penalty, called a row at a time."""
    torch.manual_seed(0)
    x, model = torch.randn(24, 3), mlp(3, 4, 2).double()

    def loss(output, goal):
        misses = (output.numpy().prod(axis=1) - goal.numpy()) ** 2
        return misses.mean() + model[0].weight.norm() / 99

    options |= {"guide": True, "max_evals": 1200, "seed": 0, "distributed": True}
    return [round(w, 6) for w in fit(model, (x, x[:, 0]), loss, **options).best_x.tolist()]


def loop(**options):
    torch.manual_seed(0)
    x, model = torch.randn(40, 3).double(), mlp(3, 4, 3).double()
    options |= {"max_rollouts": 1500, "seed": 0, "distributed": True}
    result = evolve(model, lambda m, x: (x + m(x + m(x))).square().sum(1), x, **options)
    return [round(w, 6) for w in result.best_x.tolist()]


REPEATABLE = {
    "a loop": loop,
    "a loop, a call for each": partial(loop, vectorized=False),
    "simulated": simulated,
    "pso-rank": lambda: function().best_x.tolist(),
    "uneven requests": lambda: function(algorithm="apso", runs=3).best_x.tolist(),
    "all weights": partial(network, readout="search"),
    "readout": partial(network, dtype=torch.float64),  # In float32, rounding follows the split.
    "minibatches": minibatches,
}


def guided():
    """Return the weights, and how many probes this rank ran."""
    probes, losses = [], Prober.losses

    def counted(self, layer, watch, drawn, which, relay):
        probes.append(len(which))
        return losses(self, layer, watch, drawn, which, relay)

    with patch.object(Prober, "losses", counted), unrecorded():
        return network(guide=True, max_evals=900), sum(probes)


def outcome(**options):
    result = function(**options)
    return result.stop_reason, result.evals, result.best_x.tolist()


def error_of(call):
    try:
        call()
    except (RuntimeError, ZeroDivisionError) as error:
        return str(error)


def drifting():
    real = engine.Engine.generation

    def generation(self):
        if RANK == 1 and self.swarm.generation == 3:
            self.swarm.v = self.swarm.v * (1 + 1e-12)
        return real(self)

    engine.Engine.generation = generation
    try:
        function(algorithm="pso-rank")
    finally:
        engine.Engine.generation = real


def policy():
    """Return the weights, their return, and this rank's share of the steps."""
    made, model = [], mlp(2, 1)
    result = fit_policy(model, lambda: made.append(Reach()) or made[-1], max_steps=4000)
    return weights_of(model).tolist(), result.mean_return, sum(x.calls for x in made) / result.steps


def scenarios():
    function(spy := Spy())
    return {name: run() for name, run in REPEATABLE.items()} | {
        "guided": guided(),
        "policy": policy(),
        "bench": (*bench("two"), str(Path("two").resolve())),
        "points": len(spy.points),
        "unseeded": outcome(seed=None),
        "timed": outcome(max_evals=None, max_seconds=0.2),
        "stopped by rank 1": outcome(callback=(lambda s: s.generation == 4) if RANK else None),
        "drift": error_of(drifting),
        "other data": error_of(lambda: network(rows=64 + RANK)),
        "failure": error_of(lambda: function(lambda x: sphere(x) * (1 / (1 - RANK)))),
    }


def bench(out):
    line = "bench --functions sphere --algorithms pso,cso,fips --dim 2 --runs 2 --max-evals 300"
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
        return main([*line.split(), "--out", str(out)]), printed.getvalue()


def die():
    def killer(status):
        if RANK == 1 and status.generation == 20:
            os.kill(os.getpid(), signal.SIGKILL)

    minibatches(checkpoint=f"run-{RANK}.pt", callback=killer)


def resume():
    seen = []
    weights = minibatches(checkpoint=f"run-{RANK}.pt", callback=seen.append)
    return seen[0].generation, weights


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
