"""A generation's update and its score, as one pure function of the swarm's tensors."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from psotrain.fusing.step import CapturedStep
from psotrain.support.checks import widest_float
from psotrain.swarm.engine import Engine, Objective, answer
from psotrain.swarm.state import Counters

_BETWEEN_DOUBTS = 500


class CapturedMove:
    """Makes an engine's moves from a recording, which is compiled or replayed in a CUDA graph.

    The recording counts generations and evaluations on the device, and its schedules go by those
    counts. The host writes them only when its own have moved apart, as the clock's always do.

    Args:
        reads: Gives the tensors that the objective reads, where others may take their place.
        is_users: Whether a user's code is recorded with the move.
        can_undo: False if the objective is a user's, whose calls cannot be taken back.
    """

    def __init__(
        self, engine: Engine, objective: Objective, compiles: bool,
        reads: Callable[[], list[Tensor]] = list, is_users: bool = False, can_undo: bool = False,
    ) -> None:  # fmt: skip
        self.engine, self.objective, self.reads = engine, objective, reads
        save = self._save if can_undo else None
        self.capture = CapturedStep(f"A generation of {engine.name}", compiles, save, is_users)
        self._cost, self._values = float(engine.swarm.size), list[object]()
        self._counted, self._float = list[float](), widest_float(engine.swarm.space.device)

    def __call__(self) -> bool:
        """Make a move, unless the engine has to make this one itself."""
        swarm, budget = self.engine.swarm, self.engine.budget
        if self.capture.obstacle or (left := budget.left) < self._cost:
            return False
        tensors, (used, allowed) = self.reads(), budget.usage
        values = [swarm, swarm.generation // _BETWEEN_DOUBTS, allowed]
        if values != self._values:
            self._values = values
            self.capture.doubt()
        if (counts := [*used.tolist(), swarm.generation]) != self._counted:
            self._counts = torch.tensor(counts, dtype=self._float, device="cpu")
            self._counts = self._counts.to(swarm.space.device, non_blocking=True)
        # Each gets an identity of its own: two that are one tensor now may not be so later.
        parts = swarm.state(), swarm.memory
        before = [{name: x.detach().contiguous() for name, x in part.items()} for part in parts]
        move, self._counted = partial(self._move, self._counts, *before), []
        inputs = self._counts, *before[0].values(), *before[1].values()
        self._counts, *after = self.capture(move, [*inputs, *tensors])
        swarm.restore(after[0])
        swarm.memory, self._cost = after[1], left - budget.left if budget.max_evals else 0
        self._counted = [*(used + self._cost).tolist(), swarm.generation + 1]
        return True

    def _move(
        self, counts: Tensor, state: dict[str, Tensor], memory: dict[str, Tensor]
    ) -> tuple[Tensor, dict, dict]:
        swarm, budget = self.engine.swarm, self.engine.budget
        used, generation, left = counts[:-1], counts[-1], budget.left
        swarm.restore(state)
        swarm.memory = dict(memory)
        swarm.counters = Counters((used / budget.usage[1]).clamp(max=1), generation)
        try:
            answer(self.engine.move(), self.objective)
        finally:
            swarm.counters = None
        cost = left - budget.left if budget.max_evals else 0
        return torch.cat([used + cost, generation[None] + 1]), swarm.state(), swarm.memory

    def _save(self) -> Callable[[], None]:
        budget, random = self.engine.budget, self.engine.swarm.random
        evals, draws = budget.evals, random.state()

        def undo() -> None:
            budget.evals = evals
            random.restore(draws)

        return undo
