"""What every search of a policy's coordinates has, and the search by a swarm alone."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from psotrain.nn.policy.arena import Arena
from psotrain.nn.policy.coordinates import Coordinates
from psotrain.nn.policy.episodes import Episodes
from psotrain.nn.policy.settings import PolicySettings
from psotrain.support.stored import State, placed
from psotrain.swarm.algorithm import Algorithm
from psotrain.swarm.budget import Budget
from psotrain.swarm.engine import Engine, answer
from psotrain.swarm.steps import StepControl

TRAINING_SEEDS = 2**30
"""Training draws the seeds of its episodes below this, and checks draw theirs above."""


class _Schedule(Budget):
    """A swarm's budget has no end of its own, and its schedules follow the run's."""

    def __init__(self, run: Budget) -> None:
        super().__init__(None, None)
        self.run = run

    @property
    def spent(self) -> np.ndarray:
        return self.run.spent


class Search(ABC):
    """Attributes:
    length: The mean length of the latest whole episodes.
    bonus: The reward for a step in which the policy does nothing.
    """

    stored: tuple[str, ...] = ("length", "bonus")

    def __init__(
        self, arena: Arena, coordinates: Coordinates, algorithm: Algorithm, seed: int,
        settings: PolicySettings, dim: int, step: float, size: int,
    ) -> None:  # fmt: skip
        self.arena, self.coordinates, self.settings = arena, coordinates, settings
        like, self.budget = coordinates.scale, arena.budget
        self.space = StepControl(dim, step, algorithm.usual_success, like.device, like.dtype)
        self.engine = Engine(algorithm, self.space, _Schedule(arena.budget), size, seed)
        self.random = self.engine.swarm.random
        self.length, self.bonus = 1.0, 0.0

    @abstractmethod
    def advance(self) -> None: ...

    @abstractmethod
    def weights(self) -> Tensor:
        """Return its best guess, `[1, weights]`."""

    def checked(self, episodes: Episodes) -> None:  # noqa: B027
        """Hear how its best guess did on the episodes of a check."""

    def seeds(self, count: int) -> np.ndarray:
        return self.random.integers(TRAINING_SEEDS, count).numpy(force=True)

    def state(self) -> State:
        own = {key: getattr(self, key) for key in self.stored}
        return own | {"engine": self.engine.state(with_history=False)}

    def restore(self, state: State) -> None:
        vars(self).update(placed({key: state[key] for key in self.stored}, self.space.device))
        self.engine.restart(self.space, len(state["engine"]["swarm"]["x"][0]))
        self.engine.restore(state["engine"])


class Alone(Search):
    """A swarm on all the weights. Its particles share an episode, which changes in every round."""

    stored = (*Search.stored, "seed")

    def __init__(
        self, arena: Arena, coordinates: Coordinates, algorithm: Algorithm, seed: int,
        settings: PolicySettings,
    ) -> None:  # fmt: skip
        dim = coordinates.layout.dim
        size = algorithm.size_in_training(dim, None)
        super().__init__(arena, coordinates, algorithm, seed, settings, dim, 1.0, size)
        self.seed, self._seen = int(self.seeds(1)[0]), list[Episodes]()

    def advance(self) -> None:
        engine, self._seen = self.engine, []
        if engine.swarm.generation and engine.swarm.generation % self.settings.generations == 0:
            self.seed = int(self.seeds(1)[0])
            answer(engine.rescore(), self._losses)
        answer(engine.generation(), self._losses)
        if self._seen and engine.swarm.generation % self.settings.generations == 0:
            self.coordinates.observe(self._seen[-1].observations, self._seen[-1].lengths.sum())

    def weights(self) -> Tensor:
        return self.coordinates.weights(self.engine.algorithm.centre(self.engine.swarm)[0])

    def _losses(self, points: Tensor) -> Tensor:
        found = self.arena.play(self.coordinates.weights(points), np.full(len(points), self.seed))
        self._seen, self.length = [found], float(found.lengths.mean())
        return -points.new_tensor(found.returns)
