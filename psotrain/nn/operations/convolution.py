"""Convolutions of any kind, seen as linear layers on patches."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor
from torch.nn import functional

from psotrain.nn.operations.base import Arrangement, Linear

Sides = tuple[tuple[int, int], ...]
"""What is added before and after each axis. Less than zero cuts."""


@dataclass(eq=False)
class Convolution(Linear):
    stride: tuple[int, ...] = ()
    padding: Sides = ()
    dilation: tuple[int, ...] = ()
    groups: int = 1

    def inputs(self) -> Tensor:
        """The groups take turns, as if they were further rows. A few rows have places enough."""
        few = replace(self, x=self.x[:256])
        return few._by_groups().transpose(0, 1).flatten(0, 1).flatten(1)

    def weight_gradients(self, gradient: Tensor) -> list[Tensor]:
        gradient = gradient.transpose(0, 1).reshape(
            self.groups, len(self.weight) // self.groups, -1
        )
        slope = gradient @ self._by_groups().flatten(2)
        return [slope.flatten(0, 1), gradient.sum(dim=2).flatten()]

    @cached_property
    def patches(self) -> Tensor:
        """What the kernel covers, `[rows, places, inputs]`, with the channels running fastest."""
        x, axes = _padded(self.x, self.padding), len(self.stride)
        # Copying costs by the number of unbroken runs, so lay it out for the longer ones.
        by_channel = self.groups == 1 and x.shape[1] * self.weight.shape[-1] > x.shape[-1]
        x = x.movedim(1, -1).contiguous() if by_channel else x.movedim(1, -1)
        for axis, size in enumerate(self.weight.shape[2:]):
            gap = self.dilation[axis]
            x = x.unfold(1 + axis, gap * (size - 1) + 1, self.stride[axis])[..., ::gap]
        x, inputs = x.movedim(1 + axes, -1), self.groups * self.weight[0].numel()
        if by_channel:
            return x.reshape(len(x), -1, inputs)
        inputs_first = x.permute(*range(1 + axes, x.ndim), *range(1 + axes))
        return inputs_first.reshape(inputs, len(x), -1).permute(1, 2, 0)

    def _by_groups(self) -> Tensor:
        """Return the patches as `[groups, n, kernel, channels]`."""
        patches = self.patches.flatten(0, 1).unflatten(1, (-1, self.groups, self.weight.shape[1]))
        return patches.permute(2, 0, 1, 3)


@dataclass(eq=False)
class Transposed(Convolution):
    """The mirror of the convolution that has the same fields: its gradient is that one's input."""

    def inputs(self) -> Tensor:
        """The patches of the input with zeros between its places, read from the far end."""
        sizes = (n * step for n, step in zip(self.x.shape[2:], self.stride, strict=True))
        spaced = self.x.new_zeros(*self.x.shape[:2], *sizes)
        spaced[(..., *(slice(None, None, step) for step in self.stride))] = self.x
        kernel = self.weight.shape[2:]
        reach = tuple(
            (gap * (size - 1), 0) for gap, size in zip(self.dilation, kernel, strict=True)
        )
        like = self.weight.new_empty(1, len(self.weight) // self.groups, *kernel)
        flipped, ones = spaced.flip(tuple(range(2, spaced.ndim))), (1,) * len(kernel)
        return Convolution(flipped, like, None, ones, reach, self.dilation, self.groups).inputs()

    def weight_gradients(self, gradient: Tensor) -> list[Tensor]:
        none = ((0, 0),) * len(self.stride)
        mirror = Convolution(
            self._covered(gradient),
            self.weight,
            None,
            self.stride,
            none,
            self.dilation,
            self.groups,
        )
        slope = (
            mirror.weight_gradients(self.x)[0].view(self.weight.movedim(1, -1).shape).movedim(-1, 1)
        )
        matrix = self.arrangement()(slope).reshape(gradient.shape[1], -1)
        return [matrix, gradient.transpose(0, 1).flatten(1).sum(dim=1)]

    def arrangement(self) -> Arrangement:
        return Arrangement(inputs_first=True, groups=self.groups)

    def _covered(self, gradient: Tensor) -> Tensor:
        """Return the gradient over just the places that the kernel writes to."""
        axes = zip(self.x.shape[2:], self.stride, self.dilation, self.weight.shape[2:], strict=True)
        sizes = [(n - 1) * step + gap * (size - 1) + 1 for n, step, gap, size in axes]
        padded = _padded(gradient, self.padding)
        lacking = zip(sizes, padded.shape[2:], strict=True)
        return _padded(padded, tuple((0, n - m) for n, m in lacking))


def _padded(x: Tensor, sides: Sides) -> Tensor:
    flat = [n for side in reversed(sides) for n in side]
    return functional.pad(x, flat) if any(flat) else x
