"""Losses that leave torch, tie their rows together, or read the weights. Lower is better."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations, product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from examples.digits import Data
from examples.sign_network import Sign
from experiments.common import fashion
from experiments.common.fashion import dense


@dataclass(frozen=True)
class Problem:
    """`specialist` names the method that an expert would use, which descends `twin_loss`."""

    model: nn.Module
    train: Data
    loss_fn: Callable
    score: Callable[[], float]
    specialist: str
    twin_loss: Callable


def _normal(seed: int, *shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def _reduced(by_rows: Callable, per_row: bool) -> Callable:
    return by_rows if per_row else lambda output, target: float(by_rows(output, target).mean())


def _tip(angles: Any, xp: Any) -> Any:
    turned = angles.cumsum(-1)
    return xp.stack([xp.cos(turned).sum(-1), xp.sin(turned).sum(-1)], -1) / 4


def arm(per_row: bool = False, noise: float = 0.0) -> Problem:
    """The network gives a four-link arm's angles, and NumPy says where its tip lands.

    The score is the miss, in thousandths of the arm's length.
    """
    goals, model = _tip(0.6 * _normal(1, 12_000, 4), torch), dense(2, 128, 128, 4)
    train, test, random = goals[:10_000], goals[10_000:], np.random.default_rng(0)

    def misses(angles: Tensor, goal: Tensor, noise: float = noise) -> np.ndarray:
        tip = _tip(angles.detach().numpy(), np)
        tip = tip + noise * random.normal(size=tip.shape) if noise else tip
        return ((tip - goal.numpy()) ** 2).sum(-1)

    return Problem(
        model,
        (train, train),
        _reduced(misses, per_row),
        lambda: 1000 * misses(model(test), test, 0).mean() ** 0.5,
        "autograd on a torch copy",
        lambda angles, goal: (_tip(angles, torch) - goal).square().sum(-1).mean(),
    )


@cache
def _paths(side: int = 5) -> np.ndarray:
    """Every way down and across a grid, as a row that marks its edges."""
    moves = product(range(side), range(side), ((0, 1), (1, 0)))
    edges = [(r, c, down) for r, c, (down, across) in moves if max(r + down, c + across) < side]
    paths = np.zeros((0, len(edges)), "float32")
    for downs in combinations(range(2 * side - 2), side - 1):
        rows = np.cumsum([0, *(move in downs for move in range(2 * side - 2))])
        used = {(rows[i], i - rows[i], int(i in downs)) for i in range(2 * side - 2)}
        paths = np.vstack([paths, np.array([edge in used for edge in edges], "float32")])
    return paths


def shortest_path() -> Problem:
    """Predict, then optimise (Elmachtoub and Grigas, 2022). The score is the regret, in percent."""
    random, paths, model = np.random.default_rng(0), _paths(), dense(5, 40)
    features, mix = random.normal(size=(6000, 5)), random.binomial(1, 0.5, (40, 5))
    means = ((features @ mix.T / 5**0.5 + 3) ** 6 + 1) / 3.5**6
    x, costs = (
        torch.tensor(a).float() for a in (features, means * random.uniform(0.5, 1.5, means.shape))
    )

    def solve(guess: Tensor) -> np.ndarray:
        return paths[(guess.detach().numpy() @ paths.T).argmin(1)]

    def lengths(guess: Tensor, true: Tensor) -> np.ndarray:
        return (solve(guess) * true.numpy()).sum(1)

    def spo_plus(guess: Tensor, true: Tensor) -> Tensor:
        beyond = 2 * guess - true
        return (beyond * torch.tensor(solve(true) - solve(beyond))).sum(1).mean()

    best = lengths(costs[1000:], costs[1000:]).mean()
    return Problem(
        model,
        (x[:1000], costs[:1000]),
        lengths,
        lambda: 100 * (lengths(model(x[1000:]), costs[1000:]).mean() / best - 1),
        "SPO+",
        spo_plus,
    )


def sharpe() -> Problem:
    """Long-only weights for ten assets. The score is minus the Sharpe ratio of a NumPy backtest."""
    generator = torch.Generator().manual_seed(2)
    normal = partial(torch.randn, generator=generator)
    model = nn.Sequential(dense(30, 64, 10), nn.Softmax(-1))
    x = normal(30_000, 30)
    signal = (x @ normal(30, 16) / 30**0.5).tanh() @ normal(16, 10) / 4
    returns = (
        0.6 * signal + normal(30_000, 10) * torch.linspace(0.3, 3, 10) + 0.5 * normal(30_000, 1)
    )

    def ratio(weights: Any, returns: Any) -> Any:
        gains = (weights * returns).sum(1)
        return -gains.mean() / gains.std()

    def backtest(weights: Tensor, returns: Tensor) -> float:
        return float(ratio(weights.detach().numpy(), returns.numpy()))

    return Problem(
        model,
        (x[:20_000], returns[:20_000]),
        backtest,
        lambda: backtest(model(x[20_000:]), returns[20_000:]),
        "autograd on a torch copy",
        ratio,
    )


def _pairs(z: Tensor, y: Tensor) -> Tensor:
    z, itself = functional.normalize(z, dim=1), torch.eye(len(z), dtype=torch.bool)
    logs, same = (z @ z.T / 0.2 - 1e4 * itself).log_softmax(1), (y[:, None] == y) & ~itself
    return -((logs * same).sum(1) / same.sum(1).clamp(min=1)).mean()


def contrastive() -> Problem:
    """An embedding of Fashion-MNIST through signs, scored by the nearest class centre's error."""
    ((x, y), test), model = fashion.load(None), dense(784, 128, 8, activation=Sign)

    def error() -> float:
        z = functional.normalize(model(x), dim=1)
        centres = functional.normalize(torch.stack([z[y == c].mean(0) for c in range(10)]), dim=1)
        return 100 * float(((model(test[0]) @ centres.T).argmax(1) != test[1]).float().mean())

    return Problem(model, (x[:8000], y[:8000]), _pairs, error, "straight-through", _pairs)


