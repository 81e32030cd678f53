"""The cost of one evaluation, for models as people write them."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from examples.sign_network import Sign
from experiments.common import fashion
from experiments.speed.report import measured
from experiments.speed.timing import PARTICLES, race
from psotrain.nn.model.network import Network
from psotrain.nn.scoring.evaluators import build_evaluator, fastest_path
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.study.output.results import Row

ROWS, LOSS = 256, nn.CrossEntropyLoss()


class AsAClass(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.hidden, self.out = nn.Linear(784, 32), nn.Linear(32, 10)

    def forward(self, x: Tensor) -> Tensor:
        return self.out(torch.tanh(self.hidden(x.view(len(x), -1))))


class ByRows(nn.Module):
    def __init__(self, kind: type) -> None:
        super().__init__()
        self.cell, self.out = kind(28, 16, batch_first=True), nn.Linear(16, 10)

    def forward(self, x: Tensor) -> Tensor:
        return self.out(self.cell(x[:, 0])[0][:, -1])


MODELS: dict[str, tuple[Callable[[], nn.Module], int]] = {
    "784-32-10 as a class": (AsAClass, 100),
    "784-32-10 with signs": (partial(fashion.dense, 784, 32, 10, activation=Sign), 100),
    "The CNN": (fashion.cnn, 20),
    "GRU(28, 16)": (partial(ByRows, nn.GRU), 20),
    "LSTM(28, 16)": (partial(ByRows, nn.LSTM), 20),
}
"""Each with the generations that share the cost of its set-up."""


def _score(model: nn.Module, data: tuple[Tensor, Tensor], generations: int) -> None:
    setup = TrainingSetup(network := Network(model), data, LOSS, seed=0)
    evaluate = build_evaluator(setup.traits, fastest_path(setup.traits))
    points = setup.start + 0.01 * torch.randn_like(setup.start.expand(PARTICLES, -1))
    weights = {name: w.contiguous() for name, w in network.layout.split(points).items()}
    for _ in range(generations):
        evaluate(weights, setup.batch(0), PARTICLES)


def _forward(model: nn.Module, x: Tensor, times: int) -> None:
    for _ in range(times):
        model(x)


@torch.no_grad()
def evaluations(rounds: int, device: torch.device) -> Row:
    x, rows = torch.rand(ROWS, 1, 28, 28, device=device), []
    data = x, torch.randint(10, (ROWS,), device=device)
    for name, (make, generations) in MODELS.items():
        model, evals = make().to(device), generations * PARTICLES
        entrants = {
            "plain": partial(_forward, model, x, 5 * generations),
            "ours": partial(_score, model, data, generations),
        }
        ms = race(entrants, rounds, device, calls=1)
        plain, ours = ms["plain"] / (5 * generations), ms["ours"] / evals
        rows.append((name, evals, plain, ours, plain / ours))
    header = ["model", "evaluations", "forward pass, ms", "evaluation, ms", "ratio"]
    title = (
        f"One set of weights on {ROWS} rows, with its loss and its share of the set-up. Above one, "
        "that is faster than a plain forward pass."
    )
    return measured(title, header, rows)
