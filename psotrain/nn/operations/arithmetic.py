"""Operations that are no layers: sums, products, and calls that only move numbers about."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from psotrain.nn.operations.base import Operation, Share


@dataclass(eq=False)
class Terms(Operation):
    """The sum of the tensors `x`, each times its factor, and broadcast.

    A product is the same for each of its two sides, whose factor is the other side.
    """

    factors: Sequence[Tensor | float] = ()

    def shares(self, credit: Tensor) -> list[tuple[Any, Share]]:
        def share(x: Tensor, factor: Tensor | float) -> Tensor:
            is_one = not torch.is_tensor(factor) and factor == 1
            return (credit if is_one else credit * factor).sum_to_size(x.shape)

        return [(x, partial(share, x, f)) for x, f in zip(self.x, self.factors, strict=True)]


@dataclass(eq=False)
class Matrices(Operation):
    """`x @ weight`, for two stacks of matrices."""

    def shares(self, credit: Tensor) -> list[tuple[Any, Share]]:
        return [
            (self.x, lambda: (credit @ self.weight.mT).sum_to_size(self.x.shape)),
            (self.weight, lambda: (self.x.mT @ credit).sum_to_size(self.weight.shape)),
        ]


@dataclass(eq=False)
class Reshaping(Operation):
    """The same numbers in the same order."""

    def passed_back(self, credit: Tensor) -> Tensor:
        return credit.reshape(self.x.shape).to(self.x.dtype)


@dataclass(eq=False)
class Join(Operation):
    """The tensors `x`, stacked along a new axis or laid end to end along one of theirs."""

    axis: int = 0

    def shares(self, credit: Tensor) -> list[tuple[Any, Share]]:
        if credit.ndim > self.x[0].ndim:
            parts = credit.unbind(self.axis)
        else:
            parts = credit.split([x.shape[self.axis] for x in self.x], self.axis)
        return [(x, part.detach) for x, part in zip(self.x, parts, strict=True)]


@dataclass(eq=False)
class Sum(Operation):
    """The sum or the mean over some axes."""

    axes: tuple[int, ...] = ()
    is_mean: bool = False

    def passed_back(self, credit: Tensor) -> Tensor:
        axes = {axis % self.x.ndim for axis in self.axes}
        credit = credit.reshape([1 if axis in axes else n for axis, n in enumerate(self.x.shape)])
        share = credit.numel() / self.x.numel() if self.is_mean else 1
        return (credit * share).expand_as(self.x)


def _add(sign: int, a: Any, b: Any, *, alpha: float = 1, is_reversed: bool = False) -> Operation:
    return Terms((b, a) if is_reversed else (a, b), factors=(1, sign * alpha))


def _divide(a: Tensor, b: Any) -> Operation | None:
    return None if torch.is_tensor(b) else Terms((a,), factors=(1 / b,))


def _join(tensors: Sequence[Tensor], dim: int = 0) -> Operation | None:
    return Join(tensors, axis=dim) if len({x.ndim for x in tensors}) == 1 else None


def _sum(is_mean: bool, input: Tensor, dim: Any = None, keepdim: bool = False) -> Operation:
    axes = dim if isinstance(dim, tuple | list) else [dim] * (dim is not None)
    return Sum(input, axes=tuple(axes or range(input.ndim)) * bool(input.ndim), is_mean=is_mean)


def _global_pool(count: int, input: Tensor, output_size: Any) -> Operation | None:
    is_global = output_size in (1, (1,) * count, [1] * count)
    return _sum(True, input, tuple(range(-count, 0))) if is_global else None


_RESHAPINGS = (
    "view view_as reshape reshape_as flatten unflatten squeeze unsqueeze clone contiguous detach "
    "float double type_as"
)

ARITHMETIC: dict[str, Callable[..., Operation | None]] = {
    **dict.fromkeys(("add", "radd", "iadd"), partial(_add, 1)),
    **dict.fromkeys(("sub", "isub"), partial(_add, -1)),
    "rsub": partial(_add, -1, is_reversed=True),
    "neg": lambda x: Terms((x,), factors=(-1,)),
    **dict.fromkeys(("mul", "rmul", "imul"), lambda a, b: Terms((a, b), factors=(b, a))),
    **dict.fromkeys(("div", "truediv", "itruediv"), _divide),
    **dict.fromkeys(("expand", "expand_as"), lambda x, *_: Terms((x,), factors=(1,))),
    **dict.fromkeys(
        ("matmul", "mm", "bmm"), lambda a, b: Matrices(a, b) if min(a.ndim, b.ndim) > 1 else None
    ),
    **dict.fromkeys(_RESHAPINGS.split(), lambda x, *_, **__: Reshaping(x)),
    **dict.fromkeys(("stack", "cat", "concat"), _join),
    **{name: partial(_sum, name == "mean") for name in ("sum", "mean")},
    **{f"adaptive_avg_pool{n}d": partial(_global_pool, n) for n in (1, 2, 3)},
}
"""By the function's name, less its underscores. Each takes the arguments of its plainest forms."""
