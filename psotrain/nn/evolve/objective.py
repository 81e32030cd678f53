"""Calls the user's objective: on the model as it is, or on a whole population at once."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from psotrain.fusing.step import CapturedStep
from psotrain.nn.evolve.population import Factors, Population, UnbatchedError
from psotrain.nn.evolve.starts import Starts
from psotrain.nn.model.calls import as_numbers
from psotrain.nn.model.failures import LossScale
from psotrain.nn.model.memory import Snapshot
from psotrain.nn.model.network import Network, Weights
from psotrain.nn.scoring.outputs import flattened
from psotrain.support.nested import map_tensors, tensors_in
from psotrain.support.seeding import seeded_everywhere

ObjectiveCall = tuple
"""One set of weights, the numbers of its rows, a seed, and perhaps False to keep the residuals."""


@dataclass
class SequentialCalls:
    """One call for one set of weights. It is what a worker gets.

    Attributes:
        row_size: How many residuals the objective has given for a row, if it `has_residuals`.
        latest: The costs that it last returned, as they were.
    """

    function: Callable
    network: Network
    starts: Starts | None
    has_residuals: bool = False
    row_size: int = 1
    scale: LossScale = field(default_factory=LossScale)
    latest: Any = None

    def __call__(
        self, call: ObjectiveCall, watcher: AbstractContextManager | None = None
    ) -> Tensor:
        """Return a cost for each row, or one for them all."""
        weights, rows, seed, *reduces = call
        given = () if self.starts is None else (self.starts.take(rows),)
        self.network.write(weights)
        with self.afresh(seed), watcher or nullcontext():
            found = self.function(self.network.model, *given)
        return self.costs(found, len(rows) if given else None, *reduces)

    @contextmanager
    def afresh(self, seed: int) -> Iterator[None]:
        """Nothing that one call leaves in the model reaches the next."""
        snapshot = Snapshot(self.network.model)
        try:
            with torch.no_grad(), seeded_everywhere(self.network.device, seed):
                yield
        finally:
            snapshot.restore()

    def costs(self, found: Any, rows: int | None, reduces: bool = True) -> Tensor:
        like = next(iter(self.network.parameters.values()))
        if self.has_residuals:
            residuals = _by_rows(found, rows, like)
            self.row_size = max(residuals.numel() // (rows or 1), 1)
            return residuals.square().mean(dim=1) if reduces else residuals
        if isinstance(found, tuple):
            raise TypeError("the objective must return its costs alone, and not a tuple")
        is_list = isinstance(found, list) and len(tensors_in(found)) == len(found) > 0
        self.latest = torch.stack(found) if is_list else found
        costs = as_numbers(self.latest, like, "the objective", self.scale)
        if rows is None and costs.numel() > 1 and (costs < 0).any():
            raise ValueError(
                f"the objective returns {costs.numel()} numbers, some below zero. For misses that "
                "should be zero, pass residuals=True. For costs, return their mean"
            )
        if costs.numel() == 1 or (rows is None and costs.numel()):
            return costs.mean().reshape(1)
        if costs.numel() != rows or len(costs) != rows:
            raise ValueError(
                f"the objective must return a cost for each of its {rows} rows, or one number, not "
                f"shape {list(costs.shape)}"
            )
        return costs.flatten()


class BatchedCalls:
    """One call in which each row has its own weights. It is traced only for the compiler."""

    def __init__(
        self, sequential: SequentialCalls, starts: Starts, compiles: bool, has_callback: bool
    ) -> None:
        self.sequential, self.starts = sequential, starts
        self.capture = (
            CapturedStep("The objective", compiles, save=None, is_users=True) if compiles else None
        )
        if self.capture and has_callback:
            self.capture.give_up("a callback may change it in any generation")
        elif self.capture and not starts.are_tensors:
            self.capture.give_up("its rows are not tensors")

    @property
    def note(self) -> str:
        return self.capture.note if self.capture else ""

    def __call__(
        self, weights: Weights, factors: Mapping[str, Factors], rows: Tensor, seed: int,
        records: bool = True, reduces: bool = True,
    ) -> Tensor:  # fmt: skip
        arguments = weights, factors, self.starts.take(rows), len(rows), reduces
        with self.sequential.afresh(seed):
            if self.capture is None or not records:
                return self._call(*arguments)
            return self.capture(lambda: self._call(*arguments), tensors_in(arguments))

    def _call(
        self, weights: Weights, factors: Mapping[str, Factors], given: Any, rows: int, reduces: bool
    ) -> Tensor:
        network = self.sequential.network
        with Population(network, rows, weights, factors) as population:
            found = self.sequential.function(network.model, given)
        costs = self.sequential.costs(found, rows, reduces)
        if len(costs) != rows or id(found) in population.known:
            raise UnbatchedError("it gives one number")
        return costs


def _by_rows(found: Any, rows: int | None, like: Tensor) -> Tensor:
    """Return residuals of any shape and nesting as `[rows, each]`, or else as `[1, all]`."""
    parts = tensors_in(map_tensors(lambda x: torch.tensor(x.copy()), found, np.ndarray))
    parts = parts or [as_numbers(found, like, "the objective")]
    has_rows = all(x.shape[:1] == (rows,) for x in parts)
    return flattened(parts, rows if rows and has_rows else 1, like)
