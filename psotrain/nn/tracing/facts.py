"""What a trace finds. The planner decides from these alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from psotrain.nn.model.formulas import RowLosses
from psotrain.nn.operations.base import Arrangement
from psotrain.nn.tracing.passes.rows import RowAxis

SQUARED_ERROR = "the squared error"
"""The name of the surrogate for targets that are numbers."""


@dataclass(frozen=True)
class LayerFacts:
    """Some weights that can be probed together.

    Attributes:
        kind: "dense", "table" or "norm" for a layer, whose rows each get their own
            noise; "weights" for all the rest.
        names: A layer's weight, and then its bias.
        outputs: The numbers that the layer gives for one row.
        calls: How often a pass calls it.
        work: Those that it and all later layers give.
        key: That of the layer's calls.
        arrangement: Views the parameter as a matrix of outputs by inputs.
        is_direct: Whether it takes the parameter itself, and not, say, its signs.
        is_plain: Whether it is a linear layer that is called once, on one vector for each row.
        is_output: Whether its result is what the model returns, which may then be any numbers.
        is_data: Whether its input is the model's.
        role: "head" for the last layer, and "relayed" for a layer that acts through it alone.
        leads_to: Where its outputs go next: to other "layers" alone, to the model's "output", or
            to an "exit" from torch.
    """

    kind: str
    names: tuple[str, ...]
    outputs: int
    work: int
    calls: int = 1
    key: tuple = ()
    axis: RowAxis = RowAxis(0)  # noqa: RUF009
    arrangement: Arrangement = Arrangement()  # noqa: RUF009
    is_direct: bool = True
    is_plain: bool = False
    is_output: bool = False
    is_data: bool = False
    role: str = ""
    leads_to: str = "exit"


@dataclass(frozen=True, kw_only=True)
class Facts:
    """A model, its loss and its data.

    Attributes:
        sizes: The numbers in each trainable parameter.
        batch_size: That which the user or the data came with, or None for all the rows.
        outputs: The numbers that the model gives for a row, or none if they cannot be mixed, as
            labels and a loss of its own cannot.
        is_noisy: Whether they have noise that no seed reaches, such as a device's.
        has_statistics: Whether a pass changes the model's buffers.
        can_batch: Whether the rows may be cut into minibatches.
        can_draw: Whether batches of any size can be drawn, as from rows in memory.
        linear_inputs: The inputs of each plain linear layer that is called once, by its weight.
        readout: The parameters of a last linear layer that least squares can solve.
        has_steps: Whether the last linear layer's inputs are a staircase in the weights.
        symmetric: The parameters that start at zero or with equal rows.
        layers: Between them they hold every trainable parameter, unless there is an `obstacle`
            to probing.
        output_axes: Where the rows lie in each tensor of the model's output.
        loss: How `own_rows` gets a value for each row. "traced": by vmap. "rows": the loss returns
            them. "mean": by a call for each row. "tied": by moving one row at a time. Nothing if
            there is no way.
        is_differentiable: Whether autograd gives the loss's gradient. Only backprop tries that.
        is_ordered: Whether the loss depends on the order of the rows.
        is_sum: Whether it grows with their number.
        seconds: Those of one call of a loss that vmap cannot trace, and those for each row.
        allowed_seconds: Those of all workers together, if time limits the run.
        closing_seconds: Those that the model takes after a run that time limits.
        surrogate: The name of a smooth loss that suits the targets, and its rows.
    """

    sizes: Mapping[str, int]
    rows: float
    batch_size: int | None = None
    outputs: int = 0
    has_labels: bool = False
    is_noisy: bool = False
    has_statistics: bool = False
    can_batch: bool = False
    can_draw: bool = True
    is_random: bool = False
    is_mse: bool = False
    evaluator: str = "stack"
    linear_inputs: Mapping[str, int] = field(default_factory=dict)
    readout: tuple[str, ...] = ()
    has_steps: bool = False
    symmetric: tuple[str, ...] = ()
    obstacle: str = ""
    layers: tuple[LayerFacts, ...] = ()
    output_axes: tuple[int, ...] = ()
    loss: str = "traced"
    own_rows: RowLosses | None = None
    is_traceable: bool = True
    is_differentiable: bool = False
    is_ordered: bool = False
    is_sum: bool = False
    has_penalty: bool = False
    seconds: tuple[float, float] = (0.0, 0.0)
    allowed_seconds: float = math.inf
    closing_seconds: float = 0.0
    is_piecewise_constant: bool = False
    surrogate: tuple[str, RowLosses] | None = None

    def count(self, names: tuple[str, ...] | None = None) -> int:
        """Return the weights in some parameters, or in all."""
        return sum(self.sizes[name] for name in (self.sizes if names is None else names))

    def numbers(self, layer: LayerFacts) -> int:
        """Return how many a layer needs probes for, if each is to have its own."""
        return layer.outputs if layer.is_plain else self.count(layer.names)
