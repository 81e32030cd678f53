"""What a second of the guide's work is worth, and what another library's neurons cost."""

import time
from functools import partial

import torch
from torch import Tensor, nn

import psotrain
from experiments.common import fashion
from experiments.common.networks import SMOOTH
from experiments.common.rivals import bare_guide
from experiments.speed.report import measured
from experiments.speed.timing import race
from psotrain.study.output.results import Row

SECONDS = 0.2


def _cosine(name: str, way: bool | str, device: torch.device) -> float:
    """Return the cosine of the mean of all the estimates that fit in the time."""
    torch.manual_seed(0)
    model, loss_fn = SMOOTH[name](0).to(device), nn.CrossEntropyLoss()
    x, y = (part[:4096].to(device) for part in fashion.load(None)[0])
    with bare_guide(model, (x, y), loss_fn, guide=way, seed=0) as guide:
        batch, each, began = guide.draw(guide.source), list[Tensor](), time.perf_counter()
        while not each or time.perf_counter() < began + SECONDS:
            found = guide.estimator.directions(batch, 0, guide.random)
            each.append(torch.cat([found[layer][0].flatten() for layer in guide.layers]))
        with torch.enable_grad():
            loss_fn(model(*batch.inputs), batch.target).backward()
        slopes = {name: p.grad for name, p in model.named_parameters() if p.grad is not None}
        true = torch.cat([layer.as_directions(slopes)[0].flatten() for layer in guide.layers])
    return float(torch.cosine_similarity(torch.stack(each).mean(dim=0), true, dim=0))


def cosines(device: torch.device) -> Row:
    return measured(
        f"The cosine between one batch's true gradient and the guide's estimate after {SECONDS} s.",
        ["untrained network", "gradient-free", "guide='backprop'"],
        [[name, *(_cosine(name, way, device) for way in (True, "backprop"))] for name in SMOOTH],
    )


class PlainLeaky(nn.Module):
    """The equations of `snntorch.Leaky(beta=0.9)`."""

    def forward(self, current: Tensor, potential: Tensor) -> tuple[Tensor, Tensor]:
        potential = 0.9 * potential + current - (potential > 1).float()
        return (potential > 1).float(), potential


class Spiking(nn.Module):
    def __init__(self, is_plain: bool) -> None:
        import snntorch

        super().__init__()
        self.first, self.second = nn.Linear(784, 128), nn.Linear(128, 10)
        self.neurons = nn.ModuleList(
            PlainLeaky() if is_plain else snntorch.Leaky(beta=0.9) for _ in range(2)
        )

    def forward(self, x: Tensor) -> Tensor:
        current, counts = self.first(x), x.new_zeros(len(x), 10)
        hidden, output = torch.zeros_like(current), counts
        for _ in range(12):
            spikes, hidden = self.neurons[0](current, hidden)
            spikes, output = self.neurons[1](self.second(spikes), output)
            counts = counts + spikes
        return counts


def neurons(rounds: int, device: torch.device) -> Row:
    x = torch.rand(5000, 784, device=device)

    def train(is_plain: bool) -> None:
        torch.manual_seed(0)
        model, data = Spiking(is_plain).to(device), (x, x[:, :10].argmax(dim=1))
        psotrain.fit(model, data, nn.CrossEntropyLoss(), max_evals=200, seed=0)

    entrants = {"plain": partial(train, True), "snntorch": partial(train, False)}
    plain, theirs = (ms / 1000 for ms in race(entrants, rounds, device, calls=1).values())
    return measured(
        "Seconds for a whole `fit` of a spiking network over 12 steps.",
        ["network", "written plainly", "with snntorch's Leaky", "ratio"],
        [["784-128-10", plain, theirs, theirs / plain]],
    )
