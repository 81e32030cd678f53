"""Networks for Fashion-MNIST with steps, norms, lookups, attention or recurrence in them.

A `width` above zero builds the twin that backprop can train: each step keeps its value, and gets
the slope of a ramp or a curve about that wide.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from experiments.common.fashion import dense


def through(hard: Tensor, soft: Tensor) -> Tensor:
    return soft + (hard - soft).detach()


class Stepped(nn.Module):
    def __init__(self, width: float) -> None:
        super().__init__()
        self.width = width


class Sign(Stepped):
    def forward(self, x: Tensor) -> Tensor:
        return through(x.sign(), functional.hardtanh(x / self.width)) if self.width else x.sign()


class BinaryLinear(nn.Linear):
    def __init__(self, inputs: int, outputs: int, width: float) -> None:
        super().__init__(inputs, outputs, bias=False)
        self.width = width

    def forward(self, x: Tensor) -> Tensor:
        signs = self.weight.sign()
        return functional.linear(x, through(signs, self.weight) if self.width else signs)


def binary_weights(width: float) -> nn.Module:
    layers = [
        layer
        for inputs, outputs in pairwise((784, 256, 256, 10))
        for layer in (BinaryLinear(inputs, outputs, width), nn.BatchNorm1d(outputs), Sign(width))
    ]
    return nn.Sequential(nn.Flatten(), *layers[:-1])


def signs(*hidden: int) -> Callable[[float], nn.Module]:
    return lambda width: dense(784, *hidden, 10, activation=lambda: Sign(width))


class Spikes(Stepped):
    """Two layers of leaky neurons over 12 steps. The outputs are the counts of their spikes."""

    def __init__(self, width: float) -> None:
        super().__init__(width)
        self.first, self.second = nn.Linear(784, 128), nn.Linear(128, 10)

    def fire(self, potential: Tensor) -> tuple[Tensor, Tensor]:
        spikes = (potential > 1).float()
        left = potential - spikes
        if self.width:
            spikes = through(spikes, torch.atan(torch.pi * (potential - 1) / self.width) / torch.pi)
        return spikes, 0.9 * left

    def forward(self, x: Tensor) -> Tensor:
        current = self.first(x.flatten(1))
        hidden = output = counts = x.new_zeros(())
        for _ in range(12):
            spikes, hidden = self.fire(hidden + current)
            spikes, output = self.fire(output + self.second(spikes))
            counts = counts + spikes
        return counts


class Codebook(Stepped):
    """An autoencoder whose code is four choices among 32 vectors each."""

    def __init__(self, width: float) -> None:
        super().__init__(width)
        self.encoder, self.decoder = dense(784, 64, 32), dense(32, 64, 784)
        self.book = nn.Parameter(0.1 * torch.randn(4, 32, 8))

    def forward(self, x: Tensor) -> Tensor:
        z = self.encoder(x).view(-1, 4, 8)
        nearest = (z[:, :, None] - self.book).square().sum(dim=-1).argmin(dim=-1)
        codes = self.book[torch.arange(4), nearest]
        if self.width:  # The two further terms of van den Oord et al. (2017), weighted by `width`.
            pulls = functional.mse_loss(codes, z.detach()), functional.mse_loss(z, codes.detach())
            self.extra_loss, codes = 0.1 * self.width * (pulls[0] + pulls[1] / 4), through(codes, z)
        return self.decoder(codes).view(x.shape)


class HardTree(Stepped):
    """An oblique tree of depth six, in which each row reaches one leaf."""

    def __init__(self, width: float) -> None:
        super().__init__(width)
        self.splits, self.leaves = nn.Linear(784, 63), nn.Linear(64, 10, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        z = self.splits(x.flatten(1))
        turns, reached = (z > 0).float(), torch.ones_like(z[:, :1])
        turns = through(turns, torch.sigmoid(z / self.width)) if self.width else turns
        for right in turns.split([2**level for level in range(6)], dim=1):
            reached = torch.stack([reached * (1 - right), reached * right], dim=2).flatten(1)
        return self.leaves(reached)


class Device(Stepped):
    """A layer of hardware that only NumPy reaches. Backprop trains an ideal one in its place."""

    def __init__(self, width: float) -> None:
        super().__init__(width)
        self.first, self.last = nn.Linear(784, 48), nn.Linear(48, 10)
        leaks = np.random.default_rng(0).normal(0, 0.15, (48, 48))
        self.crosstalk = (np.eye(48) + leaks).astype(np.float32)

    def forward(self, x: Tensor) -> Tensor:
        z = self.first(x.flatten(1))
        if self.width and self.training:
            return self.last(z.tanh())
        levels = np.round(15 * np.tanh(z.detach().numpy() @ self.crosstalk))
        return self.last(torch.from_numpy(levels / 15))


def separable() -> nn.Module:
    shapes = [(1, 8, 3, 1), (8, 8, 3, 8), (8, 16, 1, 1), (16, 16, 3, 16), (16, 32, 1, 1)]
    layers = [
        layer
        for inputs, outputs, size, groups in shapes
        for layer in (
            nn.Conv2d(inputs, outputs, size, 1 + size // 2, size // 2, groups=groups, bias=False),
            nn.BatchNorm2d(outputs),
            nn.ReLU(),
        )
    ]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(512, 10))


class Recurrent(nn.Module):
    """Reads the image a line at a time."""

    def __init__(self) -> None:
        super().__init__()
        self.reader, self.last = nn.GRU(28, 32, batch_first=True), nn.Linear(32, 10)

    def forward(self, x: Tensor) -> Tensor:
        return self.last(self.reader(x[:, 0])[0][:, -1])


class Attention(nn.Module):
    """One transformer layer on 16 patches."""

    def __init__(self) -> None:
        super().__init__()
        self.embed, self.last = nn.Linear(49, 32), nn.Linear(32, 10)
        self.places = nn.Parameter(0.02 * torch.randn(16, 32))
        self.layer = nn.TransformerEncoderLayer(32, 4, 64, 0.0, batch_first=True, norm_first=True)

    def forward(self, x: Tensor) -> Tensor:
        patches = x.view(-1, 4, 7, 4, 7).transpose(2, 3).reshape(-1, 16, 49)
        return self.last(self.layer(self.embed(patches) + self.places).mean(dim=1))


def signed_cnn(width: float) -> nn.Module:
    layers = [
        layer
        for inputs, outputs in pairwise((1, 8, 16))
        for layer in (
            nn.Conv2d(inputs, outputs, 5, 2, 2), nn.BatchNorm2d(outputs), Sign(width)
        )
    ]  # fmt: skip
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(784, 10))


class Rounded(Stepped):
    """Activations of two bits."""

    def forward(self, x: Tensor) -> Tensor:
        levels = (x / (self.width or 1)).clamp(0, 3)
        return through(levels.round(), levels) if self.width else levels.round()


Maker = Callable[[float], nn.Module]

WITH_STEPS: dict[str, Maker] = {
    "binary weights": binary_weights,
    "spike counts": Spikes,
    "codebook": Codebook,
    "hard tree": HardTree,
    "NumPy step": Device,
    "signs, 1,024": signs(1024),
    "signs in a CNN": signed_cnn,
    "2-bit units": lambda width: dense(784, 128, 64, 10, activation=lambda: Rounded(width)),
}
SMOOTH: dict[str, Maker] = {
    "separable": lambda _: separable(),
    "recurrent": lambda _: Recurrent(),
    "attention": lambda _: Attention(),
}
HELD_OUT = ("signs, 1,024", "signs in a CNN")
"""Nothing was tuned on these."""
