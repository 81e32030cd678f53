"""Carries out a plan of `fit`: one method after another, each for its share of the budget."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

from torch import Tensor

from psotrain.nn.methods.guided import Guided
from psotrain.nn.planning.plan import Choices, Stage
from psotrain.nn.planning.settings import GENERATIONS
from psotrain.nn.run.method import Method
from psotrain.nn.supervised import guard
from psotrain.nn.supervised.held_out import HeldOut
from psotrain.nn.supervised.task import DataTask
from psotrain.nn.supervised.validation import Validation
from psotrain.support.stored import State, placed
from psotrain.swarm.view import SwarmView

_SHARE_TO_LEARN_IN = 0.3


class Stages(Method):
    """`make` returns the method for a stage. `replan` gives one stage that takes no short cuts.

    Attributes:
        choices: The plan, with the changes made to it so far.
        handed_over: The weights that the present method was given, unless it is the first.
        has_learnt: Whether the run has been seen to.
    """

    has_learnt = False

    def __init__(
        self, task: DataTask, choices: Choices, make: Callable[[Stage, bool], Method],
        replan: Callable[[], Stage],
    ) -> None:  # fmt: skip
        self.task, self.choices, self.make, self.replan = task, choices, make, replan
        self.first = self.method = make(choices.stages[0], True)
        self._made = {self._key: self.first}
        """A stop may undo a hand-over, and must then call no code of the user's."""
        self.name, self.handed_over = choices.method, task.start[:0]
        self.format = ("stages", 1, *self.first.format, choices.findings)
        if isinstance(self.first, Guided):
            task.validation.every = GENERATIONS
        self.held_out = self._new_held_out()
        self._has_begun, self._fallback = False, choices.fallback
        self._stored: tuple[object, list[State]] = None, []

    @property
    def identity(self) -> State:
        first = self.choices.stages[0]
        return self.first.identity | {
            "guide": self.choices.guide,
            "subspace": first.directions,
            "bounds": list(first.box) or None,
        }

    @property
    def description(self) -> tuple[str, ...]:
        return self.choices.description

    @property
    def notes(self) -> list[str]:
        own = (note for method in self._made.values() for note in method.notes)
        return [*self.choices.notes, *self.choices.changes, *own]

    @property
    def loss(self) -> Tensor:
        return self.method.loss

    @property
    def stop_reason(self) -> str | None:
        is_over = self._is_last and self.task.validation.has_given_up(self.task.history.length)
        return self.method.stop_reason or ("early_stopping" if is_over else None)

    def view(self) -> SwarmView | None:
        return self.method.view()

    def start(self, weights: Tensor) -> None:
        if self.task.history.length:  # It goes on from a checkpoint's weights.
            self.choices = self.choices.after(self._spent)
        self._method_of_stage().start(weights)

    def step(self) -> None:
        generations, stage = self.task.history.length, self.choices.stages[self.stage]
        if guard.is_due(generations) and (why := self._broken_short_cut()):
            self._go_on_plainly(why)
        elif generations and self.choices.fallback and (reason := self._reason_to_give_up()):
            self._fall_back(*reason)
        elif not self._is_last and generations:
            if (self._own_validation or self.task.validation).has_given_up(generations):
                self._hand_over(
                    f"Stage {self.stage + 1} ended once its validation loss stopped falling."
                )
            elif self._spent >= stage.end and self.method.can_end:
                self._hand_over()
        self.method.step()
        self._has_begun = True

    def finish(self) -> None:
        """The last choice, and the loss that is reported, go by the model and loss as they are."""
        if self._has_begun and (why := self._broken_short_cut()):
            self.task.drop_short_cuts(self._best)
            self.choices = self.choices.noting(f"Only the end was judged by plain calls: {why}.")
        if not self._is_last:
            self.choices = self.choices.noting(f"The run stopped before stage {self.stage + 2}.")
        if self.task.has_callback:
            self.task.setup.forget()

    def candidates(self) -> list[Tensor]:
        return [*self.method.candidates(), *([self.handed_over] if self.stage else [])]

    def state(self) -> State:
        if self._stored[0] is not self.choices:  # It is asked for in every generation.
            self._stored = self.choices, [vars(stage) for stage in self.choices.stages]
        return {
            "stages": self._stored[1],
            "changes": self.choices.changes,
            "has learnt": self.has_learnt,
            "may fall back": self.choices.fallback is not None,
            "held out": self.held_out and self.held_out.record,
            "stage": self.stage,
            "handed over": self.handed_over,
            "method": self.method.state(),
        }

    def restore(self, state: State) -> None:
        stages = tuple(Stage(**each) for each in state["stages"])
        fallback, changes = self._fallback if state["may fall back"] else None, state["changes"]
        self.choices = replace(self.choices, stages=stages, changes=(*changes,), fallback=fallback)
        self.has_learnt = state["has learnt"]
        self.held_out = self._new_held_out()
        if self.held_out:
            self.held_out.record = placed(state["held out"], self.task.network.device)
        self.stage, self.handed_over = state["stage"], state["handed over"].to(self.task.start)
        if stages[self.stage].is_plain and self._key not in self._made:
            self.task.drop_short_cuts(self.handed_over)
        if self.stage:
            self.task.network.write(self.handed_over)
        self._method_of_stage().restore(state["method"])
        self._has_begun = True

    @property
    def _is_last(self) -> bool:
        return self.stage == len(self.choices.stages) - 1

    @property
    def _is_ensemble(self) -> bool:
        return bool(self.choices.stages[self.stage].ensemble)

    @property
    def _spent(self) -> float:
        return float(self.task.budget.spent[0])

    @property
    def _best(self) -> Tensor:
        return self.task.completed(self.candidates()[0])

    @property
    def _own_validation(self) -> Validation | None:
        return self.method.validation if isinstance(self.method, Guided) else None

    @property
    def _key(self) -> tuple[int, Stage]:
        return self.stage, self.choices.stages[self.stage]

    def _new_held_out(self) -> HeldOut | None:
        share = self.choices.stages[0].holds_out
        return HeldOut(self.task, share) if share else None

    def _method_of_stage(self) -> Method:
        if self._key not in self._made:
            self._made[self._key] = self.make(self.choices.stages[self.stage], not self.stage)
        self.method = self._made[self._key]
        return self.method

    def _broken_short_cut(self) -> str:
        if self.choices.stages[self.stage].is_plain:
            return ""
        return guard.broken_short_cut(self.task, self._best)

    def _go_on_plainly(self, why: str) -> None:
        self.handed_over, spent = self._best, self._spent
        self.task.drop_short_cuts(self.handed_over)
        self.choices = self.choices.replanned(
            self.stage, spent, replace(self.replan(), is_plain=True)
        )
        self.choices = self.choices.noting(
            f"From stage {self.stage + 2} on, each particle gets a plain call, since {why}."
        )
        self.task.selection.loss = float("inf")
        self._begin_next(tries=False)

    def _reason_to_give_up(self) -> tuple[str, Tensor] | None:
        if not self.has_learnt and self._spent > _SHARE_TO_LEARN_IN and self.method.can_end:
            self.has_learnt, best = True, self.task.validation.best_of([self._best])
            before, after = map(self.task.validation.judge, (self.task.start, best))
            if self.task.stall(best, before, after):
                return "the first way had learnt nothing", best
        if self.held_out is None or self.stage or self.task.history.length % GENERATIONS:
            return None
        if (earlier := self.held_out.best_if_overfitted(self._best)) is None:
            return None
        return "its Gauss-Newton steps had begun to learn the rows by heart", earlier

    def _fall_back(self, why: str, weights: Tensor) -> None:
        self.handed_over, spent = weights, self._spent
        self.choices = self.choices.replanned(self.stage, spent, cast(Stage, self.choices.fallback))
        self.choices = self.choices.noting(f"Stage {self.stage + 2} took over, since {why}.")
        self._begin_next(tries=True)

    def _hand_over(self, why_early: str = "") -> None:
        """The best weights by the user's loss go on, unless a surrogate's are to be searched."""
        own, validation, candidates = self._own_validation, self.task.validation, self.candidates()
        if own is not None:
            candidates[0] = own.best_of(candidates[:1])
        is_searched = own is not None and self.choices.stages[self.stage + 1].names
        weights = candidates[0] if is_searched else validation.best_of(candidates)
        is_rival = self.choices.stages[self.stage].is_rival
        has_won = is_rival and validation.judge(weights) < validation.judge(self.handed_over)
        if own is None and not self._is_ensemble and (has_won or weights.equal(self.task.start)):
            self.choices = self.choices.without_surrogate(self.stage)
        self.choices = self.choices.ended(self.stage, self._spent).noting(why_early)
        self.handed_over = weights
        self._begin_next(tries=True)
        for each in filter(None, (validation, self._own_validation)):
            each.selection.generation = self.task.history.length

    def _begin_next(self, tries: bool) -> None:
        self.stage, task, weights = self.stage + 1, self.task, self.handed_over
        if self.choices.stages[self.stage].is_rival or weights.equal(task.start):
            weights = task.untied(task.start)
        task.network.write(weights)
        self._method_of_stage().tries = tries
        self.method.start(weights)
