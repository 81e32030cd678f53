"""Notes each operation that torch dispatches while a step runs.

That is below vmap, hooks and modes, so none of those is left in what is noted.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from psotrain.fusing.graph import Call, Graph, Slot
from psotrain.fusing.graph_breaks import current
from psotrain.support import internals
from psotrain.support.nested import filled, map_tensors, tensors_in

BRANCHES = "what it does depends on the values"
_UNUSUAL = "it has an operation that cannot be written down"
_UNSEEN = frozenset("numpy tolist data_ptr __array__ __dlpack__ __set__".split())
"""These read or replace a tensor's values, and dispatch nothing."""
_HOLE = torch.empty(0, device="cpu")
_aten = torch.ops.aten


def captured(
    step: Callable[[], Any], inputs: Sequence[Tensor], compiles: bool
) -> tuple[Any, Graph | str]:
    """Run `step`. Return its result, and its graph or the reason why it has none."""
    if internals.is_autocasting():
        return step(), "autocast is on"
    capture = _Capture(inputs, compiles)
    with _Exits(), capture, _as_current(capture):
        result = step()
    outputs = [capture.slot(x) for x in tensors_in(result)]
    parts = len(inputs), capture.constants, capture.calls, capture.guards, outputs
    if capture.refusal:
        return result, capture.refusal
    graph = Graph(*parts, map_tensors(lambda _: _HOLE, result))
    try:
        _ = graph.parts
    except Exception:
        return result, _UNUSUAL
    return result, graph


class _Capture(internals.DispatchMode):
    """The inputs take the first slots. A tensor that comes from elsewhere is a constant."""

    supports_higher_order_operators = True  # So that they run. They are not recorded.

    def __init__(self, inputs: Sequence[Tensor], compiles: bool) -> None:
        super().__init__()
        self.refusal, self.calls, self.constants = "", list[Call](), dict[Slot, Tensor]()
        self.guards, self.compiles = list[tuple[int, Slot, int]](), compiles
        self._slots, self._seen = dict[int, Slot](), list[object]()
        for x in inputs:
            self._add(x)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or torch would spend seconds on importing its compiler.

    def refuse(self, reason: str) -> None:
        self.refusal = self.refusal or reason

    def slot(self, x: Tensor) -> Slot:
        if (slot := self._slots.get(internals.address(x))) is None:
            self.constants[slot := self._add(x)] = x
        return slot

    def graph_break(self, function: Callable, args: tuple, kwargs: dict, inline: bool) -> Any:
        reads = tuple(map(self.slot, tensors_in([args, kwargs])))
        self.__exit__(None, None, None)
        try:
            with _as_current(None):
                result = function(*args, **kwargs)
        finally:
            self.__enter__()
        again = partial(_again, function, map_tensors(lambda _: _HOLE, (args, kwargs)))
        writes = tuple(map(self._add, tensors_in(result)))
        self.calls.append(Call(function if inline else again, reads, {}, writes, not inline))
        return result

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs := kwargs or {}))
        try:
            self.refusal = self.refusal or _obstacle(op, args, kwargs, result)
            if not self.refusal:
                self._note(op, args, kwargs, result)
        except Exception:
            self.refusal = _UNUSUAL
        return result

    def _note(self, op: Any, args: tuple, kwargs: dict, result: Any) -> None:
        if op is _aten.lift_fresh.default:  # From `torch.tensor`. Each repeat needs one of its own.
            op, args = _aten.clone.default, (result.clone(),)
        if torch.Tag.inplace_view in op.tags:  # Its slot may serve the tensor that it views too.
            shared = self.slot(args[0])
            self.calls.append(
                Call(_aten.alias.default, (shared,), {}, (self._add(args[0]),), is_single=True)
            )
        if isinstance(result, int):
            self.guards.append((len(self.calls), self.slot(args[0]), result))
        elif op.is_view and _is_same_view(args[0], result):
            slot = self.slot(args[0])
            self._add(result)
            self._slots[internals.address(result)] = slot
        else:
            args, kwargs = map_tensors(self.slot, (args, kwargs))
            many = result if isinstance(result, tuple | list) else [result] * (result is not None)
            writes = tuple(self._add(_HOLE if x is None else x) for x in many)
            self.calls.append(Call(op, args, kwargs, writes, is_single=torch.is_tensor(result)))

    def _add(self, x: Tensor) -> Slot:
        # A weak reference frees its memory, but keeps another tensor from taking its address.
        self._seen.append(internals.weak_reference(x))
        self._slots[internals.address(x)] = slot = Slot(len(self._seen) - 1)
        return slot


class _Exits(TorchFunctionMode):
    def __torch_function__(
        self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        if current.capture and getattr(function, "__name__", "") in _UNSEEN:
            current.capture.refuse("it reads values into Python or NumPy")
        return function(*args, **(kwargs or {}))


def _obstacle(op: Any, args: tuple, kwargs: dict, result: Any) -> str:
    given, tags = tensors_in([args, kwargs, result]), op.tags
    if any(type(x) not in (Tensor, nn.Parameter) or not _is_dense(x) for x in given):
        return "it has tensors that are not plain and dense"
    if torch.Tag.nondeterministic_seeded in tags:
        return "it draws random numbers"
    if op._schema.is_mutable and any(isinstance(x, nn.Parameter) for x in tensors_in(result)):
        return "it runs one set of weights at a time, or writes to them"
    if op is _aten.index.Tensor:
        has_mask = any(x.dtype in (torch.bool, torch.uint8) for x in tensors_in(args[1]))
        return BRANCHES if has_mask else ""
    # A repeat runs on past a guard that fails, which on a GPU may trip an assert that is fatal.
    is_guard = isinstance(result, int) and [(x.numel(), x.is_cpu) for x in given] == [(1, True)]
    has_values = not (is_guard or result is None or tensors_in(result))
    is_sized = torch.Tag.dynamic_output_shape in tags or op is _aten._pack_padded_sequence.default
    return BRANCHES if has_values or is_sized else ""


def _is_dense(x: Tensor) -> bool:
    return x.layout == torch.strided and not (x.is_nested or x.is_quantized)


def _is_same_view(x: Tensor, view: Any) -> bool:
    def place(x: Tensor) -> tuple:
        return x.data_ptr(), x.shape, x.stride(), x.dtype, x.device, x.is_conj(), x.is_neg()

    with internals.without_function_modes():
        return torch.is_tensor(view) and place(x) == place(view)


def _again(function: Callable, form: tuple, *tensors: Tensor) -> list[Tensor]:
    args, kwargs = filled(form, tensors) if tensors else form
    return tensors_in(function(*args, **kwargs))


@contextmanager
def _as_current(capture: _Capture | None) -> Iterator[None]:
    before, current.capture = current.capture, capture
    try:
        yield
    finally:
        current.capture = before
