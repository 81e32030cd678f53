"""Black boxes in NumPy: weights go in, and outputs come back. Lower scores are better."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

Run = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Problem:
    """The first `rows` of the data are trained on. The rest give the score, with no noise."""

    run: Run
    start: np.ndarray
    x: np.ndarray
    y: np.ndarray
    rows: int
    noise: float = 0.0

    @property
    def has_classes(self) -> bool:
        return self.y.ndim == 1

    def score(self, weights: np.ndarray) -> float:
        """Return the percentage of wrong classes, or the root mean squared error."""
        with np.errstate(all="ignore"):
            found, y = self.run(weights, self.x[self.rows :]), self.y[self.rows :]
            if self.has_classes:
                return 100 * float(np.mean(found.argmax(axis=1) != y))
            return float(np.nan_to_num(np.sqrt(np.mean((found - y) ** 2)), nan=1e9, posinf=1e9))


class Device(nn.Module):
    """A problem as a module, with its read noise."""

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.tensor(problem.start, dtype=torch.float32))
        self.problem, self.random = problem, np.random.default_rng(seed)

    def read(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        outputs = self.problem.run(weights, x)
        return outputs + self.problem.noise * self.random.normal(size=outputs.shape)

    def forward(self, x: Tensor) -> np.ndarray:
        return self.read(self.weights.detach().double().numpy(), x.double().numpy())


class Network:
    """Dense layers with tanh between them, on one flat vector. It starts as torch's would."""

    def __init__(self, *widths: int) -> None:
        random, self.shapes = np.random.default_rng(0), [(a + 1, b) for a, b in pairwise(widths)]
        parts = (random.uniform(-1, 1, a * b) / np.sqrt(a - 1) for a, b in self.shapes)
        self.start = np.concatenate(list(parts))

    def __call__(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        for index, (a, b) in enumerate(self.shapes):
            matrix, weights = weights[: a * b].reshape(a, b), weights[a * b :]
            x = (np.tanh(x) if index else x) @ matrix[:-1] + matrix[-1]
        return x


def _integrated(slope: Callable, state: np.ndarray, steps: int, dt: float) -> np.ndarray:
    """By Runge and Kutta's rule of the fourth order. Each row has all its states side by side."""
    states = []
    for _ in range(steps):
        k1 = slope(state)
        k2 = slope(state + dt / 2 * k1)
        k3 = slope(state + dt / 2 * k2)
        state = state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + dt * k3))
        states.append(state)
    return np.hstack(states)


def predators() -> Problem:
    """A network is the term in which two species meet, in an ODE."""
    net, starts = Network(2, 16, 2), np.random.default_rng(0).uniform(1, 3, (62, 2))

    def paths(meeting: Callable, x: np.ndarray) -> np.ndarray:
        return _integrated(lambda u: (1.3, -1.8) * u + meeting(u), x, 15, 0.1)

    y = paths(lambda u: np.outer(u.prod(axis=1), (-0.9, 0.8)), starts)
    return Problem(lambda w, x: paths(lambda u: net(w, u - 2), x), net.start, starts, y, 12)


def surface() -> Problem:
    """A network of three layers in a compiled library."""
    net, x = Network(2, 16, 16, 1), np.random.default_rng(0).uniform(-1, 1, (1400, 2))
    a, b = np.hsplit(x, 2)
    return Problem(net, net.start, x, np.sin(3 * a) * np.cos(4 * b) + a * b, 400)


def crossbar() -> Problem:
    """An analog classifier of digits, with uneven gains, crosstalk, saturation and read noise."""
    random, net = np.random.default_rng(0), Network(16, 16, 10)
    pixels, labels = load_digits(return_X_y=True)
    order, gains = random.permutation(len(labels)), random.normal(1, 0.3, len(net.start))
    left, sizes, _ = np.linalg.svd(pixels - pixels.mean(axis=0), full_matrices=False)

    def run(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        return net(3 * np.tanh((gains * weights + np.roll(weights, 1) / 5) / 3), x)

    return Problem(run, net.start, (left * sizes / 8)[order, :16], labels[order], 600, 0.02)


def mesh() -> Problem:
    """The phases of a photonic mesh with imperfect couplers, set by its noisy output powers."""
    random, modes, depth = np.random.default_rng(0), 8, 16
    couplers = np.zeros((depth, modes, modes), complex)
    for layer, first in np.ndindex(depth, modes // 2):
        pair = (2 * first - layer // 2 % 2 + np.arange(2)) % modes
        angle = random.normal(np.pi / 4, 0.05)
        through, across = np.cos(angle), 1j * np.sin(angle)
        couplers[layer][np.ix_(pair, pair)] = [[through, across], [across, through]]

    def run(phases: np.ndarray, x: np.ndarray) -> np.ndarray:
        layers = np.exp(1j * phases).reshape(depth, modes, 1) * couplers
        return np.abs(np.linalg.multi_dot([x[:, :modes] + 1j * x[:, modes:], *layers])) ** 2

    x = random.normal(0, 0.5**0.5, (264, 2 * modes))
    target, start = random.uniform(0, 2 * np.pi, (2, depth * modes))
    return Problem(run, start, x, run(target, x), 64, 0.01)


def friction() -> Problem:
    """A network is the unknown force on a pendulum, whose angle alone is seen, with noise."""
    net, starts = Network(2, 12, 1), np.random.default_rng(1).uniform(-2, 2, (70, 2))

    def angles(force: Callable, x: np.ndarray) -> np.ndarray:
        return _integrated(lambda u: np.hstack([u[:, 1:], force(u)]), x, 12, 0.2)[:, ::2]

    y = angles(lambda u: -2 * np.sin(u[:, :1]) - 0.3 * u[:, 1:] * np.abs(u[:, 1:]), starts)
    return Problem(lambda w, x: angles(partial(net, w), x), net.start, starts, y, 20, 0.003)


def predistorter() -> Problem:
    """A network with 10-bit weights must undo an amplifier that saturates and turns the phase."""
    net, x = Network(2, 24, 2), np.random.default_rng(1).uniform(-0.55, 0.55, (1300, 2))

    def run(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        z = net(np.round(weights * 128).clip(-512, 511) / 128, x) @ (1, 1j)
        z = z * np.exp(0.4j * abs(z) ** 2) / np.sqrt(1 + abs(z) ** 2)
        return np.column_stack([z.real, z.imag])

    return Problem(run, net.start, x, x, 300, 0.002)


TUNED_ON = {task.__name__: task for task in (predators, surface, crossbar, mesh)}
HELD_OUT = {task.__name__: task for task in (friction, predistorter)}
