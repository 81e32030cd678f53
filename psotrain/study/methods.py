"""Every way to train a model, by name: the swarms and the gradient baselines."""

import math
from collections.abc import Iterable
from typing import Any

from torch import nn

from psotrain.algorithms.registry import distinct, list_algorithms, resolve
from psotrain.nn.baselines.backprop import EVALS_PER_STEP
from psotrain.nn.baselines.training import Aids, Checks, Trained, train_baseline
from psotrain.nn.fit import fit
from psotrain.nn.model.losses import LossFn
from psotrain.nn.model.network import Network
from psotrain.nn.planning.names import ENSEMBLE, split_name
from psotrain.nn.planning.options import DEFAULT_BOX
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.support import checks
from psotrain.swarm.rules.algorithm import Algorithm

BASELINES = ("bp", "adam", "adam+readout", "lbfgs", "pso-bp", "ste", "perturbed")
_WHOLE = ("auto", ENSEMBLE)
"""The gradient-free methods that are no swarm's."""
_HELPERS: dict[str, dict[str, Any]] = {
    "": {},
    "+readout": {"readout": "solve"},
    "+guide": {"guide": True},
    "+backprop": {"guide": "backprop"},
    "+box": {"bounds": DEFAULT_BOX},
}
"""The arguments of `fit` that each suffix stands for."""


class Method:
    """An algorithm, alone or with a helper's suffix; "auto"; "ensemble"; or a baseline.

    Args:
        readout: That of `fit`, for an algorithm without a suffix.
    """

    def __init__(self, given: str | Algorithm, readout: str = "search") -> None:
        self.rule, self.helper = None if isinstance(given, str) else resolve(given), ""
        if isinstance(given, str):
            given = given if ":" in given else given.lower()
            base, self.helper = split_name(given)
            if ":" not in given:
                swarms = [name + suffix for suffix in _HELPERS for name in list_algorithms()]
                checks.one_of("method", given, [*swarms, *BASELINES, *_WHOLE])
            self.name = given
            self.rule = None if given in (*BASELINES, *_WHOLE) else resolve(base)
        if self.rule is not None:
            self.name = self.rule.label + self.helper
        plain = self.rule is not None and not self.helper
        self.options = {"readout": readout} if plain else _HELPERS[self.helper]

    @property
    def is_guided(self) -> bool:
        """Whether it may use the guide."""
        return "guide" in self.options or self.name == "auto"

    @property
    def readout(self) -> str:
        return "solve" if self.helper == "+readout" else "search"

    @property
    def uses_gradient(self) -> bool:
        return self.rule is None and self.name in BASELINES

    @property
    def is_reconstructed(self) -> bool:
        return self.name == "pso-bp" if self.rule is None else self.rule.grade == "C"

    def check_budget(self, max_evals: int | None) -> int | None:
        least = EVALS_PER_STEP if self.uses_gradient else 1
        return max_evals and checks.count(f"max_evals for {self.name}", max_evals, least)

    def train(
        self,
        model: nn.Module,
        data: object,
        loss_fn: LossFn,
        max_evals: int | None,
        seed: int,
        progress: bool | None,
        max_seconds: float | None = None,
        batch_size: int | None = None,
        validation: object = None,
        particles: int | None = None,
        aids: Aids | None = None,
    ) -> Trained:
        """Train the model in place, for the whole budget."""
        if self.uses_gradient:
            setup = TrainingSetup(Network(model), data, loss_fn, seed, batch_size, validation)
            setup = setup.arranged(self.readout == "solve")
            return train_baseline(self.name, setup, max_evals, max_seconds, progress, aids)
        seen = Checks()
        result = fit(
            model, data, loss_fn, algorithm=self.rule or self.name, **self.options, seed=seed,
            max_evals=max_evals, max_seconds=max_seconds, batch_size=batch_size,
            validation=validation, patience=math.inf, particles=particles, progress=progress,
            callback=None if validation is None else seen,
        )  # fmt: skip
        return Trained(result, {}, seen)


def distinct_methods(given: Iterable[str | Algorithm], readout: str = "search") -> list[Method]:
    """A repeat is left out, and no two may share a name."""
    methods = [Method(each, readout) for each in given]
    distinct(method.rule for method in methods if method.rule)
    return list({method.name: method for method in methods}.values())
