"""An antithetic evolution strategy with momentum. It is no swarm, and is here as a baseline."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from psotrain.swarm.particles import ranks
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.state import Step, Swarm


@dataclass(frozen=True, kw_only=True)
class ES(Algorithm):
    """Samples mirrored pairs around a mean, and moves the mean toward the better of each pair.

    The first particle is the mean itself. The samples' spread is half of the velocity limit, which
    in training is the controlled step.

    Args:
        rate: The mean's step, in units of the spread.
        momentum: The share of that step which carries over from the one before.
        shrink: What the spread is multiplied by over the whole budget. In training it is 1.
    """

    name = "es"
    citation = "the textbook method, with settings of our own"
    grade = "-"
    unused = ("boundary",)
    fewest_particles = 3
    usual_particles = 31

    rate: float = 0.5
    momentum: float = 0.9
    shrink: float = 1e-6

    def for_training(self) -> "ES":
        return replace(self, shrink=1.0)

    def centre(self, swarm: Swarm) -> Tensor:
        return swarm.x[:, :1]

    def start(self, swarm: Swarm) -> Step:
        yield from super().start(swarm)
        swarm.x = torch.cat([swarm.g, swarm.x[:, 1:]], dim=1)
        swarm.memory["drift"] = torch.zeros_like(swarm.g)

    def step(self, swarm: Swarm) -> Step:
        spread, drift = swarm.limit / 2 * self.shrink**swarm.progress, swarm.memory["drift"]
        mean = swarm.space.clamp(swarm.x[:, :1].addcmul(drift, spread, value=self.rate))
        pairs = swarm.size // 2
        noise = swarm.random.jitter(swarm.runs, pairs, swarm.dim) * 3**0.5  # Unit variance.
        offsets = torch.cat([torch.zeros_like(mean), noise, -noise], dim=1)[:, : swarm.size]
        x, f = yield from swarm.probe(mean.addcmul(offsets, spread))
        swarm.arrive(x, f)

        # Ranks make it free of the loss's scale. With an even size, the last sample has no mirror.
        whole = (swarm.size - 1) // 2
        plus, minus, rank = slice(1, 1 + whole), slice(1 + pairs, None), ranks(f).to(f.dtype)
        gains = (rank[:, minus] - rank[:, plus]) * (f[:, minus] != f[:, plus])
        gains = gains / gains.norm(dim=1, keepdim=True).clamp(min=1)
        swarm.memory["drift"] = (gains[:, None] @ noise[:, :whole]).lerp(drift, self.momentum)
