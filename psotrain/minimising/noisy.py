"""An engine for an objective that gives another loss each time. Its lowest loss is mostly luck."""

import math
from typing import Any

import torch
from torch import Tensor

from psotrain.minimising.constrained import Minimiser
from psotrain.support.stored import State
from psotrain.swarm.engine import Exchange
from psotrain.swarm.particles import take
from psotrain.swarm.state import Request

_GENERATIONS_BETWEEN_RESCORES = 10
_MAX_RESERVED, _MAX_AT_ONCE = 2000, 100


class NoisyMinimiser(Minimiser):
    """Scores the remembered points again as it goes, and keeps a tenth of the budget for the end.

    There it picks among three points, and gives the mean of fresh losses at the one picked.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.budget.reserve = min((self.budget.max_evals or 0) // 10, _MAX_RESERVED)
        self.budget.spare_seconds = (self.budget.max_seconds or 0) / 10

    @property
    def identity(self) -> State:
        return super().identity | {"noisy": True}

    def generation(self) -> Exchange[None]:
        swarm = self.swarm
        is_due = swarm.generation and swarm.generation % _GENERATIONS_BETWEEN_RESCORES == 0
        if is_due and self.budget.left > 3 * swarm.size:
            yield from self.rescore()
        yield from super().generation()
        centre, share = self.algorithm.centre(swarm), 6 / (swarm.generation + 5)
        swarm.memory["average"] = swarm.memory.get("average", centre).lerp(centre, share)

    def conclusion(self) -> Exchange[None]:
        swarm, budget = self.swarm, self.budget
        budget.reserve = 0
        count = int(min(budget.left, max(budget.evals.max() // 9 + 1, 12), _MAX_RESERVED))
        if budget.max_seconds is not None:
            in_time = (budget.max_seconds - budget.seconds) * budget.evals.max() / budget.seconds
            count = min(count, max(int(in_time), 4))
        if count < 1:
            return
        points = [swarm.memory["average"], self.algorithm.centre(swarm), swarm.g]
        candidates, trials = self.box.clamp(torch.cat(points, dim=1)), count // 6
        best = candidates[:, 2:]
        if trials > 1:
            scores = []
            for index in range(3):
                scores.append((yield from self._repeated(candidates[:, index, None], trials)))
            means, errors = (torch.cat(each, dim=1) for each in zip(*scores, strict=True))
            means[:, 1:] += 2 * errors[:, 1:]  # The average is the likeliest, so it wins a tie.
            best, count = take(candidates, means.argmin(dim=1, keepdim=True)), count - 3 * trials
        swarm.gf = torch.full_like(swarm.gf, math.inf)  # So that the best point becomes this one.
        swarm.gf, _ = yield from self._repeated(best, count)
        self.best_points = swarm.g[:, 0]
        self.recorder.add(swarm.gf[:, 0], budget)

    def _repeated(self, point: Tensor, count: int) -> Exchange[tuple[Tensor, Tensor]]:
        """Return the mean of the finite losses at each run's point, and its standard error."""
        parts = []
        for first in range(0, count, _MAX_AT_ONCE):
            copies = point.repeat(1, min(count - first, _MAX_AT_ONCE), 1)
            parts.append((yield from self._score(Request(copies))))
        losses = torch.cat(parts, dim=1).nan_to_num(posinf=math.nan)
        mean = losses.nanmean(dim=1, keepdim=True)
        error = ((losses - mean).square().nanmean(dim=1, keepdim=True) / count).sqrt()
        return mean.nan_to_num(math.inf, math.inf), error.nan_to_num(0, 0)
