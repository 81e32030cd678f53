"""Passes credit back along a tape, a call at a time, without autograd.

A call that is linear passes it on exactly. Any other is probed, as a link.
"""

from collections.abc import Collection, Container, Iterator, Mapping
from contextlib import suppress

from torch import Tensor

from psotrain.nn.operations.recognising import operation_of
from psotrain.nn.recording.links import Link
from psotrain.nn.recording.tape import Node, Tape
from psotrain.support.nested import filled, tensors_in
from psotrain.swarm.random import Random


class Chain:
    """Steps are probed `width` spreads to either side.

    Attributes:
        known: What each link has shown of itself, by a description of the link.
    """

    def __init__(self, width: float) -> None:
        self.width, self.known = width, dict[str, dict | None]()

    def credit(
        self, tape: Tape, given: Mapping[int, Tensor], wanted: Collection[int], random: Random,
        whole: Container[int] = (), held: Container[int] = (),
    ) -> dict[int, Tensor]:  # fmt: skip
        """Return the credit of the slots that are `wanted`, from that which is `given`.

        Nothing is added to the credit that is `whole`, and none passes the slots that are `held`.
        """
        sweep = _Sweep(self, tape, given, wanted, random, whole, held)
        for index in reversed(range(len(tape.nodes))):
            sweep.through(index)
        return {slot: sweep.credits[slot] for slot in wanted if slot in sweep.credits}


class _Sweep:
    """One pass from the end of a tape to its start.

    Attributes:
        live: The slots that depend on a wanted one. `makers` has the node of each.
        own: The slots whose credit is in memory of its own, and can be added to in place.
    """

    def __init__(
        self, chain: Chain, tape: Tape, given: Mapping[int, Tensor], wanted: Collection[int],
        random: Random, whole: Container[int], held: Container[int],
    ) -> None:  # fmt: skip
        self.chain, self.tape, self.random = chain, tape, random
        self.whole, self.wanted, self.own = whole, wanted, set[int]()
        self.credits = {slot: x.to(tape.values[slot].dtype) for slot, x in given.items()}
        self.live, self.makers = set(wanted), dict[int, int]()
        for index, node in enumerate(tape.nodes):
            if node.function and not self.live.isdisjoint(node.reads):
                made = [slot for slot in node.writes if slot not in held]
                self.live.update(made)
                self.makers |= dict.fromkeys(made, index)

    def through(self, index: int) -> None:
        node, values = self.tape.nodes[index], self.tape.values
        ends = [slot for slot in node.writes if slot in self.credits and slot in self.makers]
        if not ends:
            return
        inputs, between = self._behind_indices(node)
        left = {x for x in node.reads if self._takes_credit(x) and x not in inputs}
        if left and not between and self._through_view(node, ends):
            left.clear()
        elif left and (operation := operation_of(node.function, *self.tape.arguments(node))):
            slots = {id(values[slot]): slot for slot in left}
            for operand, share in operation.shares(self.credits[ends[0]]):
                if (slot := slots.get(id(operand))) is not None:
                    self._add(slot, share())
                    left.discard(slot)
        for slot in sorted(left | inputs):
            for end in ends:
                self._probe(slot, [*sorted(between), index], end)
        for end in (end for end in ends if end not in self.wanted):
            del self.credits[end]

    def _takes_credit(self, slot: int) -> bool:
        is_float = self.tape.values[slot].is_floating_point()
        return slot in self.live and slot not in self.whole and is_float

    def _behind_indices(self, node: Node) -> tuple[set[int], set[int]]:
        """Masks and indices take no credit. Return the slots and the nodes that they come from."""
        inputs, between = set[int](), set[int]()
        waiting = list(self._indices(node))
        while waiting:
            if (index := self.makers[waiting.pop()]) not in between:
                between.add(index)
                inputs.update(filter(self._takes_credit, self.tape.nodes[index].reads))
                waiting += self._indices(self.tape.nodes[index])
        return inputs, between

    def _indices(self, node: Node) -> Iterator[int]:
        values = self.tape.values
        return (x for x in node.reads if x in self.makers and not values[x].is_floating_point())

    def _through_view(self, node: Node, ends: list[int]) -> bool:
        """The same view of the input's credit is where the result's belongs."""
        if node.name not in _VIEWS or len(node.reads) > 1 or node.overwrites is not None:
            return False
        (slot,), like = node.reads, self.tape.values[node.reads[0]]
        if slot not in self.own:
            before = self.credits.get(slot)
            self.credits[slot] = like.new_zeros(like.shape) if before is None else before.clone()
            self.own.add(slot)
        args, kwargs = filled(node.arguments, [self.credits[slot]])
        views = tensors_in(node.function(*args, **kwargs))  # type: ignore[misc]
        if not all(view._is_view() for view in views):  # Such as by a list of indices.
            return False
        for end in ends:
            views[node.writes.index(end)].add_(self.credits[end])
        return True

    def _add(self, slot: int, credit: Tensor) -> None:
        credit = credit.to(self.tape.values[slot].dtype)
        if slot in self.own:
            self.credits[slot].add_(credit)
        elif slot in self.credits:
            self.credits[slot] = self.credits[slot] + credit
            self.own.add(slot)
        else:
            self.credits[slot] = credit

    def _probe(self, slot: int, nodes: list[int], end: int) -> None:
        tape, known = self.tape, self.chain.known
        if (route := tape.route(nodes, [end])) is None or not tape.values[slot].numel():
            return
        link = Link(
            lambda x: tape.replay(route, {slot: x})[0], *(tape.values[x] for x in (slot, end))
        )
        key = repr([_described(tape, tape.nodes[index], slot, end) for index in nodes])
        # A call may refuse values that the model never gives it. It then passes nothing.
        with suppress(RuntimeError, ValueError, IndexError):
            if key not in known:
                known[key] = None
                known[key] = link.examined(self.random.fork(0))
            if found := known[key]:
                credit = self.credits[end]
                self._add(slot, link.passed_back(credit, self.random, self.chain.width, **found))


_VIEWS = frozenset(
    "getitem get select narrow unbind chunk split split_with_sizes tensor_split transpose t "
    "permute movedim swapaxes diagonal".split()
)


def _described(tape: Tape, node: Node, *marked: int) -> tuple:
    """Calls that are alike in all of this are examined once."""
    shapes = [(*tape.values[x].shape, x in marked) for x in (*node.reads, *node.writes)]
    args, kwargs = node.arguments
    return (
        node.name,
        shapes,
        [x for x in (*args, *kwargs.values()) if isinstance(x, int | tuple) and not tensors_in(x)],
    )
