"""The arguments that `fit`, `evolve` and `fit_policy` have in common."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import torch

from psotrain.running.loop import Callback
from psotrain.running.workers import Workers
from psotrain.support import checks
from psotrain.swarm.rules.algorithm import Algorithm


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """As the caller gave them. One that a function does not take keeps its default.

    Attributes:
        function: The one that was called.
        unit: What its budget counts: "evals", "rollouts" or "steps". `max_units` is the limit.
    """

    function: str
    unit: str
    max_units: int | None = None
    max_seconds: float | None = None
    max_calls: int | None = None
    algorithm: str | Algorithm = "auto"
    particles: int | None = None
    target: float | None = None
    validation: object = None
    patience: float | None = None
    workers: Workers | None = None
    seed: int | None = None
    device: str | torch.device | None = None
    checkpoint: str | os.PathLike[str] | None = None
    callback: Callback | None = None
    progress: bool | None = None
    distributed: bool = False
    compile: bool = False

    @classmethod
    def of(cls, function: str, unit: str, arguments: Mapping[str, Any]) -> Self:
        shared = {x.name: arguments[x.name] for x in fields(cls) if x.name in arguments}
        if (limit := arguments[f"max_{unit}"]) is not None:
            limit = checks.count(f"max_{unit}", limit)
        return cls(function=function, unit=unit, max_units=limit, **shared)

    def __post_init__(self) -> None:
        if self.max_calls is not None:
            checks.count("max_calls", self.max_calls)
        checks.flag("compile", self.compile)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {self.callback!r}")
