"""What `train` and the methods need of whatever is scored."""

import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext

from torch import Tensor

from psotrain.nn.model.network import Network, Weights
from psotrain.nn.run.method import Method
from psotrain.nn.run.selection import Selection
from psotrain.nn.scaling.preconditioner import Preconditioner
from psotrain.running.team import Team
from psotrain.support.stored import State
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.accounting.recorder import Recorder
from psotrain.swarm.engine import Engine, Objective
from psotrain.swarm.fusion import CapturedMove
from psotrain.swarm.random import Random
from psotrain.swarm.result import Status
from psotrain.swarm.spaces.steps import DEFAULT_STEP

_LEAST_GAIN = 1e-5


class Task(ABC):
    """Data and a loss, a loop, or an environment. The model holds the weights to start from.

    Attributes:
        about: Its size, in words.
        target: The loss at which the run may stop.
        has_validation: Whether held-out rows choose the weights.
        has_checks: Whether `review` offers weights to the `selection`.
        unused: The parameters that the model has not been seen to use.
        is_exhaustive: Whether `evaluate` meets all that training does.
        is_steady: Whether the same weights get the same loss on every batch.
        preconditioner: Maps a swarm's points to weights, and `first_step` is its usual step there.
        swarm_budget: What a swarm charges its particles to.
        random: The stream that its swarms draw from.
    """

    about: str
    target, has_validation, has_checks = -math.inf, False, True
    unused: tuple[str, ...] = ()
    is_steady = is_exhaustive = False
    preconditioner: Preconditioner
    first_step = DEFAULT_STEP
    selection: Selection

    def __init__(self, network: Network, budget: Budget, seed: int, team: Team) -> None:
        self.network, self.budget, self.seed, self.team = network, budget, seed, team
        self.start, self.history = network.read(), Recorder()
        self.buffers = {name: x.clone() for name, x in network.model.named_buffers()}
        self.selection, self.swarm_budget = Selection(self.start), budget
        self.random = Random(seed, network.device, network.dtype)

    @property
    @abstractmethod
    def identity(self) -> State:
        """What must be the same for a checkpoint to go on."""

    @property
    def notes(self) -> list[str]:
        """Those for the plan."""
        return []

    # For a method.

    @abstractmethod
    def losses(self, weights: Weights, count: int, batch: int) -> Tensor:
        """Return those of so many particles, on the batch with that number."""

    def trial(self, weights: Weights, count: int, batch: int = 0) -> Tensor:
        """The same for weights that no swarm has paid for. What is not finite is infinity."""
        self.swarm_budget.charge(count)
        return self.losses(weights, count, batch).nan_to_num(math.inf, math.inf, math.inf)

    def precondition(self, weights: Tensor, tries: bool) -> None:  # noqa: B027
        """Set `preconditioner` around these weights, unless `begin` has. It `tries` at a cost."""

    def end_round(self) -> None:  # noqa: B027
        """Hear that a swarm is about to be scored on another batch."""

    def recentre(self, point: Tensor, generation: int, batch: int) -> bool:
        """Perhaps measure the preconditioner anew, around a point. Return whether it has."""
        return False

    def weights_at(self, point: Tensor) -> Tensor:
        """Return the flat weights of a swarm's point, `[1, dim]`."""
        return self.network.layout.join(self.preconditioner.weights(point))

    def serve(self, engine: Engine, score: Objective) -> tuple[Objective, CapturedMove | None]:
        """Return `score` as the engine is to call it, and what records its moves, if that pays."""
        return score, None

    def scoring(self) -> AbstractContextManager[object]:
        """Return the context for a swarm's generation."""
        return nullcontext()

    # For `train`.

    @abstractmethod
    def begin(self, method: Method, weights: Tensor) -> None:
        """Start the method: from these weights, or from a better form of them."""

    @abstractmethod
    def review(self, method: Method) -> None:
        """After a generation, check the method's candidates if it is time to."""

    @abstractmethod
    def progress(self, method: Method) -> Tensor:
        """Return the loss for the history, `[1]`."""

    def status(self, status: Status) -> Status:
        return status

    @abstractmethod
    def evaluate(self, weights: Tensor, held_out: bool = False) -> float:
        """Return their loss on all the rows, by plain calls of the user's code, at no charge."""

    def score(self, weights: Tensor) -> float:
        """Return the loss that a check gives them, at no charge."""
        return self.evaluate(weights, self.has_validation)

    def judge(self, finalists: list[Tensor]) -> list[float]:
        """Return the losses that the last choice goes by."""
        return [self.evaluate(weights, self.has_validation) for weights in finalists]

    @property
    @abstractmethod
    def closing_seconds(self) -> float:
        """About how long the last choice and the result will take."""

    def completed(self, weights: Tensor) -> Tensor:
        """Return a method's candidate with any weights that the task solves for."""
        return weights

    def reported(self, weights: Tensor, judged: float) -> tuple[float, float | None]:
        """Return the result's loss and validation loss, given that of the last choice."""
        return (self.evaluate(weights), judged) if self.has_validation else (judged, None)

    def stall(self, weights: Tensor, before: float, after: float) -> str:
        """Return what shows that a run has learnt nothing, if anything does."""
        has_stalled = before < math.inf and after >= before - _LEAST_GAIN * abs(before)
        return f"the loss is still {after:.4g}" if has_stalled else ""

    def install(self, weights: Tensor) -> None:
        self.network.write(weights)

    @abstractmethod
    def state(self) -> State:
        """Return what it has measured for the method. That is a part of the method's format."""

    @abstractmethod
    def restore(self, state: State) -> None: ...