def penalised(penalty: Callable[[Tensor], Tensor]) -> Problem:
    """784-128-10 on Fashion-MNIST. The score is the penalised loss on the test images."""
    (train, (x, y)), model = fashion.load(None), dense(784, 128, 10)

    def loss(output: Tensor, target: Tensor) -> Tensor:
        return functional.cross_entropy(output, target) + sum(map(penalty, model.parameters()))

    return Problem(model, train, loss, lambda: float(loss(model(x), y)), "Adam", loss)


def knapsack() -> Problem:
    """The network values 12 items for a greedy packer of a knapsack. The score is the regret."""
    x, sizes, model = _normal(3, 6000, 8), 1 + _normal(4, 12).abs().numpy(), dense(8, 32, 12)
    worth = (x @ _normal(5, 8, 12) / 3).exp() * (1 + 0.2 * _normal(6, 6000, 12))

    def pack(values: Tensor) -> np.ndarray:
        order = np.argsort(-values.detach().numpy() / sizes, axis=1)
        fits = np.cumsum(sizes[order], axis=1) <= sizes.sum() / 3
        return np.take_along_axis(fits, order.argsort(axis=1), axis=1)

    def lost(values: Tensor, true: Tensor) -> np.ndarray:
        return -(pack(values) * true.numpy()).sum(1)

    best = lost(worth[2000:], worth[2000:]).mean()
    return Problem(
        model,
        (x[:2000], worth[:2000]),
        lost,
        lambda: 100 * (1 - lost(model(x[2000:]), worth[2000:]).mean() / best),
        "Adam on the squared error",
        functional.mse_loss,
    )


def _landing(controls: Any, wind: Any, xp: Any) -> Any:
    """Where a ball with drag is after a second, given its speed and angle between zero and one."""
    speed, angle = 5 + 15 * controls[:, 0], 1.5 * controls[:, 1]
    x, y, vx, vy = 0, 0, speed * xp.cos(angle), speed * xp.sin(angle)
    for _ in range(10):
        drag = 0.05 * xp.sqrt((vx - wind) ** 2 + vy**2)
        vx, vy = vx - 0.1 * drag * (vx - wind), vy - 0.1 * (drag * vy + 9.8)
        x, y = x + 0.1 * vx, y + 0.1 * vy
    return xp.stack([x, y], -1)


def throw() -> Problem:
    """The network aims a ball into the wind, through a sigmoid. The score is the miss, in cm."""
    wind, model = 3 * _normal(7, 7000), nn.Sequential(dense(3, 64, 64, 2), nn.Sigmoid())
    goals = torch.cat([_landing(_normal(8, 7000, 2).sigmoid(), wind, torch), wind[:, None]], 1)

    def misses(controls: Any, goal: Any, xp: Any = np) -> Any:
        if xp is np:
            controls, goal = controls.detach().numpy(), goal.numpy()
        return ((_landing(controls, goal[:, 2], xp) - goal[:, :2]) ** 2).sum(-1)

    return Problem(
        model,
        (goals[:5000], goals[:5000]),
        misses,
        lambda: 100 * misses(model(goals[5000:]), goals[5000:]).mean() ** 0.5,
        "autograd on a torch copy",
        lambda controls, goal: misses(controls, goal, torch).mean(),
    )


def _group_lasso(w: Tensor) -> Tensor:
    return 1e-3 * w.norm(dim=0).sum() if w.ndim == 2 else w.new_zeros(())


TUNED: dict[str, Callable[[], Problem]] = {
    "arm": arm,
    "arm, per row": partial(arm, per_row=True),
    "arm, noisy": partial(arm, per_row=True, noise=0.05),
    "shortest path, per row": shortest_path,
    "sharpe": sharpe,
    "contrastive": contrastive,
    "L2": partial(penalised, lambda w: 1e-3 * w.square().sum()),
}
HELD_OUT: dict[str, Callable[[], Problem]] = {
    "knapsack": knapsack,
    "throw": throw,
    "group lasso": partial(penalised, _group_lasso),
}
"""No rule or number of psotrain's was chosen on these."""
