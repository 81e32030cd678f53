"""What `train` needs of a way to move the weights."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from psotrain.support.stored import State
from psotrain.swarm.view import SwarmView


class Method(ABC):
    """Its constructor scores nothing, since `explain` makes one too.

    Attributes:
        name: The full one, such as "pso-rank+guide".
        format: Its kind, and the version of its state. A checkpoint with another goes on from its
            weights alone, so raise the version whenever the state changes its meaning.
        stored: The attributes that make up that state. They are replaced, and never changed in
            place, so a snapshot copies nothing.
        stage: The number of the part of its plan that it has come to.
        tries: Whether it may spend evaluations on choosing its start.
    """

    name: str
    format: tuple
    stored: tuple[str, ...] = ()
    stage, tries = 0, True

    @property
    @abstractmethod
    def identity(self) -> State:
        """What must be the same for a checkpoint to go on."""

    @property
    @abstractmethod
    def description(self) -> tuple[str, ...]:
        """The plan's lines: what it does, and what a paper's methods section would say."""

    @property
    def notes(self) -> list[str]:
        """Those for the plan, as on a fallback."""
        return []

    @abstractmethod
    def start(self, weights: Tensor) -> None:
        """Get ready to go on from these. A resumed run calls `restore` instead."""

    @abstractmethod
    def step(self) -> None:
        """Make one generation."""

    @abstractmethod
    def candidates(self) -> list[Tensor]:
        """Return the weights worth keeping, the likeliest first. It calls no code of the user's."""

    @property
    @abstractmethod
    def loss(self) -> Tensor:
        """The lowest on the present batch, `[1]`."""

    @property
    def stop_reason(self) -> str | None:
        """Why it can go no further, whatever the budget."""
        return None

    @property
    def can_end(self) -> bool:
        """Whether another method may take over here."""
        return True

    def checked(self, costs: np.ndarray) -> None:  # noqa: B027
        """Hear the costs of the first candidate's rollouts, in a check of a closed loop."""

    def finish(self) -> None:  # noqa: B027
        """Hear that the last choice is about to be made."""

    def view(self) -> SwarmView | None:
        return None

    def state(self) -> State:
        return {key: getattr(self, key) for key in self.stored}

    def restore(self, state: State) -> None:
        vars(self).update({key: state[key] for key in self.stored})
