"""The tracer: runs any module, and finds the operations that its weights take part in."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property, partial

from torch import Tensor

from psotrain.nn.data.batch import Batch
from psotrain.nn.model.network import Network
from psotrain.nn.operations.base import Operation
from psotrain.nn.operations.entries import Lookup
from psotrain.nn.operations.recognising import LAYERS
from psotrain.nn.recording.tape import Node, Tape
from psotrain.support.nested import tensors_in

_NONE, _DATA = frozenset[str](), frozenset({""})
"""The second stands among the names of weights for whatever depends on the rows."""


@dataclass(frozen=True, eq=False)
class LayerCall:
    """An operation of one forward pass, its node on the tape, and its result `z` in its slot."""

    operation: Operation
    node: int
    slot: int
    z: Tensor
    weights: frozenset[str]
    """The trainable parameters that the operation's weight is, or is made from."""
    biases: frozenset[str]
    key: tuple
    """The same for all calls of one layer, in any pass."""


class Watch(Tape):
    """Makes one forward pass, and records it. If `is_exact`, torch's own kernels make it.

    Attributes:
        calls: The operations, in order.
        strays: The parameters that reach the output in any other way, short of through an index.
        used: All parameters that met the rows.
    """

    def __init__(
        self, network: Network, batch: Batch, is_exact: bool = False, is_random: bool = False
    ) -> None:
        given, run = [*network.parameters.values(), *batch.inputs], network.run
        super().__init__(
            partial(run, batch.inputs), given, is_exact, network.device if is_random else None
        )
        self.network, self.batch = network, batch
        self.slot_of = {name: slot for slot, name in enumerate(network.parameters)}
        self.calls, self.strays, self.used = list[LayerCall](), set[str](), set[str]()
        self._origins = [frozenset({name}) for name in network.parameters]
        self._origins += [_DATA] * len(batch.inputs) + [_NONE] * (len(self.values) - len(given))
        for index, node in enumerate(self.nodes):
            self._follow(index, node)
        self.strays.update(*(self._origins[slot] for slot in self.outputs))
        self.used, self.strays = (self.used | self.strays) - _DATA, self.strays - _DATA

    @property
    def activation_bytes(self) -> list[int]:
        """The size of each tensor that was computed from the rows."""
        made = {
            id(x): x.numel() * x.itemsize
            for node in self.nodes
            for slot in node.writes
            if node.overwrites is None and self.has_data(slot)
            if not (x := self.values[slot])._is_view()
        }
        return list(made.values())

    @cached_property
    def statistics(self) -> set[int]:
        """The slots that sum the batch up, such as its largest value. Probes leave them alone."""
        rows, slots = len(self.batch), range(len(self.values))
        return {slot for slot in slots if self.has_data(slot) and self.values[slot].numel() < rows}

    @cached_property
    def places(self) -> dict[tuple, int]:
        """Each call's index, by its function and how often that has been called by then."""
        counts, calls = Counter[object](), {call.node: i for i, call in enumerate(self.calls)}
        places = {}
        for index, node in enumerate(self.nodes):
            counts[node.function] += 1
            if index in calls:
                places[node.function, counts[node.function]] = calls[index]
        return places

    def has_data(self, slot: int) -> bool:
        return "" in self._origins[slot]

    def returns(self, call: LayerCall) -> bool:
        """Whether the call's result is in the model's output, as it was made."""
        return any(
            x.is_contiguous() and (x.data_ptr(), x.numel()) == (call.z.data_ptr(), call.z.numel())
            for x in tensors_in(self.output)
        )

    def slot(self, node: Node, x: Tensor) -> int:
        """Return the slot of one of a node's arguments."""
        return next(slot for slot in node.reads if self.values[slot] is x)

    def _follow(self, index: int, node: Node) -> None:
        origin = _NONE.union(*map(self._origins.__getitem__, node.reads))
        if node.function in LAYERS and (call := self._call(index, node, origin)):
            self.calls.append(call)
            if call.weights:
                own = call.operation.weight, call.operation.bias if call.biases else None
                others = (x for x in node.reads if all(self.values[x] is not y for y in own))
                origin = _DATA.union(*map(self._origins.__getitem__, others))
                self.used |= call.weights | call.biases
        for slot in node.writes:
            x = self.values[slot]
            if "" in origin and not (x.is_floating_point() or x.is_complex()):
                self.used |= origin
                self._origins[slot] = _DATA
            else:
                self._origins[slot] = origin

    def _call(self, index: int, node: Node, origin: frozenset[str]) -> LayerCall | None:
        args, kwargs = self.arguments(node)
        if (operation := LAYERS[node.function](*args, **kwargs)) is None:
            return None
        weights, biases = (
            _NONE if x is None else self._origins[self.slot(node, x)]
            for x in (operation.weight, operation.bias)
        )
        weights, biases = (_NONE if "" in names else names for names in (weights, biases))
        if isinstance(operation, Lookup) and not (weights and "" in origin):
            return None
        slot, biases = node.writes[0], biases if weights else _NONE
        key = type(operation), weights, biases, operation.form if weights else index
        return LayerCall(operation, index, slot, self.values[slot], weights, biases, key)
