"""What a trace finds. The planner decides from these alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from psotrain.nn.model.formulas import Rows
from psotrain.nn.tracing.rows import RowAxis


@dataclass(frozen=True)
class SiteFacts:
    """Some weights that can be probed together.

    Attributes:
        kind: "dense", "kernel" or "table" for a layer, whose rows each get their own noise;
            "weights" for all the rest.
        names: A layer's weight, and then its bias.
        outputs: The numbers that the layer gives for one row.
        work: Those that it and all later layers give.
        key: That of the layer's calls.
        is_turned: Whether the operation takes the parameter transposed.
        is_direct: Whether it takes the parameter itself, and not, say, its signs.
        is_data: Whether its input is the model's.
    """

    kind: str
    names: tuple[str, ...]
    outputs: int
    work: int
    key: tuple = ()
    axis: RowAxis = RowAxis(0)  # noqa: RUF009
    is_turned: bool = False
    is_direct: bool = True
    is_data: bool = False


@dataclass(frozen=True, kw_only=True)
class Facts:
    """A model, its loss and its data.

    Attributes:
        sizes: The numbers in each trainable parameter.
        batch_size: That which the user or the data came with, or None for all the rows.
        can_batch: Whether the rows may be cut into minibatches.
        can_draw: Whether batches of any size can be drawn, as from rows in memory.
        linear_inputs: The inputs of each plain linear layer that is called once, by its weight.
        readout: The parameters of a last linear layer that least squares can solve.
        has_steps: Whether that layer's inputs are a staircase in the weights.
        tied: The parameters that start at zero or with equal rows.
        sites: Between them they hold every trainable parameter, unless there is an `obstacle`
            to probing.
        output_axes: Where the rows lie in each tensor of the model's output.
        own_rows: The loss of each row, if the loss is their mean.
        stand_in: The name of a smooth loss that suits the targets, and its rows.
    """

    sizes: Mapping[str, int]
    rows: float
    batch_size: int | None = None
    can_batch: bool = False
    can_draw: bool = True
    is_random: bool = False
    is_mse: bool = False
    evaluator: str = "stack"
    linear_inputs: Mapping[str, int] = field(default_factory=dict)
    readout: tuple[str, ...] = ()
    has_steps: bool = False
    tied: tuple[str, ...] = ()
    obstacle: str = ""
    sites: tuple[SiteFacts, ...] = ()
    output_axes: tuple[int, ...] = ()
    own_rows: Rows | None = None
    is_staircase: bool = False
    stand_in: tuple[str, Rows] | None = None

    def count(self, names: tuple[str, ...] | None = None) -> int:
        """Return the weights in some parameters, or in all."""
        return sum(self.sizes[name] for name in (self.sizes if names is None else names))
