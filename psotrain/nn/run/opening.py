"""Opens a run: its ranks, checkpoint, budget and seed, with the model on its device."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from psotrain.nn.model.call_count import CallBudget, CallCount
from psotrain.nn.model.network import Network
from psotrain.nn.model.plainness import visiting, widened
from psotrain.nn.model.settling import untouched
from psotrain.nn.run.identity import described, follow_leader, rewind
from psotrain.nn.run.options import RunOptions
from psotrain.running.checkpoint import Checkpoint
from psotrain.running.team import Team
from psotrain.support import checks
from psotrain.support.stored import State
from psotrain.swarm.accounting.budget import Budget, SpentError


@dataclass
class Run:
    """What a task is built from.

    Attributes:
        options: The caller's, with what they left open taken from any checkpoint.
        given: The weights that the model came with. It now holds those that the run began with,
            which are others if it is being resumed.
        narrow: The dtype that a model of half precision goes back to.
        undo: Closes what a task has opened, and puts the model back as it came.
    """

    options: RunOptions
    team: Team
    file: Checkpoint
    budget: Budget
    seed: int
    network: Network
    given: Tensor
    narrow: torch.dtype | None
    undo: ExitStack
    _is_trained: bool = False

    def expect(self, describe: Callable[[], State]) -> None:
        """Refuse to go on if this is another run than the checkpoint's, or the other ranks'."""
        self.team.agree(lambda: describe() | self.budget.limits | {"target": self.options.target})
        self.file.expect(describe, is_strict=False)

    def close(self) -> None:
        """Undo all that training did to the model, but for setting up its modules."""
        self._is_trained = True
        self.undo.close()


@contextmanager
def open_run(model: nn.Module, options: RunOptions) -> Iterator[Run]:
    """Unless the run is closed, the model is afterwards as it came."""
    team = Team(options.distributed)
    with widened(model) as narrow, torch.no_grad(), ExitStack() as stack:
        home = Network(model)
        file = Checkpoint(options.checkpoint, options.function, team, home.layout.shapes)
        seed = team.from_leader(lambda: checks.seed(file.recall("seed", options.seed)))
        device = file.recall_device(options.device, home.device)
        network = stack.enter_context(visiting(model, device))
        budget = _budget(options, file, network.calls)
        follow_leader(network, team)
        options, undo = _recalled(options, file), stack.enter_context(ExitStack())
        run = Run(options, team, file, budget, seed, network, network.read(), narrow, undo)
        undo.enter_context(untouched(network, unless=lambda: run._is_trained))
        run.expect(lambda: described(network) | {"seed": seed})
        rewind(network, file)
        try:
            yield run
        except SpentError:
            raise ValueError(
                f"max_calls={network.calls.limit} is too few: the first trials and the last checks "
                "need more"
            ) from None


def _budget(options: RunOptions, file: Checkpoint, calls: CallCount) -> Budget:
    """Return the caller's, or the file's if the caller set no limit. Its calls go on counting."""
    limits = options.max_units, options.max_seconds, options.max_calls
    if limits == (None, None, None):
        limits = tuple(map(file.limits.get, ("max_evals", "max_seconds", "max_calls")))  # type: ignore[assignment]
    evals, seconds, file.limits["max_calls"] = limits
    calls.limit, calls.made = limits[2] or math.inf, (file.state or {}).get("calls", 0)
    return CallBudget(evals, seconds, calls) if limits[2] else Budget(evals, seconds)


def _recalled(options: RunOptions, file: Checkpoint) -> RunOptions:
    target = checks.target(file.recall("target", options.target))
    validation: Any = file.recall("validation share", options.validation)
    if validation is None and options.patience not in (None, math.inf):
        warnings.warn("patience is ignored, since there is no validation", stacklevel=6)
    if (patience := file.recall("patience", options.patience)) not in (None, math.inf):
        patience = checks.count("patience", patience)
    share = float(validation) if isinstance(validation, numbers.Real) else None
    file.limits |= {"target": target, "patience": patience, "validation share": share}
    particles = file.recall("particles", options.particles)
    return replace(
        options, target=target, validation=validation, patience=patience, particles=particles
    )
