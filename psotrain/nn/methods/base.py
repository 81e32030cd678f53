"""What the methods share that have a swarm."""

from abc import abstractmethod
from typing import Generic, TypeVar

from torch import Tensor

from psotrain.nn.run.method import Method
from psotrain.nn.run.task import Task
from psotrain.support.memory import check_memory
from psotrain.support.stored import State, placed
from psotrain.swarm.engine import Engine
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.spaces.space import Space
from psotrain.swarm.view import SwarmView

AnyTask = TypeVar("AnyTask", bound=Task)

MIN_EVALS_TO_TRY = 300
"""A smaller budget is not worth sharing with trials of other starts and steps."""


class SwarmMethod(Method, Generic[AnyTask]):
    """It has `size` particles."""

    engine: Engine

    def __init__(self, task: AnyTask, algorithm: Algorithm, size: int) -> None:
        self.task, self.algorithm, self.size, self.name = task, algorithm, size, algorithm.name
        network = task.network
        check_memory(1, size, network.layout.dim, network.device, network.dtype, False)

    @property
    def identity(self) -> State:
        return self.algorithm.identity | {"particles": self.size}

    @property
    def loss(self) -> Tensor:
        return self.engine.swarm.gf[0]

    @property
    def stop_reason(self) -> str | None:
        return "stalled" if self.engine.stop_reason == "stalled" else None

    @property
    def can_end(self) -> bool:
        return self.view() is not None

    def view(self) -> SwarmView | None:
        return self.engine.view()

    def state(self) -> State:
        return super().state() | {"engine": self.engine.swarm_state()}

    def restore(self, state: State) -> None:
        super().restore(placed({key: state[key] for key in self.stored}, self.task.network.device))
        if (positions := state["engine"]["swarm"].get("x")) is not None:
            self.size = positions.shape[1]
        self._new_engine()
        self.engine.restore_swarm(state["engine"])

    @abstractmethod
    def _space(self) -> Space: ...

    def _new_engine(self) -> None:
        task = self.task
        self.engine = Engine(
            self.algorithm, self._space(), task.swarm_budget, self.size, task.seed,
            lambda *_: task.random,
        )  # fmt: skip

    @property
    def _can_try(self) -> bool:
        return self.tries and self.task.swarm_budget.left >= MIN_EVALS_TO_TRY
