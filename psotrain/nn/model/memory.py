"""What a model or a loss keeps from one call to the next."""

import weakref
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from psotrain.support.nested import tensors_in
from psotrain.support.stored import is_same

_TORCHS_OWN = frozenset(vars(nn.Module()))
_MISSING: Any = object()


class Snapshot:
    """The tensors that a model's modules hold beside their parameters, as they now are.

    A forward pass may change one in place, resize it, or put another in its place. Other
    attributes are left alone: a callback may be lowering a temperature.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._holders = [(holder, _own(holder)) for holder in _holders(model)]
        self._values = [(buffer, buffer.clone()) for buffer in model.buffers()]

    def restore(self) -> None:
        for holder, before in self._holders:
            if isinstance(holder, list):
                if tensors_in([holder, before]):
                    holder[:] = before
                continue
            for key in holder.keys() - _TORCHS_OWN | before.keys():
                now, old = holder.get(key), before.get(key, _MISSING)
                if now is not old and tensors_in([now, old]):
                    holder.pop(key) if old is _MISSING else holder.update({key: old})
        for buffer, value in self._values:
            overwrite(buffer, value)

    def restore_all_but_statistics(self) -> None:
        """Keep what is in the model's `state_dict`, such as running means, and undo the rest."""
        kept = self._model.state_dict().keys()
        now = {name: x.clone() for name, x in self._model.named_buffers() if name in kept}
        self.restore()
        for name, buffer in self._model.named_buffers():
            if name in now:
                overwrite(buffer, now[name])


def overwrite(buffer: Tensor, value: Tensor) -> None:
    is_plain = buffer.layout == torch.strided and 0 not in buffer.stride()
    if not is_plain and is_same(buffer, value):  # An expanded one cannot be written to.
        return
    buffer = buffer if buffer.shape == value.shape else buffer.resize_(value.shape)
    buffer.detach().copy_(value)


def _holders(model: nn.Module) -> list[Any]:
    holders: list[Any] = []
    for module in model.modules():
        own = _own(vars(module))
        holders += [vars(module), *(x for x in own.values() if type(x) in (list, dict))]
        holders += [module._buffers] if isinstance(module._buffers, dict) else []
    return holders


def _own(holder: Any) -> Any:
    if isinstance(holder, list):
        return holder.copy()
    return {key: value for key, value in holder.items() if key not in _TORCHS_OWN}


def keeps_tensors(call: Callable[[], object], allowed: Collection[Tensor] = ()) -> bool:
    """Whether a tensor that `call` makes or changes outlives it, wherever it is kept.

    Such a call must never run under vmap, which would leave its own kind of tensor behind.
    """
    with _Tracker() as tracker:
        call()
    known = {id(tensor) for tensor in allowed}
    return any((x := made()) is not None and id(x) not in known for made in tracker.made)


class _Tracker(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.made: list[weakref.ref] = []

    def __torch_function__(
        self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        given = [(x, x._version) for x in tensors_in(args) if not x.is_inference()]
        result, name = function(*args, **(kwargs or {})), getattr(function, "__name__", "")
        old = {id(x) for x in tensors_in(args)}
        new = [] if name == "__get__" else [x for x in tensors_in(result) if id(x) not in old]
        self.made += map(weakref.ref, new + [x for x, version in given if x._version != version])
        return result
