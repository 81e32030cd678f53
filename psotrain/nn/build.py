"""The task and the method that `fit` makes of its arguments."""

import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from torch.utils.data import DataLoader

from psotrain.nn.backprop.estimator import BackpropEstimator
from psotrain.nn.backprop.losses import has_gradient
from psotrain.nn.data.form import Signature
from psotrain.nn.data.loaders import refuse_shards
from psotrain.nn.ensemble.method import Ensemble
from psotrain.nn.guide.estimator import Estimator
from psotrain.nn.guide.guide import Guide
from psotrain.nn.guide.newton import NewtonGuide
from psotrain.nn.methods.base import SwarmMethod
from psotrain.nn.methods.boxed import BoxedSearch
from psotrain.nn.methods.finishing import FinishingSearch
from psotrain.nn.methods.guided import Guided
from psotrain.nn.methods.stages import Stages
from psotrain.nn.methods.subspace import SubspaceSearch
from psotrain.nn.methods.swarm import SwarmSearch
from psotrain.nn.planning.options import Options, read_options
from psotrain.nn.planning.plan import Choices, Stage
from psotrain.nn.planning.planner import make_plan
from psotrain.nn.run.method import Method
from psotrain.nn.run.opening import Run
from psotrain.nn.scoring.outputs import run_remotely
from psotrain.nn.supervised.outputs import DataOutputs
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.supervised.task import DataTask
from psotrain.nn.tracing.facts import Facts
from psotrain.nn.tracing.trace import trace
from psotrain.running.workers import mapping
from psotrain.swarm.accounting.budget import SpentError

_FOR_A_LOOP = "For an objective that calls the model itself, use evolve(model, objective, data)."


def build(run: Run, given: Mapping[str, Any]) -> tuple[DataTask, Stages]:
    """`given` holds the arguments of `fit`."""
    max_calls = run.file.limits["max_calls"]
    options = read_options(given, run.budget, run.file.earlier, max_calls)
    clipping = _keep_within(run, options.box)
    setup = _read(run, given["data"], given["loss_fn"], given["batch_size"])
    facts = _trace(run, setup, options)
    choices = make_plan(facts, options)
    if choices.warning:
        warnings.warn(choices.warning, stacklevel=4)
    setup = setup.arranged(choices.solves, choices.batch_size)
    setup.ridge = run.file.recall("ridge", None) or (0.0 if run.file.state else setup.ridge)
    choices = replace(choices, notes=(*choices.notes, clipping, *_admit(run, setup)))
    if max_calls is None or choices.max_evals == 1:
        run.budget.max_evals = choices.max_evals
    pool = _hire_workers(run, setup, options, choices.stages[0])
    task = DataTask(setup, run.budget, run.team, run.options.patience)
    task.compiles, task.has_callback = run.options.compile, run.options.callback is not None
    task.closing_seconds = choices.closing_seconds
    if max_calls:
        task.spare_calls(run.file.state is not None)
        if run.network.calls.left <= 0 and run.file.state is None:
            raise SpentError

    def make(stage: Stage, is_first: bool) -> Method:
        if stage.ensemble:
            return _ensemble(task, stage, facts, pool)
        particles = run.options.particles if is_first else None
        known = _trace(run, setup, options) if stage.is_plain and stage.follows else facts
        return _method(task, choices, stage, particles, known, options)

    def replan() -> Stage:
        anew = _trace(run, setup, options)
        is_guided = bool(choices.stages[0].follows) and not anew.obstacle
        plain = replace(
            options,
            ensemble=bool(choices.stages[0].ensemble),
            guide=is_guided,
            solves=choices.solves,
            workers=1,
            subspace=0,
        )
        return make_plan(anew, replace(plain, keeps_batches=True)).stages[-1]

    return task, Stages(task, choices, make, replan)


