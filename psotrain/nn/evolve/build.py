"""The task and the method that `evolve` makes of its arguments."""

import copy
import math
import numbers
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from psotrain.algorithms.registry import PSO_RANK, recall
from psotrain.nn.data.form import Signature
from psotrain.nn.data.splitting import held_out_rows
from psotrain.nn.ensemble.method import Ensemble
from psotrain.nn.evolve.first_calls import TRIAL_ROWS, FirstCalls, has_time
from psotrain.nn.evolve.noise import LoopNoise
from psotrain.nn.evolve.objective import BatchedCalls, SequentialCalls
from psotrain.nn.evolve.residuals import Residuals
from psotrain.nn.evolve.rollouts import CENTRES, ROWS_IN_A_CALL, Rollouts
from psotrain.nn.evolve.starts import Starts
from psotrain.nn.evolve.task import DEFAULT_ROLLOUTS, ObjectiveTask
from psotrain.nn.methods.mirrored import Mirrored
from psotrain.nn.methods.swarm import SwarmSearch
from psotrain.nn.model.modes import in_eval_mode
from psotrain.nn.model.network import Network
from psotrain.nn.planning.names import ENSEMBLE, split_name
from psotrain.nn.run.method import Method
from psotrain.nn.run.opening import Run
from psotrain.running.workers import count_of, mapping
from psotrain.support import checks
from psotrain.support.defaults import DefaultName
from psotrain.support.memory import check_memory

_MAX_FOR_CMA = 500
_MAX_PAIRS = {True: 30, False: 255}
"""Around each centre, by whether that is on a CPU."""
_MIN_UPDATES = 200
"""A smaller budget gets fewer pairs."""


def build(
    run: Run, objective: Callable, data: object, vectorized: bool | str, residuals: bool
) -> tuple[ObjectiveTask, Method]:
    _check_objective(objective, data)
    run.undo.enter_context(in_eval_mode(run.network.model))
    starts, held_out = _starts(data, run)
    residuals = checks.flag("residuals", residuals or run.file.earlier.get("residuals", False))
    sequential = SequentialCalls(objective, run.network, starts, residuals)
    task = _task(run, sequential, held_out, vectorized)
    if count_of(workers := run.options.workers) > 1:
        pool = mapping(_remote(task.sequential), workers, run.budget.is_overdue, has_state=True)
        task.rollouts.pool = run.undo.enter_context(pool)
    return task, _method(run, task)


def _check_objective(objective: Any, data: Any) -> None:
    if not callable(objective):
        raise TypeError("evolve takes the model, then objective(model, rows), and then the data")
    takes, count = Signature.of(objective), 1 if data is None else 2
    if not takes.fewest <= count <= takes.most:
        wanted = "with no data, objective(model)" if data is None else "objective(model, rows)"
        raise TypeError(f"evolve calls {wanted}, but yours takes ({', '.join(takes.names)})")


def _starts(data: Any, run: Run) -> tuple[Starts | None, Starts | None]:
    validation, device = run.options.validation, run.network.device
    if data is None:
        if validation is not None:
            raise ValueError("validation needs data: with none, the objective takes no rows")
        return None, None
    starts = Starts(data, device)
    if not isinstance(validation, numbers.Real):
        return starts, None if validation is None else Starts(validation, device, "validation")
    is_held = held_out_rows(starts.count, float(validation), run.seed)
    kept, held = (starts.take(mask.nonzero()[:, 0]) for mask in (~is_held, is_held))
    return Starts(kept, device), Starts(held, device)


def _task(
    run: Run, sequential: SequentialCalls, held_out: Starts | None, vectorized: bool | str
) -> ObjectiveTask:
    network, starts, options = run.network, sequential.starts, run.options
    if vectorized != "auto" and checks.flag("vectorized", vectorized) and starts is None:
        raise ValueError("vectorized=True needs data, so that each row can have its own weights")
    first = FirstCalls(run, sequential)
    seen = first.seen
    noise = LoopNoise(network, {weight: layer.bias for weight, layer in seen.samples().items()})
    noise.scale_by_inputs(seen.samples(turned=True))
    batched = None
    if starts and (vectorized is True or (vectorized and has_time(run))):
        batched = BatchedCalls(sequential, starts, options.compile, options.callback is not None)
    rollouts = Rollouts(run, sequential, batched, noise, must_batch=vectorized is True)
    validation = replace(sequential, starts=held_out) if held_out else None
    task = ObjectiveTask(run, rollouts, validation, any(run.team.gather(lambda: first.is_random)))
    task.unused = tuple(name for name in network.parameters if seen.used and name not in seen.used)
    return task


def _method(run: Run, task: ObjectiveTask) -> Method:
    particles, (name, helper) = run.options.particles, split_name(run.options.algorithm, ["+guide"])
    task.is_guided, has_residuals = bool(helper), task.sequential.has_residuals
    was_ensemble = run.file.earlier.get("algorithm", ENSEMBLE) == ENSEMBLE
    if name == ENSEMBLE or (name == "auto" and has_residuals and was_ensemble and not helper):
        if not has_residuals:
            raise ValueError(
                "the ensemble needs more than a cost: return residuals, with residuals=True"
            )
        box = Residuals(task, particles and checks.count("particles", particles, 2))
        task.share_out(box.size.particles, box.size.particles * box.size.rows)
        return Ensemble(box, box.size)
    if name == "auto":
        # With one steady number for few weights, there are no rows for pairs to learn from.
        is_small = task.rollouts.count == 1 and len(task.start) <= _MAX_FOR_CMA and task.is_steady
        task.is_guided = bool(helper) or run.file.earlier.get("guide", not is_small)
        name = PSO_RANK if task.is_guided else DefaultName("cma-es")
    algorithm = recall(name, run.file.earlier, in_training=True)
    if not task.is_guided:
        swarm = SwarmSearch(task, algorithm, particles)
        task.share_out(swarm.size, 2 * swarm.size * ROWS_IN_A_CALL)
        return swarm
    if particles is None:
        affordable = run.budget.max_evals or (
            run.team.from_leader(lambda: _affordable(task)) if has_time(run) else 0
        )
        most = 2 * CENTRES * _MAX_PAIRS[task.start.is_cpu]
        particles = max(min(int(affordable) // _MIN_UPDATES, most), 2 * CENTRES)
    particles = checks.count("particles", particles, 2 * CENTRES)
    check_memory(1, particles, TRIAL_ROWS, task.start.device, task.start.dtype, False)
    task.share_out(particles, particles)
    return Mirrored(task, algorithm)


def _affordable(task: ObjectiveTask) -> float:
    """Return the rollouts that `max_seconds` pays for, if the objective takes its rows in turn."""

    def seconds(rows: int) -> float:
        began = time.perf_counter()
        task.sequential((task.start, torch.arange(rows) % task.rollouts.count, 0))
        return time.perf_counter() - began

    if task.sequential.starts is None or (many := seconds(32)) <= 4 * seconds(2):
        return DEFAULT_ROLLOUTS
    return min(32 * (task.budget.max_seconds or math.inf) / many, DEFAULT_ROLLOUTS)


def _remote(sequential: SequentialCalls) -> SequentialCalls:
    """A worker's objective may name the model itself, so a copy is made only off the CPU."""
    network, cpu = sequential.network, torch.device("cpu")
    if network.device == cpu:
        return sequential
    starts = sequential.starts and Starts(sequential.starts.parts, cpu)
    return replace(
        sequential, latest=None, network=Network(copy.deepcopy(network.model).cpu()), starts=starts
    )
