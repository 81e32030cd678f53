"""Cuts the work into tiles by bytes. Activations that leave the cache lose to a plain loop."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from psotrain.nn.data.batch import Batch
from psotrain.nn.model.network import Weights
from psotrain.support.nested import Output

_MB = 2**20
_STACK_TILE = 4 * _MB  # One layer's activations; about what two cores' caches hold.
_VMAP_TILE = 8 * _MB  # All layers' activations; larger, since a call costs more.
_MAX_HELD = 32 * _MB  # For one particle's activations, and for outputs that wait for a loss.
_ACCELERATOR_FACTOR = 32  # An accelerator needs large kernels, and has no such cache to fit.
_DEFAULT_PARTICLES, _MIN_ROWS = 32, 128
_MIN_TUNED_ROWS = 32  # With fewer, setting a convolution up takes longer than running it.


class Forward(Protocol):
    name: str

    def __call__(self, weights: Weights, inputs: tuple[Tensor, ...], count: int) -> Output:
        """Return the outputs of `count` particles, along a new leading axis."""


@dataclass(frozen=True)
class Tiled:
    """A forward pass, and what is needed to size its tiles."""

    forward: Forward
    row_bytes: int
    """The activations of one row for one particle."""
    held_bytes: int
    """The part of them that is kept until all rows are done."""
    rows_are_independent: bool

    def groups(self, weights: Weights, batch: Batch, count: int) -> Iterator[tuple[Weights, int]]:
        """Yield the weights of some particles at a time, with how many they are."""
        most, _ = self._shape(batch)
        if count <= most:
            yield weights, count
            return
        size = -(-count // -(-count // most))
        for first in range(0, count, size):
            group = {name: tensor[first : first + size] for name, tensor in weights.items()}
            yield group, min(size, count - first)

    def outputs(self, weights: Weights, batch: Batch, count: int) -> Iterator[tuple[Output, Batch]]:
        """Yield one group's outputs for some rows at a time, with those rows."""
        for tile in batch.tiles(self._shape(batch)[1]):
            yield self.forward(weights, tile.inputs, count), tile

    def _shape(self, batch: Batch) -> tuple[int, int]:
        """Return the most particles and the most rows in a tile."""
        factor = 1 if batch.target.is_cpu else _ACCELERATOR_FACTOR
        if self.forward.name == "stack":
            cells = factor * _STACK_TILE // self.row_bytes
            rows = min(len(batch), max(cells // _DEFAULT_PARTICLES, _MIN_ROWS))
        elif self.forward.name == "tuned" and self.rows_are_independent:
            least = min(_DEFAULT_PARTICLES * _MIN_TUNED_ROWS * self.row_bytes, _MAX_HELD)
            cells = factor * max(_VMAP_TILE, least) // self.row_bytes
            rows = min(len(batch), max(cells // _DEFAULT_PARTICLES, 1))
        else:
            cells = factor * _VMAP_TILE // self.row_bytes if self.forward.name != "loop" else 0
            most_rows = max(factor * _MAX_HELD // self.row_bytes, 1)
            rows = min(len(batch), most_rows) if self.rows_are_independent else len(batch)
        held = factor * _MAX_HELD // max(self.held_bytes * len(batch), 1)
        return max(min(cells // rows, held), 1), rows
