"""An engine that evaluates only rounded and repaired points. No rule needs to know."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from psotrain.fusing.graph_breaks import refuse
from psotrain.minimising.box import Box
from psotrain.minimising.constraints import Constraint
from psotrain.minimising.repair import Repair
from psotrain.support.precision import without_autocast
from psotrain.support.stored import State, digest, placed
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.engine import Engine, Exchange, Objective, answer
from psotrain.swarm.result import History, Result, Status
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.state import Request
from psotrain.swarm.view import SwarmView


class Minimiser(Engine):
    """A point that cannot be repaired ranks behind all that are feasible, by its violation."""

    objective: Objective

    def __init__(
        self, algorithm: Algorithm, box: Box, budget: Budget, particles: int | None,
        seed: int | None, constraints: list[Constraint],
    ) -> None:  # fmt: skip
        super().__init__(algorithm, box, budget, particles, seed)
        self.box, self.has_whole_numbers = box, bool(box.is_whole.any())
        self.repair = Repair(box, constraints) if constraints else None
        self.infeasible = torch.finfo(box.dtype).max ** 0.75
        """The rules are told at least this loss for a point that breaks a constraint."""

    def advance(self) -> None:
        answer(self.generation(), self.objective)

    def conclusion(self) -> Exchange[None]:
        """Make whatever evaluations are due after the last generation."""
        yield from ()

    @property
    def identity(self) -> State:
        box, limits = self.box, self.repair and [c[1:3] for c in self.repair.constraints]
        is_open = not (box.high - box.low).isfinite().all()
        return super().identity | {
            "bounds": digest([box.low, box.high, *(box.region if is_open else ())]),
            "integrality": box.is_whole.tolist() if self.has_whole_numbers else None,
            "constraints": limits and digest(limits),
            "noisy": None,
        }

    def accepts(self, state: State) -> bool:
        """Whether the stored best points that were feasible still are. No checksum can tell,
        since a constraint's function may have changed."""
        swarm = placed(state["swarm"], self.box.device)
        points = swarm["g"][swarm["gf"] < self.infeasible]
        if self.repair is None or not len(points):
            return True
        moved, violation = self.repair(points)
        is_near = (moved - points).abs() <= self.repair.eps**0.6 * points.abs().amax(1, True)
        return bool(is_near.all() and not violation.any())

    def _score(self, request: Request) -> Exchange[Tensor]:
        swarm, (points, where) = self.swarm, request
        points = self.box.rounded(points) if self.has_whole_numbers else points
        if self.repair is None:
            return (yield from super()._score(Request(points, where)))
        refuse("constraints take a varying number of steps to meet")
        points, violation = points.clone(), swarm.full(0, *points.shape[:2])
        if (wanted := violation == 0 if where is None else where).any():
            with without_autocast(points.device):
                points[wanted], violation[wanted] = self.repair(points[wanted])
        is_spared = (violation > 0) & self.repair.is_strict
        raw = yield from self._evaluate(Request(points, wanted & ~is_spared))
        penalty = self.infeasible * (2 + violation.log() / 1000)
        losses = raw.where(((violation == 0) | raw.isinf()) & ~is_spared, penalty)
        lowest, index = losses.min(dim=1, keepdim=True)
        before = swarm.memory.get("raw loss", swarm.gf)
        swarm.memory["raw loss"] = raw.gather(1, index).where(lowest < swarm.gf, before)
        self._keep_best(points, losses)
        return losses

    def status(self) -> Status:
        status = super().status()
        return (
            status if self.repair is None else replace(status, _losses=self._shown(self.swarm.gf))
        )

    def view(self) -> SwarmView | None:
        is_plain = self.repair is None or not self.swarm.has_begun
        return super().view() if is_plain else SwarmView(self.swarm, self._shown)

    def result(self, stop_reason: str) -> Result:
        result = super().result(stop_reason)
        if self.repair is None:
            return result
        old, is_feasible = result.history, result.best_loss < self.infeasible
        raw = self.swarm.memory["raw loss"][int(result.run_losses.argmin())]
        return replace(
            result,
            best_loss=result.best_loss if is_feasible else float(raw),
            feasible=is_feasible,
            run_losses=self._shown(result.run_losses),
            history=History(self._shown(old.run_losses), old.run_evals, old.seconds),
        )

    def _shown(self, losses: Tensor) -> Tensor:
        return losses.masked_fill(losses >= self.infeasible, math.inf)
