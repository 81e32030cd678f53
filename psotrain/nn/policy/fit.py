"""Train a policy on an environment."""

import os
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from psotrain.nn.model.modes import flagged
from psotrain.nn.run.options import RunOptions
from psotrain.nn.run.result import TrainingResult
from psotrain.nn.run.train import train
from psotrain.running.loop import Callback
from psotrain.running.workers import Workers
from psotrain.swarm.result import History
from psotrain.swarm.rules.algorithm import Algorithm

if TYPE_CHECKING:
    from psotrain.nn.policy.spaces import Spaces


@dataclass(frozen=True, eq=False)
class PolicyResult(TrainingResult):
    """The outcome of `fit_policy`. `best_loss` is minus `mean_return`, and `evals` are steps.

    `history` holds the mean return at the latest check, after each generation.

    Attributes:
        mean_return: That of the trained policy, on 20 fresh episodes that chose nothing, or on as
            many as `max_seconds` leaves time for.
        steps: Those taken in the environments, without the 20 episodes.
    """

    mean_return: float
    steps: int
    _policy: nn.Module = field(repr=False)
    _spaces: "Spaces" = field(repr=False)

    def act(self, observation: Any, state: Any = None) -> Any:
        """Return the policy's action for one observation, in the form that `env.step` takes.

        With a memory, it returns `(action, state)`. Pass that state at the episode's next step.
        """
        like, spaces = next(p for p in self._policy.parameters() if p.requires_grad), self._spaces
        if len(rows := spaces.rows(observation)) != 1:
            raise ValueError(f"act takes one observation, of {spaces.observation}")
        with torch.no_grad(), flagged(self._policy):
            given = spaces.inputs(torch.from_numpy(rows).to(like))
            output, state = (
                self._policy(given, state) if spaces.has_memory else (self._policy(given), None)
            )
        if output.isnan().any():
            raise ValueError("the policy gave NaN")
        action: Any = spaces.actions(output.reshape(1, -1).numpy(force=True))[0, ...]
        action = action if hasattr(spaces.action, "low") or action.ndim else int(action)
        return (action, state) if spaces.has_memory else action


def fit_policy(
    policy: nn.Module,
    env: Any,
    *,
    algorithm: str | Algorithm = "auto",
    max_steps: int | None = None,
    max_seconds: float | None = None,
    target: float | None = None,
    workers: Workers | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> PolicyResult:
    """Train `policy` for the highest return, and leave the best weights in it.

    So do Ctrl-C, SIGTERM and an exception from the environment, which are passed on. Under
    `torchrun`, the ranks share the episodes. It needs the extra `policy`; see docs/policies.md.

    Args:
        policy: A module from a batch of raw observations to outputs. A box action is the output
            clipped to the box, and a discrete one is its argmax. It runs in eval mode. One with
            a memory takes `(observations, state)` and returns `(outputs, state)`; the first state
            of an episode is None.
        env: A gymnasium id, an environment, a function that makes one, or a vector environment.
        algorithm: "auto" follows mirrored probes, whose noise and step PSO-rank decides. A name
            from `list_algorithms()`, or an object from `psotrain.algorithms`, runs alone. With
            "+guide" after the name, it takes PSO-rank's place.
        max_steps: The most steps to take in the environments. With no limit given, a million.
        max_seconds: The time allowed for the whole call.
        target: Stops the run once the mean return is reliably this high.
        workers: Spreads the episodes over this many processes (-1 for all cores).
        seed: Makes the run repeatable. The global random state is neither used nor changed.
        device: Where the policy runs. It goes back to its own device afterwards.
        checkpoint: A file to save to from time to time and on any stop, and to resume from. A
            resumed run takes from it whatever you leave at its default.
        callback: Called with a `Status` after each generation; a true value stops the run. Its
            `evals` are steps, its `best_loss` is minus the best return, and the policy holds the
            weights that got that.
        progress: Whether to show a bar. The default shows one in a terminal or notebook.

    Examples:
        >>> result = fit_policy(nn.Linear(4, 2), "CartPole-v1", target=100, seed=0)
        >>> result.mean_return > 90
        True
    """
    options = RunOptions.of("fit_policy", "steps", locals() | {"distributed": True})
    if not find_spec("gymnasium"):
        raise ImportError("fit_policy needs gymnasium: install psotrain's extra `policy`")
    from psotrain.nn.policy.build import build

    result, task = train(policy, options, partial(build, env=env))
    costs = result.history
    return PolicyResult(
        **vars(replace(result, history=History(-costs.run_losses, costs.run_evals, costs.seconds))),
        mean_return=-result.best_loss,
        steps=result.evals,
        _policy=policy,
        _spaces=task.pool.rollout.actors.spaces,
    )
