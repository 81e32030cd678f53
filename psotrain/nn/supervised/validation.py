"""Keeps the weights that do best on the validation data, and says when to give up."""

from collections.abc import Callable

from torch import Tensor

from psotrain.nn.run.selection import Selection
from psotrain.nn.supervised.setup import TrainingSetup

_MIN_CHECKS_TO_WAIT = 30


class Validation:
    """Its record starts with the model's own weights. With no validation data it stays so.

    Attributes:
        every: The generations from one check to the next.
    """

    def __init__(self, setup: TrainingSetup, patience: float | None, every: int = 10) -> None:
        self.setup, self.patience, self.every = setup, patience, every
        self.selection = Selection(setup.start)
        if setup.validation is not None:
            self.selection.offer(setup.start, setup.validation_loss(setup.start), 0)

    def review(self, generation: int, candidates: Callable[[], list[Tensor]]) -> None:
        """Check the candidates against the validation data, if it is time to."""
        if self.setup.validation is not None and generation % self.every == 0:
            weights = min(candidates(), key=self.setup.validation_loss)
            self.selection.offer(weights, self.setup.validation_loss(weights), generation)

    def has_given_up(self, generation: int) -> bool:
        # By default, wait as long again as it took to get there: progress slows as it goes.
        usual = max(self.selection.generation, _MIN_CHECKS_TO_WAIT * self.every)
        waited = generation - generation % self.every - self.selection.generation
        patience = usual if self.patience is None else self.patience
        return self.setup.validation is not None and waited >= patience

    def best_of(self, candidates: list[Tensor]) -> Tensor:
        """Return the best of these and what has been kept."""
        return min([self.selection.weights, *candidates], key=self.judge)

    def judge(self, weights: Tensor) -> float:
        if self.setup.validation is None:
            return self.setup.training_loss(weights)
        return self.setup.validation_loss(weights)
