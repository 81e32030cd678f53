"""What the ensemble needs of a task."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any

from torch import Tensor

from psotrain.nn.ensemble.losses import OutputLoss
from psotrain.nn.model.network import Weights
from psotrain.nn.run.task import Task


class BlackBox(ABC):
    """A task whose weights give outputs, and not only a loss.

    Attributes:
        bounds: Those of every weight, if there are any.
        usual_output: A size that outputs may well reach, such as that of the targets.
    """

    task: Task
    bounds: tuple[float, ...] = ()
    usual_output = 0.0

    @property
    @abstractmethod
    def affordable(self) -> float:
        """The particles that the budget can still pay for."""

    @abstractmethod
    def precondition(self, weights: Tensor, tries: bool) -> None:
        """Set the task's preconditioner around these weights."""

    def outputs(self, weights: Weights, count: int, batch: int) -> Tensor:
        """Pay for so many particles' outputs on the batch with that number, `[count, outputs]`."""
        team = self.task.team
        mine = slice(*(count * (team.rank + end) // team.size for end in (0, 1)))

        def share() -> list[Tensor]:
            if not (size := mine.stop - mine.start):
                return [self.task.start[:0]]
            return [self._run({k: w[mine] for k, w in weights.items()}, size, batch).flatten()]

        with self._paying(count, batch):
            return team.joined(share)[0].view(count, -1)

    @abstractmethod
    def loss(self, batch: int) -> OutputLoss:
        """Return the loss of such outputs, once there have been some."""

    @abstractmethod
    def state(self) -> Any: ...

    @abstractmethod
    def restore(self, state: Any) -> None: ...

    @abstractmethod
    def _paying(self, count: int, batch: int) -> AbstractContextManager[None]: ...

    @abstractmethod
    def _run(self, weights: Weights, count: int, batch: int) -> Tensor: ...
