import copy
from unittest.mock import patch

import pytest
import torch
from torch import nn

from psotrain.minimising.box import Box
from psotrain.nn.planning import sizes
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.engine import Engine, answer
from psotrain.swarm.random import Random

CPU = torch.device("cpu")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def sphere(x):
    return x.square().sum(dim=-1)


def at(generation):
    return lambda status: status.generation == generation


def below(loss):
    return lambda status: status.best_loss < loss


def mlp(*widths, activation=nn.Tanh):
    layers = []
    for inputs, outputs in zip(widths, widths[1:], strict=False):  # noqa: RUF007
        layers += [nn.Linear(inputs, outputs), activation()]
    return nn.Sequential(*layers[:-1])


def weights_of(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


def plain_losses(model, points, inputs, target, loss_fn, seed=0):
    """Each particle's loss, the slow way: a fresh copy of the model for each."""
    losses = []
    for point in points:
        twin = copy.deepcopy(model)
        trainable = [p for p in twin.parameters() if p.requires_grad]
        with torch.no_grad():
            for p, piece in zip(
                trainable, point.split([p.numel() for p in trainable]), strict=True
            ):
                p.copy_(piece.view_as(p))
            torch.manual_seed(seed)
            losses.append(float(loss_fn(twin(*inputs), target)))
    return torch.tensor(losses, dtype=points.dtype)


class Spy:
    """An objective that keeps every point it sees."""

    def __init__(self, f=sphere):
        self.f, self.calls = f, []

    def __call__(self, x):
        self.calls.append(x.clone())
        return self.f(x)

    @property
    def points(self):
        return torch.cat(self.calls)


class Recording(Random):
    """Keeps every draw, so that a plain transcription can be fed the same ones."""

    def __init__(self, seed):
        super().__init__(seed, CPU, torch.float64)
        self.draws = []
        for name in ("uniform", "coefficients", "normal", "integers", "permutations"):
            setattr(self, name, self._keeping(getattr(self, name)))

    def _keeping(self, draw):
        def keep(*args):
            values = draw(*args)
            self.draws.append(values.clone().numpy())
            return values

        return keep


class Stepper:
    """One run, a generation at a time, with its state and draws open to view."""

    def __init__(self, algorithm, f, bounds, dim, particles, max_evals, seed=0):
        box = Box(bounds, dim, None, None, CPU, torch.float64)
        self.engine = Engine(algorithm, box, Budget(max_evals, None), particles, seed)
        self.swarm, self.f = self.engine.swarm, f
        self.swarm.random = Recording(seed)

    @property
    def evals(self):
        return int(self.engine.budget.evals[0])

    def step(self):
        """Make a generation, and return its draws in order."""
        self.swarm.random.draws = []
        answer(self.engine.generation(), self.f)
        return self.swarm.random.draws

    def state(self, *names):
        swarm = self.swarm
        return [(vars(swarm) | swarm.memory)[name][0].clone().numpy() for name in names]


def with_numbers(**numbers):
    """Within this, the planner sizes the guide by other constants, such as `UPDATES`."""
    return patch.multiple(sizes, **{f"_{name}": value for name, value in numbers.items()})


def unrecorded():
    """Within this, every step runs as it is written, so that its calls can be counted."""
    return patch("psotrain.fusing.step.CapturedStep.__call__", lambda self, step, inputs: step())
