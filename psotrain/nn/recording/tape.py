"""Records a forward pass as the calls of torch's functions in it, so that a part can be run again.

It is a torch function mode, so it does not matter how the module is written. A replay runs no
Python of the model's, and so needs neither its hidden state nor its `autograd.Function`s.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from psotrain.nn.kernels.modes import Unrolling, call_quickly, without_statistics
from psotrain.support.nested import Output, filled, map_tensors, tensors_in
from psotrain.support.seeding import generator_states, set_generator_states

EXITS = frozenset(
    "numpy item tolist equal allclose is_nonzero data_ptr __array__ __dlpack__ __bool__ __int__ "
    "__float__ __complex__ __index__ __contains__".split()
)
"""These take values out of torch, where a tape cannot follow them."""
_IN_PLACE = frozenset(
    f"__{name}__"
    for name in "set setitem iadd isub imul idiv itruediv ifloordiv imod ipow iand ior ixor".split()
)


class Node(NamedTuple):
    """One call. It `reads` and `writes` tensors by their slots. With no function, it is an exit."""

    function: Callable | None
    arguments: tuple[tuple, dict[str, Any]]
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    overwrites: int | None = None
    """The argument, among its tensors, that it changes in place."""
    draws: list[Tensor] | None = None
    """The generators' states before it, if it draws random numbers."""

    @property
    def name(self) -> str:
        name = getattr(self.function, "__name__", "").strip("_")
        return self.function.__self__.__name__ if name == "get" else name  # type: ignore[union-attr]


@dataclass(frozen=True)
class Route:
    """The nodes that lead to some slots, each with the slots that are not needed after it."""

    steps: tuple[tuple[int, tuple[int, ...]], ...]
    ends: tuple[int, ...]


