"""Random search with mirrored probes (Mania, Guy and Recht, 2018), whose numbers a swarm sets."""

import math

import torch
from torch import Tensor

from psotrain.nn.methods.base import SwarmMethod
from psotrain.nn.run.loop_task import LoopTask
from psotrain.swarm.engine import answer
from psotrain.swarm.particles import ranks
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.spaces.space import Space
from psotrain.swarm.spaces.steps import StepControl

_ROUND = 3
"""The generations of one swarm."""
_ADAPTATION, _OPTIMISM = 0.7, 0.5
_NOISES, _NOISE_ON_A_PLATEAU, _NOISE_FADE = (0.07, 0.3), 2.0, 0.8
_RATE, _MOMENTUM, _WARM_UP = 5.0, 0.8, 0.2
_FULL_PAIRS = 240
"""Fewer give a noisier direction, and so get a lower rate."""
_WIDEST_GAP = 10.0
"""In mean gaps. One wild pair must not outvote the rest, but a rare one may find something new."""


class Mirrored(SwarmMethod[LoopTask]):
    """Each particle is judged by its own pairs, so the swarm needs no rollouts of its own. It says
    how far along the last move they stand, and how much noise they get.

    Attributes:
        origin: Where the last `move` began.
        noises: The least and the most.
        noise_reach: The logarithm of the factor by which the particles' noises differ.
        length_reach: The share by which their lengths do.
    """

    format = ("mirrored", 1)
    stored: tuple[str, ...] = ("origin", "move", "noise", "noises")
    noise_reach, length_reach = 0.7, 0.75

    def __init__(self, task: LoopTask, algorithm: Algorithm) -> None:
        super().__init__(task, algorithm, max(2 * task.group, algorithm.fewest_particles))
        self.name = f"{algorithm.name}+guide"
        self.origin = self.move = torch.zeros_like(task.start)
        self.noises, self.noise = _NOISES, math.sqrt(math.prod(_NOISES))

    @property
    def identity(self) -> dict[str, object]:
        return self.algorithm.identity

    @property
    def description(self) -> tuple[str, ...]:
        return (
            "1. 100% of the budget: the guide follows mirrored probes, and the swarm decides their "
            "noise and the step.",
            "Method: Gradient-free. An evolution strategy estimates the direction from mirrored "
            f"pairs, with noise that is scaled by the layers' inputs. {self.algorithm.name} "
            "chooses the size of that noise and the length of each step.",
        )

    @property
    def loss(self) -> Tensor:
        """Its swarm sees only ranks."""
        return torch.tensor([math.inf], device="cpu")

    def start(self, weights: Tensor) -> None:
        self._new_engine()

    def step(self) -> None:
        if not 0 < self.engine.swarm.generation < _ROUND:
            self._next_round()
        answer(self.engine.unrecorded_generation(), self._ranks)

    def candidates(self) -> list[Tensor]:
        return [self.task.weights_of_centre(self.origin + self.move)]

    def _space(self) -> Space:
        network = self.task.network
        return StepControl(2, 1.0, self.algorithm.usual_success, network.device, network.dtype)

    def _next_round(self) -> None:
        if (engine := self.engine).swarm.generation:
            chosen = float(self._noises_of(engine.algorithm.centre(engine.swarm)[0])[0])
            self.noise *= (chosen / self.noise) ** _ADAPTATION
        engine.restart(engine.swarm.space, max(self.task.centres, self.algorithm.fewest_particles))

    def _noises_of(self, points: Tensor) -> Tensor:
        factors = (self.noise_reach * points[:, 0].clamp(-1, 1)).exp()
        return (self.noise * factors).clamp(*self.noises)

    def _ranks(self, points: Tensor) -> Tensor:
        """Roll the pairs out, and follow them. Ranks let one generation be held against another."""
        task, asked, spent = self.task, len(points), float(self.task.budget.spent[0])
        count = -(-asked // task.group) * task.group  # A rule may ask for any number of points.
        points = points if count == asked else points.repeat(task.group, 1)[:count]
        lengths = 1 + self.length_reach * points[:, 1].clamp(-1, 1)
        centres = torch.addr(self.origin, lengths, self.move)
        noises = self._noises_of(points) * self._noise_share(spent)
        costs, combined = task.mirrored(centres, noises, task.random)
        groups = -costs.reshape(-1, 2 * task.group)
        returns = (groups - groups.mean(dim=1, keepdim=True)).view(-1, 2)
        if not returns.any():
            self._widen()
            return 0 * lengths[:asked]
        shares, returns = self._weighed(returns)
        means = returns.mean(dim=1).view(-1, count).mean(dim=0)
        self.origin = self.origin + lengths[means.topk(count // 2).indices].mean() * self.move
        self.move = self._next_move(combined(shares), spent, len(shares))
        widths = (returns[:, 0] - returns[:, 1]).abs().view(-1, count).mean(dim=0)
        return ranks(-(means + _OPTIMISM * widths)[None, :asked])[0].to(points.dtype)

    def _noise_share(self, spent: float) -> float:
        return 1 - _NOISE_FADE * spent

    def _widen(self) -> None:
        """Only more noise can see across a plateau."""
        self.noise = min(2 * self.noise, _NOISE_ON_A_PLATEAU)
        self.noises = self.noises[0], max(self.noises[1], self.noise)

    def _weighed(self, returns: Tensor) -> tuple[Tensor, Tensor]:
        """Return each pair's share in the move, and the returns that the swarm is to go by."""
        gaps = returns[:, 0] - returns[:, 1]
        widest = _WIDEST_GAP * gaps.abs().sum() / gaps.count_nonzero().clamp(min=1)
        gaps = gaps.clamp(-widest, widest)
        # The returns that share a row are ranked, so that one row cannot decide for the swarm.
        groups = returns.view(-1, 2 * self.task.group)
        ranked = (groups[:, :, None] - groups[:, None]).sign().sum(dim=2).view_as(returns)
        return gaps / (len(gaps) * gaps.square().mean().sqrt()).clamp(min=1e-30), ranked

    def _next_move(self, direction: Tensor, spent: float, pairs: int) -> Tensor:
        rate = _RATE * (1 - spent) * min(pairs / _FULL_PAIRS, 1) * min(spent / _WARM_UP, 1)
        return (rate * direction).add_(self.move, alpha=_MOMENTUM)
