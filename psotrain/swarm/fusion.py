"""A generation's update and its score, as one pure function of the swarm's tensors."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from psotrain.fusing.fused import Fused
from psotrain.support.nested import tensors_in
from psotrain.swarm.engine import Engine, Objective, answer

_BETWEEN_DOUBTS = 500


class FusedMove:
    """Makes an engine's moves by compiled code.

    Args:
        reads: Gives the tensors and the Python numbers that the objective reads, where those may
            change. Without it, the objective is a user's, whose calls cannot be taken back.
    """

    def __init__(
        self, engine: Engine, objective: Objective,
        reads: Callable[[], tuple[list[Tensor], list]] | None = None,
    ) -> None:  # fmt: skip
        self.engine, self.objective, self.reads = engine, objective, reads
        self.fused = Fused(f"A generation of {engine.name}", True, reads and self._save)
        self._cost, self._numbers = float(engine.swarm.size), list[object]()

    def __call__(self) -> bool:
        """Make a move, unless the engine has to make this one itself."""
        swarm, budget = self.engine.swarm, self.engine.budget
        if self.fused.obstacle or (left := budget.left) < self._cost:
            return False
        tensors, numbers = self.reads() if self.reads else ([], [])
        if (numbers := [swarm, swarm.generation // _BETWEEN_DOUBTS, *numbers]) != self._numbers:
            self._numbers = numbers
            self.fused.doubt()
        # Each gets an identity of its own: two that are one tensor now may not be so later.
        parts = swarm.state(), swarm.memory
        before = [{name: x.detach().contiguous() for name, x in part.items()} for part in parts]
        after = self.fused(partial(self._move, *before), tensors_in(before) + tensors)
        swarm.restore(after[0])
        swarm.memory, self._cost = after[1], left - budget.left if budget.max_evals else 0
        return True

    def _move(self, state: dict[str, Tensor], memory: dict[str, Tensor]) -> tuple[dict, dict]:
        swarm = self.engine.swarm
        swarm.restore(state)
        swarm.memory = dict(memory)
        answer(self.engine.move(), self.objective)
        return swarm.state(), swarm.memory

    def _save(self) -> Callable[[], None]:
        budget, random = self.engine.budget, self.engine.swarm.random
        evals, draws = budget.evals, random.state()

        def undo() -> None:
            budget.evals = evals
            random.restore(draws)

        return undo
