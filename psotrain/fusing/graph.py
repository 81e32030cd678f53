"""A captured step, written out as straight-line functions with the live calls between them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import CodeType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from psotrain.support.nested import filled, map_tensors
from psotrain.support.stored import is_same


class Slot(int):
    """A tensor's number. It prints as that tensor's variable."""

    def __repr__(self) -> str:
        return f"t{int(self)}"


class Call(NamedTuple):
    function: Any
    args: tuple
    kwargs: dict[str, Any]
    writes: tuple[Slot, ...]
    is_live: bool = False
    is_single: bool = True
    """Whether it returns a tensor, and not a sequence of them."""

    @property
    def reads(self) -> list[Slot]:
        found = list[Slot]()
        map_tensors(found.append, (self.args, self.kwargs), Slot)
        return found


class Part(NamedTuple):
    """A live call, or else the operations between two, with their `source`."""

    function: Callable[..., Sequence[Tensor]]
    reads: Sequence[Slot]
    writes: Sequence[Slot]
    source: str = ""
    guards: Sequence[tuple[Slot, int]] = ()


@dataclass(eq=False)
class Graph:
    """Attributes:
    guards: The whole numbers that the step read, each after so many calls and from some slot.
    form: The nesting of the outputs.
    """

    inputs: int
    constants: dict[Slot, Tensor]
    calls: list[Call]
    guards: list[tuple[int, Slot, int]]
    outputs: list[Slot]
    form: Any

    def is_like(self, other: "Graph") -> bool:
        pairs = zip(self.constants.values(), other.constants.values(), strict=False)
        ours, theirs = ([part[1:] for part in graph.parts] for graph in (self, other))
        return ours == theirs and all(a is b or is_same(a, b) for a, b in pairs)

    def constants_of(self, part: Part) -> list[Tensor]:
        return [self.constants[slot] for slot in part.reads if slot in self.constants]

    def run(self, inputs: Sequence[Tensor], swap: Callable[[Part], Callable]) -> Any:
        """Return the outputs, or None if the step would have gone another way this time."""
        values: dict[Any, Tensor] = dict(enumerate(inputs)) | self.constants
        for part in self.parts:
            function = swap(part) if part.source else part.function
            try:
                found = function(*[values[slot] for slot in part.reads])
            except (RuntimeError, IndexError):
                if part.guards:  # It may have run on past one that fails.
                    return None
                raise
            values.update(zip(part.writes, found, strict=True))
            if part.guards and any(values[slot].item() != value for slot, value in part.guards):
                return None
        return filled(self.form, (values[slot] for slot in self.outputs))

    @cached_property
    def parts(self) -> list[Part]:
        """A live call that reads no tensor goes ahead of the operations that it stands among."""
        cuts = [i for i, call in enumerate(self.calls) if call.is_live and call.args]
        needed, backward = set(self.outputs), list[Part]()
        for start, end in reversed([*zip([-1, *cuts], [*cuts, len(self.calls)], strict=True)]):
            guards = [guard[1:] for guard in self.guards if start < guard[0] <= end]
            needed.update(slot for slot, _ in guards)
            operations = [call for call in self.calls[start + 1 : end] if not call.is_live]
            if operations or guards:
                backward.append(_written(operations, needed)._replace(guards=guards))
            for call in reversed([x for x in self.calls[max(start, 0) : end] if x.is_live]):
                backward.append(Part(call.function, call.args, call.writes))
                needed.update(call.args)
        return backward[::-1]


def _written(calls: list[Call], needed: set[Slot]) -> Part:
    """Leave out what nothing needs, and free each tensor after its last use. `needed` grows."""
    writes = sorted(needed.intersection(slot for call in calls for slot in call.writes))
    used, made, lines, names = set(writes), set[Slot](), list[str](), dict[Any, str]()
    for call in reversed(calls):
        is_pure = hasattr(call.function, "_schema") and not call.function._schema.is_mutable
        if is_pure and call.writes and used.isdisjoint(call.writes):
            continue
        name = names.setdefault(id(call.function), f"f{len(names)}")
        spent = sorted(set(call.reads) - used)
        given = [*map(repr, call.args), *(f"{key}={x!r}" for key, x in call.kwargs.items())]
        targets = "_" if not call.writes else call.writes[0] if call.is_single else [*call.writes]
        # What an operation in place returns is seldom read, but would keep its tensor alive.
        freed = spent + sorted(set(call.writes) - used)
        if freed:
            lines.append(f"del {freed}")
        lines.append(f"{targets!s} = {name}({', '.join(given)})  # {_name(call.function)}")
        used.update(spent)
        made.update(call.writes)
    needed.update(reads := sorted(used - made))
    head = f"def part({', '.join(map(repr, reads))}):"
    source = "\n    ".join([head, *reversed(lines), f"return {writes}"])
    scope: dict[str, Any] = {names.get(id(call.function), "_"): call.function for call in calls}
    scope |= {"torch": torch, "device": torch.device, "inf": math.inf, "nan": math.nan}
    exec(_code(source), scope)
    return Part(scope["part"], reads, writes, source)


def _name(function: Any) -> str:
    return function.__name__ if hasattr(function, "_schema") else "inline"


@lru_cache(maxsize=32)
def _code(source: str) -> CodeType:
    return compile(source, "<captured step>", "exec")
