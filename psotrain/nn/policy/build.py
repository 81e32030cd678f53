"""The task and the method that `fit_policy` makes of its arguments."""

from contextlib import closing
from typing import Any

from psotrain.algorithms.registry import PSO_RANK, recall
from psotrain.nn.methods.augmented import Augmented
from psotrain.nn.methods.swarm import SwarmSearch
from psotrain.nn.planning.names import ENSEMBLE, split_name
from psotrain.nn.policy.actors import Actors
from psotrain.nn.policy.environments import Environments
from psotrain.nn.policy.episodes import Rollout
from psotrain.nn.policy.pool import RolloutPool
from psotrain.nn.policy.spaces import Spaces
from psotrain.nn.policy.task import GymTask
from psotrain.nn.run.method import Method
from psotrain.nn.run.opening import Run
from psotrain.running.workers import count_of
from psotrain.support.seeding import seeded_everywhere


def build(run: Run, env: Any) -> tuple[GymTask, Method]:
    workers, (name, helper) = run.options.workers, split_name(run.options.algorithm, ["+guide"])
    if name == ENSEMBLE:
        raise ValueError("the ensemble needs outputs to match, and an episode gives only a return")
    algorithm = recall(PSO_RANK if name == "auto" else name, run.file.earlier, in_training=True)
    with seeded_everywhere(run.network.device, run.seed):
        environments = Environments(env, is_played=count_of(workers) == 1)
        run.undo.enter_context(closing(environments))
    rollout = Rollout(Actors(run.network, Spaces(*environments.spaces)), environments)
    task = GymTask(run, RolloutPool(rollout, run.budget, run.team, workers, run.undo))
    task.is_guided = bool(helper) or (name == "auto" and run.file.earlier.get("guide", True))
    if task.is_guided:
        return task, Augmented(task, algorithm)
    return task, SwarmSearch(task, algorithm, run.options.particles)
