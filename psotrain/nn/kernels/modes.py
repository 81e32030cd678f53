"""Puts quicker kernels in the place of torch's functions, however a module comes to call them."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from psotrain.nn.kernels.attention import dot_product_attention, multi_head_attention
from psotrain.nn.kernels.convolution import convolution
from psotrain.nn.kernels.linear import linear, product
from psotrain.nn.kernels.matmul import quick_tanh
from psotrain.nn.kernels.pooling import pooling
from psotrain.nn.kernels.recurrence import SINGLE_STEPS, can_unroll, unrolled
from psotrain.nn.kernels.sweeps import SWEEPS
from psotrain.nn.kernels.views import Twins, view
from psotrain.support.internals import is_autocasting
from psotrain.support.nested import map_tensors, tensors_in
from psotrain.support.precision import without_autocast


def _in_all_dimensions(kernel: Callable, *names: str) -> dict[Callable, Callable]:
    functions = (getattr(functional, f"{name}{n}d") for name in names for n in (1, 2, 3))
    return {function: partial(kernel, function) for function in functions}


def _kl_div(input: Tensor, target: Tensor, reduction: str, log_target: bool, **_: Any) -> Tensor:
    shares = target.exp() if log_target else target
    terms = shares * (target - input) if log_target else shares.xlogy(shares) - shares * input
    count = {"mean": terms.numel(), "batchmean": len(terms)}.get(reduction, 1)
    return terms if reduction == "none" else terms.sum() / count


_KERNELS: dict[Any, Callable[..., Tensor | None]] = {
    functional.linear: linear,
    **dict.fromkeys((torch.matmul, Tensor.matmul, Tensor.__matmul__), product),
    **dict.fromkeys((torch.tanh, Tensor.tanh), quick_tanh),
    Tensor.view: view,
    Tensor.view_as: lambda x, other: x.reshape(other.shape),
    **_in_all_dimensions(convolution, "conv"),
    **_in_all_dimensions(pooling, "max_pool", "avg_pool", "adaptive_avg_pool"),
}
"""Each takes its function's arguments, and returns None if it has nothing better to offer."""
_SPELLED_OUT: dict[Any, Callable] = {
    functional.scaled_dot_product_attention: dot_product_attention,
    functional.multi_head_attention_forward: multi_head_attention,
    functional.kl_div: _kl_div,  # vmap has no rule for it.
    **SINGLE_STEPS,
}


def call_quickly(function: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
    kernel = _KERNELS.get(function) if args and "out" not in kwargs else None
    result = None if kernel is None else kernel(*args, **kwargs)
    return function(*args, **kwargs) if result is None else result


def without_statistics(function: Callable, args: tuple, kwargs: dict[str, Any]) -> tuple:
    """Return arguments with which a call, once made, is repeated and moves no running statistic."""
    if function is torch.fused_moving_avg_obs_fake_quant:  # The second says whether it observes.
        return args[0], args[1] * 0, *map_tensors(torch.clone, args[2:])
    is_moving = function is functional.batch_norm and kwargs.get("training") and len(args) == 3
    return (args[0], None, None) if is_moving else args


def spelled_out(function: Callable, args: tuple) -> Callable | None:
    return partial(unrolled, function) if can_unroll(function, args) else _SPELLED_OUT.get(function)


def _without_casts(args: tuple) -> AbstractContextManager:
    first = next(iter(tensors_in(args)), None)
    return nullcontext() if first is None else without_autocast(first.device)


class Unrolling(TorchFunctionMode):
    """A mode that meets attention and recurrent layers as the calls within, unless `is_exact`."""

    def __init__(self, is_exact: bool = False) -> None:
        super().__init__()
        self.is_exact, self._twins = is_exact, list[Twins]()

    def __torch_function__(
        self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        if not all(issubclass(kind, Tensor) for kind in types):
            return NotImplemented  # Such as a quantised tensor, which then calls torch itself.
        if not self.is_exact and (inner := spelled_out(function, args)):
            if any(kind is not Tensor and "__torch_function__" in vars(kind) for kind in types):
                return NotImplemented  # Such as a causal bias, which holds no values.
            with self:
                return inner(*args, **kwargs or {})
        # Half precision would drown a probe, and a replay would run outside the model's autocast.
        with nullcontext() if self.is_exact or not is_autocasting() else _without_casts(args):
            result = self.call(function, args, kwargs or {})
        for twins in self._twins:
            twins.keep_alike()
        if not self.is_exact and function in (Tensor.view, Tensor.view_as):
            self._twins += Twins.unless_shared(args[0], result)
        return result

    def call(self, function: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
        return function(*args, **kwargs) if self.is_exact else call_quickly(function, args, kwargs)


class Tuned(Unrolling):
    """Runs a module under vmap, with `values` in the place of the parameters with those ids."""

    def __init__(self, values: Mapping[int, Tensor]) -> None:
        super().__init__()
        self.swap = lambda x: values.get(id(x), x)

    def __torch_function__(
        self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        is_swept = function in SWEEPS and can_unroll(function, args) and not is_autocasting()
        if is_swept and len({x.shape for x in tensors_in(args[1])}) == 1:  # With no projection.
            return unrolled(function, *map_tensors(self.swap, (*args, SWEEPS[function])))
        return super().__torch_function__(function, types, args, kwargs)

    def call(self, function: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
        kwargs = kwargs and map_tensors(self.swap, kwargs)
        return call_quickly(function, map_tensors(self.swap, args), kwargs)