class Tape(Unrolling):
    """Records `run`. The tensors that are `given` take the first slots.

    Attributes:
        values: The tensor in each slot, as it was made. One changed in place gets a new slot.
        foreign: The slots of the tensors that came from elsewhere, such as buffers.
        has_transforms: Whether an exact one has met `torch.func`, and recorded no further.
    """

    def __init__(
        self, run: Callable[[], Output], given: Sequence[Tensor], is_exact: bool = False,
        draws_on: torch.device | None = None,
    ) -> None:  # fmt: skip
        """`draws_on` is the device of a model that may draw random numbers."""
        super().__init__(is_exact)
        self.values, self.nodes, self.foreign = list[Tensor](), list[Node](), list[int]()
        self.device, self._slots, self._made = draws_on, dict[int, int](), list[Tensor]()
        self._sharing, self._stale = defaultdict[int, list[int]](list), dict[int, int]()
        self._listed, self._changed, self.has_transforms = 0, set[int](), False
        for x in given:
            self._add(x)
        with self:
            self.output: Output = run()
        self.outputs = tuple(map(self._slot, tensors_in(self.output)))
        for x in {self._made[slot] for slot in self._changed}:  # A buffer may be put back.
            self._keep(x)

    def call(self, function: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
        name = getattr(function, "__name__", "")
        given = tensors_in([args, kwargs] if kwargs else args)
        if self.is_exact and (self.has_transforms or any(map(is_transformed, given))):
            self.has_transforms = True
            return function(*args, **kwargs)
        reads, place = tuple(map(self._slot, given)), _overwritten(name, given, kwargs)
        aliases = () if place is None else self._keep(given[place])
        before = generator_states(self.device) if self.device else None
        result = super().call(function, args, kwargs)
        made = tensors_in(result) if place is None else [given[place]]
        if name in EXITS:
            self.nodes.append(Node(None, ((), {}), reads, ()))
        elif made:
            if (
                before
                and self.device
                and all(map(torch.equal, before, generator_states(self.device)))
            ):
                before = None
            if (quiet := without_statistics(function, args, kwargs)) is not args:
                args, reads = quiet, tuple(map(self._slot, tensors_in([quiet, kwargs])))
            writes = tuple(map(self._add, made))
            self.nodes.append(Node(function, _own((args, kwargs)), reads, writes, place, before))
            if place is not None:
                self._stale |= dict.fromkeys(aliases, writes[0])
                self._changed.add(writes[0])
        return result

    def arguments(self, node: Node) -> tuple[tuple, dict[str, Any]]:
        return filled(node.arguments, (self.values[slot] for slot in node.reads))

    def reached(
        self, starts: Iterable[int], stops: Container[int] = (), held: Container[int] = ()
    ) -> list[int]:
        """Return the nodes that depend on some slots, short of those after `stops` or `held`."""
        waiting = sorted({index for slot in starts for index in self._readers[slot]})
        found = list[int]()
        while waiting:
            if (index := heapq.heappop(waiting)) in found[-1:]:
                continue
            found.append(index)
            for slot in () if index in stops else self.nodes[index].writes:
                for reader in () if slot in held else self._readers[slot]:
                    heapq.heappush(waiting, reader)
        return found

    def route(self, nodes: Sequence[int], ends: Sequence[int]) -> Route | None:
        """Return the route through those of the nodes that the ends need, unless one is an exit."""
        if any(self.nodes[index].function is None for index in nodes):
            return None
        needed, steps = set(ends), []
        for index in reversed(nodes):
            if not needed.isdisjoint((node := self.nodes[index]).writes):
                steps.append((index, tuple(set(node.reads) - needed)))
                needed.update(node.reads)
        return Route(tuple(reversed(steps)), tuple(ends))

    def replay(
        self, route: Route, moved: Mapping[int, Tensor], added: Mapping[int, Tensor] | None = None
    ) -> list[Tensor]:
        """Return the route's ends, with `moved` in some slots and noise `added` to others."""
        values, added, now = self.values, added or {}, dict(moved)
        for index, spent in route.steps:
            node = self.nodes[index]
            given = [now.get(slot, values[slot]) for slot in node.reads]
            for slot, x in zip(node.writes, self.again(node, given), strict=True):
                now[slot] = x + added[slot] if slot in added else x
            for slot in spent:
                now.pop(slot, None)
        return [now.get(slot, values[slot]) for slot in route.ends]

    def again(self, node: Node, given: list[Tensor], call: Callable = call_quickly) -> list[Tensor]:
        """Return a node's results for other arguments, which it leaves as they are."""
        if (place := node.overwrites) is not None:
            # Under vmap the copy must have an axis of probes, if what is written into it has.
            zeros = (x.new_zeros((), dtype=given[place].dtype) for x in given)
            given[place] = given[place] + reduce(torch.add, zeros)
        if node.draws and self.device:
            set_generator_states(self.device, node.draws)
        args, kwargs = filled(node.arguments, given)
        result = call(node.function, args, kwargs)
        return tensors_in(result) if place is None else [given[place]]

    @cached_property
    def _readers(self) -> dict[int, list[int]]:
        readers = defaultdict[int, list[int]](list)
        for index, node in enumerate(self.nodes):
            for slot in node.reads:
                readers[slot].append(index)
        return readers

    def _add(self, x: Tensor) -> int:
        self._slots[id(x)] = len(self.values)
        self.values.append(x)
        self._made.append(x)  # So that no other tensor takes its id.
        return len(self.values) - 1

    def _slot(self, x: Tensor) -> int:
        if (slot := self._slots.get(id(x))) is None:
            self.foreign.append(slot := self._add(x))
        elif slot in self._stale:  # It was changed through a view, which no replay would repeat.
            self.nodes.append(Node(None, ((), {}), (slot, self._stale[slot]), (self._add(x),)))
            slot = len(self.values) - 1
        return slot

    def _keep(self, x: Tensor) -> list[int]:
        """Copy the values that lie in the same memory as `x`, and return their slots."""
        for slot in range(self._listed, len(self._made)):
            self._sharing[_memory(self._made[slot])].append(slot)
        self._listed, slots = len(self._made), self._sharing[_memory(x)]
        for slot in slots:
            if self.values[slot] is self._made[slot] and not isinstance(
                self._made[slot], nn.Parameter
            ):
                self.values[slot] = self._made[slot].clone()
        return slots


def is_transformed(x: Tensor) -> bool:
    return torch.func.debug_unwrap(x, recurse=False) is not x


def _own(arguments: tuple) -> Any:
    """The caller's list may grow after the call, as a DenseNet's features do."""
    return map_tensors(lambda x: x, arguments)


def _overwritten(name: str, given: list[Tensor], kwargs: dict[str, Any]) -> int | None:
    if torch.is_tensor(kwargs.get("out")):
        return max(place for place, x in enumerate(given) if x is kwargs["out"])
    is_in_place = name in _IN_PLACE or kwargs.get("inplace") or (name[-1:] == "_" != name[-2:-1])
    return 0 if given and is_in_place else None


def _memory(x: Tensor) -> int:
    return (x.untyped_storage().data_ptr() if x.layout == torch.strided else 0) or id(x)
