"""Tunes a gradient baseline, and trains with it."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch

from psotrain.nn.baselines.backprop import SCALINGS, Descent, Rule, without_gradient
from psotrain.nn.baselines.perturbed import Perturbed, perturbed_facts
from psotrain.nn.baselines.pso_bp import Hybrid
from psotrain.nn.baselines.quasi_newton import QuasiNewton
from psotrain.nn.baselines.scaled import with_swarms_start
from psotrain.nn.baselines.straight_through import StraightThrough
from psotrain.nn.baselines.tuning import tune
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.supervised.validation import Validation
from psotrain.running.loop import run
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.result import Result, Status

_WINDOWS, _NOISES = (0.25, 0.5, 1.0, 2.0, 4.0), (0.03, 0.1, 0.3, 1.0)
_MAX_STEPS_TO_CHOOSE = 3000


@dataclass(frozen=True)
class Aids:
    """Offers a baseline what the swarms get: their start, their coordinates, and the `rows` of an
    update of the guide's."""

    rows: int | None = None


class Checks(list[Status]):
    """A callback that keeps each status which has a new validation loss.

    The first status has that of the untrained model, which would lie at the wrong place on a curve.
    """

    _latest: float | None = None

    def __call__(self, status: Status) -> None:
        if self._latest not in (None, status.validation_loss):
            self.append(replace(status, swarm=None))
        self._latest = status.validation_loss


class Trained(NamedTuple):
    result: Result
    tuned: dict[str, Any]
    checks: Checks


def train_baseline(
    name: str, setup: TrainingSetup, max_evals: int | None, max_seconds: float | None,
    progress: bool | None, aids: Aids | None,
) -> Trained:  # fmt: skip
    """Leave the best weights in the model. Only the run that found them is charged and timed."""
    network, aids = setup.network, None if name == "bp" else aids
    with torch.no_grad():
        setup = with_swarms_start(setup) if aids else setup
    make: Any = partial(Perturbed, perturbed_facts(setup)) if name == "perturbed" else Descent
    make = QuasiNewton if name == "lbfgs" else make

    def descend(rule: Rule, evals: int | None) -> tuple[float, Rule, Result, Checks]:
        with network.preserved(), network.seeded(setup.seed):
            network.write(setup.start)
            validation, checks = Validation(setup, math.inf), Checks()
            kind = Hybrid if name == "pso-bp" else make
            runner = kind(setup, rule, Budget(evals, max_seconds), validation)
            result = runner.result(run(runner, checks, progress))
        result = setup.describe(result, validation.best_of(runner.candidates()))
        return setup.validation_loss(result.best_x), rule, result, checks

    with torch.no_grad():
        rules = _finalists(name, setup, max_evals or math.inf, make, aids)
        # On small batches a whole run has so many steps that the finalists get shorter ones.
        short = math.ceil(2 * _MAX_STEPS_TO_CHOOSE * min(rule.share for rule in rules))
        evals = min(max_evals, short) if max_evals and any(r.rows for r in rules) else max_evals
        best = partial(min, key=lambda outcome: outcome[0])
        first = best(descend(rule, evals) for rule in rules)
        # A short pilot favours a rate that can be too high in the long run.
        gentler = replace(first[1], learning_rate=first[1].learning_rate / 3)
        winner = first if name == "lbfgs" else best([first, descend(gentler, evals)])
        _, rule, result, checks = winner if evals == max_evals else descend(winner[1], max_evals)
        setup.install(result.best_x)
    tuned = {
        "learning_rate": float(f"{rule.learning_rate:.3g}"),
        "momentum": rule.momentum,
        "window": rule.window,
        "noise": rule.noise,
        "inputs": aids and rule.scaling,
        "batch_size": rule.rows,
    }
    return Trained(result, {key: x for key, x in tuned.items() if x is not None}, checks)


def unreached(name: str, setup: TrainingSetup) -> list[str]:
    """Return the names of the parameters that this baseline's gradient does not reach."""
    with StraightThrough(1.0) if name == "ste" else nullcontext():
        return without_gradient(setup, of_loss=name != "perturbed")


def _finalists(
    name: str, setup: TrainingSetup, max_evals: float, make: Any, aids: Aids | None
) -> list[Rule]:
    """Return the best of the pilots: with no aids, and then for each size of batch. A pilot sees
    neither overfitting nor what a batch costs, so whole runs decide between those."""
    if name == "lbfgs":  # Its line search leaves nothing to tune but the coordinates.
        return [Rule(name, 1.0, 0.0, scaling=scaling) for scaling in SCALINGS[: 2 if aids else 1]]
    pilots = partial(tune, setup, "bp" if name in ("bp", "pso-bp") else "adam", max_evals)
    plain, loss = pilots(_variants(name, setup), make)
    if aids is None:
        return [plain]
    own = {"window": plain.window, "noise": plain.noise}
    scaled, lower = pilots([own | {"scaling": scaling} for scaling in SCALINGS[1:]], make)
    rules, whole = [plain, scaled] if lower < loss else [plain], setup.source.batch_rows
    if aids.rows and aids.rows < whole and name not in ("pso-bp", "perturbed"):
        small = own | {"rows": aids.rows, "share": aids.rows / whole}
        rules += [pilots([small | {"scaling": rule.scaling}], make)[0] for rule in rules]
    return rules


def _variants(name: str, setup: TrainingSetup) -> list[dict[str, float]]:
    """Return the settings, beside the rate, that tuning chooses from."""
    if name != "ste":
        return [{"noise": noise} for noise in _NOISES] if name == "perturbed" else [{}]
    with StraightThrough(1.0) as steps:
        without_gradient(setup)
    return [{"window": window} for window in (_WINDOWS if steps.has_met_a_sign else [1.0])]
