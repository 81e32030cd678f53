"""The one way in which a model is trained."""

import logging
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import torch
from torch import Tensor, nn

from psotrain.nn.model.settling import kept_attributes
from psotrain.nn.run.choice import Choice, last_choice
from psotrain.nn.run.method import Method
from psotrain.nn.run.opening import Run, open_run
from psotrain.nn.run.options import RunOptions
from psotrain.nn.run.result import TrainingResult
from psotrain.nn.run.showing import Showing
from psotrain.nn.run.task import Task
from psotrain.nn.run.trainer import Trainer
from psotrain.running.loop import run_safely
from psotrain.support.stored import digest

AnyTask = TypeVar("AnyTask", bound=Task)

_LOG = logging.getLogger("psotrain")
_ADVICE = "Check the loss, give it more budget, or try another algorithm."


def train(
    model: nn.Module, options: RunOptions, build: Callable[[Run], tuple[AnyTask, Method]]
) -> tuple[TrainingResult, AnyTask]:
    """Run the method that `build` gives on its task, and leave the best weights in the model.

    A run that is cut short leaves them too, and passes on what stopped it.
    """
    with open_run(model, options) as run:
        with kept_attributes(model, (float,)):  # Such as a range, which trials stretch.
            task, method = build(run)
        run.expect(lambda: task.identity | method.identity)
        run.undo.enter_context(run.network.preserved(spares_settings=options.callback is not None))
        trainer = Trainer(task, method, options.unit, options.callback is not None)
        if run.file.state is not None:
            run.file.state = trainer.revised(run.file.state)
        if run.file.state is None and run.file.path is not None and not task.has_checks:
            task.selection.loss = task.score(task.start)  # So that a resumed run can compare.
        _LOG.info("%s", first_plan := trainer.plan())
        callback = options.callback and Showing(options.callback, trainer)
        try:
            reason = run_safely(
                trainer, callback, options.progress, run.file, run.team, trainer.to_store
            )
            with run.network.seeded(run.seed):
                method.finish()
                choice = last_choice(run, trainer)
                run.team.agree(lambda: {"final weights": digest(choice.weights)})
                stall = _stall(trainer, choice, reason)
                result = _result(trainer, choice, reason, stall)
        except BaseException:
            with suppress(Exception):  # The first failure is the one to pass on.
                if task.history.length:
                    _install(run, task, _salvaged(run, trainer))
            raise
        _install(run, task, choice.weights)
    for note in result.plan.notes:
        if note not in first_plan.notes:
            _LOG.info("%s", note)
    if stall:
        warnings.warn(stall, RuntimeWarning, stacklevel=3)
    return result, task


def _stall(trainer: Trainer, choice: Choice, reason: str) -> str:
    """Return the words for a run that has learnt nothing, if this is one."""
    if reason in ("callback", "target"):
        return ""
    sign = trainer.task.stall(choice.weights, choice.first_loss, choice.loss)
    if not trainer.budget.evals[0]:
        sign = "the budget was spent before the search could make a generation"
    return sign and f"This run has learnt nothing: {sign}. {_ADVICE}"


def _overrun(trainer: Trainer) -> str:
    allowed, taken = trainer.budget.max_seconds, trainer.budget.seconds
    if allowed is None or taken < 1.2 * allowed + 1:
        return ""
    return (
        f"It took {taken:.0f} s, past max_seconds, since calls that have begun are not cut short."
    )


def _result(trainer: Trainer, choice: Choice, reason: str, stall: str) -> TrainingResult:
    task, budget, history = trainer.task, trainer.budget, trainer.task.history.history()
    loss, validation_loss = task.reported(choice.weights, choice.loss)
    if loss == math.inf and history.run_losses.isinf().all():
        raise ValueError("the loss was never finite: NaN or inf in all that was tried")
    return TrainingResult(
        best_x=choice.weights.clone(),
        best_loss=loss,
        run_losses=torch.tensor([loss], dtype=torch.float64, device="cpu"),
        evals=int(budget.evals[0]),
        generations=len(history),
        seconds=budget.seconds,
        history=history,
        stop_reason=reason,
        seed=task.seed,
        method=trainer.method.name,
        feasible=True,
        validation_loss=validation_loss,
        plan=trainer.plan(stall, _overrun(trainer)),
    )


def _salvaged(run: Run, trainer: Trainer) -> Tensor:
    """Return the best weights of a run that was cut short."""
    if trainer.task.history.history().run_losses.isinf().all():
        return run.given
    try:
        if run.team.size == 1:  # Another rank may be gone.
            return last_choice(run, trainer).weights
    except BaseException:  # The loss may be what failed. A second Ctrl-C, too.
        pass
    return trainer.best_so_far()


def _install(run: Run, task: Task, weights: Tensor) -> None:
    run.close()
    task.install(weights)