def _read(run: Run, data: Any, loss_fn: Any, batch_size: int | None) -> TrainingSetup:
    if callable(data):
        raise TypeError(f"data must be (inputs, targets), not a function. {_FOR_A_LOOP}")
    if callable(loss_fn) and Signature.of(loss_fn).names[:1] == ("model",):
        raise TypeError(f"loss_fn gets the model's output, and not the model. {_FOR_A_LOOP}")
    if run.options.distributed:
        refuse_shards(data)
    if batch_size is None and run.file.state is not None and not isinstance(data, DataLoader):
        batch_size = run.file.recall("batch size", None) or sys.maxsize
    return TrainingSetup(run.network, data, loss_fn, run.seed, batch_size, run.options.validation)


def _trace(run: Run, setup: TrainingSetup, options: Options) -> Facts:
    test = has_gradient if options.backprop else None
    allowed = options.max_seconds and options.max_seconds * options.workers
    is_open = options.guide is not False or options.ensemble is not False
    facts = trace(setup.traits, setup.source, setup.path, is_open, test, allowed)
    if any(run.team.gather(lambda: setup.traits.of_loss.noise > 0)) and run.team.size > 1:
        facts = replace(facts, obstacle="the ranks cannot agree on noise that no seed reaches")
    closing = setup.closing_seconds() if run.budget.max_seconds else 0.0
    seconds, closing = run.team.from_leader(lambda: (facts.seconds, closing))
    return replace(facts, seconds=seconds, closing_seconds=closing)


def _keep_within(run: Run, box: tuple[float, ...]) -> str:
    """Bring the start into any bounds too, since it is kept unless it is beaten. Return a note."""
    network, start = run.network, run.network.read()
    network.bounds = box
    run.undo.callback(setattr, network, "bounds", ())
    network.write(start)
    run.given = network.clipped(run.given)
    return (
        "" if start.equal(network.read()) else "The model's own weights are clipped to the bounds."
    )


def _admit(run: Run, setup: TrainingSetup) -> list[str]:
    """Return the notes on how the model and the loss are run."""
    notes = []
    if run.narrow:
        notes.append(
            "The model is trained and judged in float32, and the weights that are kept are "
            f"rounded to {run.narrow}."
        )
    if setup.traits.loss.is_on_host:
        notes.append(
            "Your loss cannot read tensors on the device, so each call copies them to the CPU."
        )
    return notes


def _hire_workers(
    run: Run, setup: TrainingSetup, options: Options, stage: Stage
) -> Callable | None:
    """Give them a loss that leaves torch. Return those for the ensemble's opaque model."""
    hire = partial(mapping, workers=run.options.workers, is_overdue=run.budget.is_overdue)
    if stage.ensemble and setup.path == "loop" and run.network.device.type == "cpu":
        return run.undo.enter_context(hire(partial(run_remotely, run.network), has_state=True))
    if not (loss := setup.traits.loss).traceable:
        pool = hire(loss.call, has_state=loss.is_seeded)
        loss.pool, loss.workers = run.undo.enter_context(pool), options.workers
        loss.reads_model = setup.traits.of_loss.reads_model
        run.undo.callback(setattr, loss, "pool", None)
    return None


def _ensemble(task: DataTask, stage: Stage, facts: Facts, pool: Callable | None) -> Ensemble:
    surrogate = facts.surrogate if stage.has_surrogate else None
    box = DataOutputs(task, stage, surrogate and (surrogate[1], facts.output_axes), pool)
    return Ensemble(box, box.size)


def _method(
    task: DataTask, choices: Choices, stage: Stage, particles: int | None, facts: Facts,
    options: Options,
) -> SwarmMethod:  # fmt: skip
    algorithm = choices.algorithm
    if stage.follows:
        estimator = BackpropEstimator if stage.differentiates else Estimator
        guide = (NewtonGuide if stage.is_newton else Guide)(
            task.setup,
            facts,
            stage,
            options.settings,
            task.budget,
            task.team,
            task.compiles,
            estimator,
        )
        return Guided(task, algorithm, particles, guide)
    if stage.box:
        return BoxedSearch(task, algorithm, particles, stage)
    if stage.subspace:
        return SubspaceSearch(task, algorithm, particles, stage)
    if stage.names:
        return FinishingSearch(task, algorithm, particles, stage)
    return SwarmSearch(task, algorithm, particles)
