"""Tasks that take seconds. Each has a held-out score in percent: accuracy, F1, or R squared."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import torch
from sklearn import datasets
from torch import Tensor, nn

import psotrain
from examples import digits
from examples.digits import Data
from examples.sign_network import Sign, accuracy
from experiments.common.fashion import dense


@dataclass(frozen=True)
class SmallTask:
    model: Callable[[], nn.Module]
    data: Callable[[], tuple[Data, Data]]
    loss_fn: Callable
    metric: Callable[[Tensor, Tensor], Tensor]

    def score(self, seed: int, **options: Any) -> tuple[float, psotrain.FitResult]:
        train, (x, y) = self.data()
        torch.manual_seed(seed)
        result = psotrain.fit(model := self.model(), train, self.loss_fn, seed=seed, **options)
        with torch.no_grad():
            return round(100 * float(self.metric(model.eval()(x), y)), 2), result


def one_less_f1(output: Tensor, target: Tensor) -> Tensor:
    said = output[:, 0] > 0
    return 1 - 2 * (said * target).sum() / (said.sum() + target.sum())


def r_squared(output: Tensor, target: Tensor) -> Tensor:
    return 1 - (output - target).square().mean() / target.var(dim=0).mean()


def _normal(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def _split(x: Tensor, y: Tensor, rows: int) -> tuple[Data, Data]:
    return (x[:rows], y[:rows]), (x[rows:], y[rows:])


def rare_class() -> tuple[Data, Data]:
    x = _normal(6000, 6)
    return _split(x, (x[:, 0] + x[:, 1] ** 2 > 3.5).float(), 2000)


def _walks() -> tuple[Data, Data]:
    x = _normal(3000, 64).cumsum(dim=1) / 8
    return _split(x, x, 1000)


@cache
def _table(make: Callable, rows: int) -> tuple[Data, Data]:
    x, y = map(torch.tensor, make())
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    x, y = (x - x.mean(dim=0)) / x.std(dim=0), y[:, None].float() if y.is_floating_point() else y
    return _split(x.float()[order], y[order], rows)


def _net(*sizes: int, activation: type = nn.Tanh) -> Callable[[], nn.Module]:
    return partial(dense, *sizes, activation=activation)


_CE, _MSE = nn.CrossEntropyLoss(), nn.MSELoss()
_friedman = partial(_table, partial(datasets.make_friedman1, 3000, noise=0.5, random_state=0), 1000)
_moons = partial(_table, partial(datasets.make_moons, 1200, noise=0.15, random_state=0), 200)
_wine = partial(_table, partial(datasets.load_wine, return_X_y=True), 60)
_cancer = partial(_table, partial(datasets.load_breast_cancer, return_X_y=True), 300)
_waves = partial(_table, partial(datasets.make_friedman3, 3000, random_state=0), 500)
_blobs = partial(datasets.make_classification, 6000, n_informative=8, n_classes=4, random_state=0)

TUNED = {
    "digits-signs": SmallTask(_net(64, 48, 10, activation=Sign), digits.load, _CE, accuracy),
    "digits-error-rate": SmallTask(_net(64, 20, 10), digits.load, digits.error_rate, accuracy),
    "rare-class": SmallTask(
        _net(6, 12, 1), rare_class, one_less_f1, lambda *pair: 1 - one_less_f1(*pair)
    ),
    "one-bit-codes": SmallTask(_net(64, 16, 64, activation=Sign), _walks, _MSE, r_squared),
    "friedman": SmallTask(_net(10, 128, 1, activation=nn.ReLU), _friedman, _MSE, r_squared),
    "moons": SmallTask(_net(2, 16, 2), _moons, _CE, accuracy),
    "wine": SmallTask(_net(13, 8, 3), _wine, _CE, accuracy),
}
HELD_OUT = {
    "breast-cancer": SmallTask(_net(30, 16, 2, activation=Sign), _cancer, _CE, accuracy),
    "four-classes": SmallTask(
        _net(20, 32, 32, 4, activation=nn.ReLU), partial(_table, _blobs, 4000), _CE, accuracy
    ),
    "friedman-3": SmallTask(_net(4, 24, 1), _waves, nn.L1Loss(), r_squared),
}
"""No rule or number of psotrain's was chosen on these."""
