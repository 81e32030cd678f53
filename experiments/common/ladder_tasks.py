"""Thirty small tasks of many kinds. Each has an error on fresh rows, of which lower is better."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import psotrain
from examples.sign_network import Sign
from experiments.common.fashion import dense

_TEST_ROWS, _MSE = 2000, nn.MSELoss()


@dataclass(frozen=True)
class LadderTask:
    """`truth` maps the columns of inputs in [-1, 1] to targets, which `noise` then spoils."""

    model: Callable[[], nn.Module]
    inputs: int
    truth: Callable[..., Tensor]
    rows: int = 500
    loss_fn: Callable = _MSE
    noise: float = 0.0
    unit: float = 1.0

    def error(self, seed: int, **options: Any) -> tuple[float, str]:
        """Return the root mean squared error, or the share of wrong classes; and what ran."""
        torch.manual_seed(0)
        x = 2 * torch.rand(self.rows + _TEST_ROWS, self.inputs) - 1
        y, x = self.truth(*x.T), self.unit * x
        y = y.reshape(len(y), -1) if y.is_floating_point() else y.long()
        seen = y[: self.rows]
        seen = seen + self.noise * torch.randn_like(seen) if self.noise else seen
        torch.manual_seed(seed)
        model = self.model()
        result = psotrain.fit(model, (x[: self.rows], seen), self.loss_fn, seed=seed, **options)
        with torch.no_grad():
            output, y = model.eval()(x[self.rows :]), y[self.rows :]
        if y.is_floating_point():
            return float((output - y).square().mean().sqrt()), result.method
        return float((output.argmax(dim=1) != y).float().mean()), result.method


class Skips(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first, self.inner, self.last = nn.Linear(3, 12), nn.Linear(12, 12), nn.Linear(12, 1)

    def forward(self, x: Tensor) -> Tensor:
        hidden = self.first(x)
        return self.last(hidden + self.inner(hidden.tanh()).tanh())


class Decay(nn.Module):
    """A formula with four constants, and no layer."""

    def __init__(self) -> None:
        super().__init__()
        self.constants = nn.Parameter(0.5 + torch.rand(4))

    def forward(self, x: Tensor) -> Tensor:
        size, rate, speed, level = self.constants
        return size * (-rate * x).exp() * (speed * x).cos() + level


class InNumPy(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.weights = nn.Parameter(0.5 * torch.randn(4, 12))

    def forward(self, x: Tensor) -> Tensor:
        weights = self.weights.numpy(force=True)
        hidden = np.tanh(x.numpy() @ weights[:2] + weights[2])
        return torch.from_numpy(hidden @ weights[3:].T)


class Steps(nn.Module):
    """A network that is called in every step of Euler's method."""

    def __init__(self) -> None:
        super().__init__()
        self.field = _net(2, 12, 2)()

    def forward(self, x: Tensor) -> Tensor:
        for _ in range(5):
            x = x + 0.2 * self.field(x)
        return x


class Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cell, self.last = nn.GRU(1, 6, batch_first=True), nn.Linear(6, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.last(self.cell(x[..., None])[0][:, -1])


def _net(*sizes: int, activation: type = nn.Tanh) -> Callable[[], nn.Module]:
    return partial(dense, *sizes, activation=activation)


def _convolution() -> nn.Module:
    layers = nn.Unflatten(1, (1, 8)), nn.Conv1d(1, 4, 3), nn.Tanh(), nn.Flatten(), nn.Linear(24, 1)
    return nn.Sequential(*layers)


def _with(middle: Callable[[], nn.Module]) -> nn.Module:
    return nn.Sequential(nn.Linear(3, 24), middle(), nn.Tanh(), nn.Linear(24, 1))


def _bump(a: Tensor, b: Tensor) -> Tensor:
    return (-3 * (a**2 + b**2)).exp() + 0.3 * a


def _mixed(a: Tensor, b: Tensor, c: Tensor, *_: Tensor) -> Tensor:
    return (2 * a).sin() * b + c**2


def _kinks(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return torch.stack([a.abs() * b, c.relu()], dim=1)


def _curve(*x: Tensor) -> Tensor:
    return torch.stack([(k / 3 * x[0] + k).sin() for k in range(8)], dim=1)


def _ring(a: Tensor, b: Tensor, *_: Tensor) -> Tensor:
    return a**2 + b**2 > 0.6


def _sectors(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return ((b.atan2(a) + c) / math.pi * 2).floor().long() % 4


def _in_numpy(output: Tensor, target: Tensor) -> np.ndarray:
    return np.square(output.numpy() - target.numpy())[:, 0]


def _error_rate(output: Tensor, target: Tensor) -> Tensor:
    return (output.argmax(dim=1) != target).float().mean()


_CE, _ReLU = nn.CrossEntropyLoss(), partial(_net, activation=nn.ReLU)
TASKS = {
    "a line": LadderTask(_net(5, 1), 5, lambda *x: x[0] - 2 * x[3], noise=0.1),
    "a sine": LadderTask(_net(1, 8, 1), 1, lambda a: (3 * a).sin(), 100),
    "a bump": LadderTask(_net(2, 16, 1), 2, _bump),
    "two hidden layers": LadderTask(_net(3, 12, 12, 1), 3, _mixed, 1000),
    "four hidden layers": LadderTask(_net(3, 8, 8, 8, 8, 1), 3, _mixed, 1000),
    "64 units": LadderTask(_net(3, 64, 1), 3, _mixed),
    "200 units": LadderTask(_ReLU(3, 200, 1), 3, _mixed, 1000),
    "kinks": LadderTask(_ReLU(3, 24, 2), 3, _kinks),
    "noisy targets": LadderTask(_net(3, 24, 1), 3, _mixed, noise=0.1),
    "few noisy rows": LadderTask(_net(3, 16, 1), 3, _mixed, 60, noise=0.1),
    "twenty rows": LadderTask(_net(1, 8, 1), 1, lambda a: a**3, 20),
    "many rows": LadderTask(_net(3, 24, 1), 3, _mixed, 20_000, noise=0.03),
    "idle inputs": LadderTask(_net(20, 16, 1), 20, _mixed, 1000, noise=0.03),
    "raw units": LadderTask(_net(2, 16, 1), 2, lambda *x: 500 + 80 * _bump(*x), unit=1000),
    "eight outputs": LadderTask(_net(1, 12, 8), 1, _curve, 200),
    "absolute error": LadderTask(_net(2, 16, 1), 2, _bump, loss_fn=nn.L1Loss()),
    "Huber's loss": LadderTask(_net(3, 16, 1), 3, _mixed, loss_fn=nn.HuberLoss(), noise=0.03),
    "a loss in NumPy": LadderTask(_net(2, 16, 1), 2, _bump, loss_fn=_in_numpy),
    "a skip connection": LadderTask(Skips, 3, _mixed, 1000),
    "a convolution": LadderTask(_convolution, 8, lambda *x: (x[0] - x[1]).tanh() + x[4] * x[5]),
    "a GRU": LadderTask(Recurrent, 5, lambda *x: x[0] * x[4] + x[2]),
    "LayerNorm": LadderTask(partial(_with, partial(nn.LayerNorm, 24)), 3, _mixed),
    "BatchNorm": LadderTask(partial(_with, partial(nn.BatchNorm1d, 24)), 3, _mixed),
    "dropout": LadderTask(partial(_with, partial(nn.Dropout, 0.05)), 3, _mixed, noise=0.1),
    "a formula": LadderTask(Decay, 1, lambda a: 2 * (-0.7 * a).exp() * (3 * a).cos(), noise=0.05),
    "a model in NumPy": LadderTask(InNumPy, 2, _bump),
    "inside a solver": LadderTask(Steps, 2, lambda a, b: torch.stack([a + b.sin(), b - a / 2], 1)),
    "four classes": LadderTask(_ReLU(3, 24, 4), 3, _sectors, 1000, _CE),
    "signs": LadderTask(_net(4, 32, 2, activation=Sign), 4, _ring, 1000, _CE),
    "an error rate": LadderTask(_net(2, 12, 2), 2, _ring, loss_fn=_error_rate),
}
