"""What the results of `fit`, `evolve` and `fit_policy` have in common."""

from dataclasses import dataclass

from psotrain.nn.planning.plan import Plan
from psotrain.running.migrations import migrated_result
from psotrain.support.stored import State
from psotrain.swarm.result import Result


@dataclass(frozen=True, eq=False)
class TrainingResult(Result):
    """`best_x` holds the trainable weights, flat, in the model's order.

    Attributes:
        validation_loss: That of the weights left in the model, if there was validation data.
        plan: What ran and why, with any change made on the way.
    """

    validation_loss: float | None
    plan: Plan

    def __setstate__(self, state: State) -> None:
        vars(self).update(migrated_result(state))
