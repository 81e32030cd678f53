"""The layers that are layers: noise goes on their outputs, apart for every row."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from psotrain.fusing.graph_breaks import graph_break
from psotrain.nn.guide.noise import Noise, faint_noise
from psotrain.nn.guide.probed import Changes, Gradient, ProbedLayer, Probes
from psotrain.nn.operations.base import Linear
from psotrain.nn.scaling.statistics import TYPICAL_ACTIVATION, robust_std, target_statistics
from psotrain.nn.scaling.whitening import Whitening
from psotrain.nn.tracing.facts import LayerFacts
from psotrain.nn.tracing.model.traits import ModelTraits
from psotrain.nn.tracing.passes.watch import LayerCall, Watch
from psotrain.support.stored import State
from psotrain.swarm.random import Random

_WIDE_EVERY, _WIDER = 8, 4
_BIAS_RATE = 0.2
"""Also for a norm's gains. At the full rate, a bias can silence a spiking unit for good."""
_RARELY, _SHAKE, _CENTRING, _SHRINKING = 0.002, 0.5, 0.1, 0.03


class Outputs(ProbedLayer):
    """A layer whose outputs are perturbed, in all of its calls at once."""

    def calls(self, watch: Watch) -> dict[int, LayerCall]:
        return {i: call for i, call in enumerate(watch.calls) if call.key == self.facts.key}

    def is_called(self, watch: Watch) -> bool:
        return bool(self.calls(watch))

    def draw(self, watch: Watch, random: Random) -> Probes:
        calls, rows = self.calls(watch), len(watch.batch)
        parts = {index: self.facts.axis.split(call.z, rows) for index, call in calls.items()}
        noises, column = {}, 0
        for index, z in parts.items():
            noises[index] = self.design(z.shape, self.probes, random, column)
            column += z.numel() // rows
        size, first = self._size(list(parts.values())), min(calls)

        def changes(probes: slice) -> Changes:
            return {
                index: noise.around(parts[index] if index == first else None, size, probes).view(
                    -1, *calls[index].z.shape
                )
                for index, noise in noises.items()
            }

        def gradient(losses: Tensor) -> Gradient:
            return {
                i: x.gradient(losses).div_(size).reshape(calls[i].z.shape)
                for i, x in noises.items()
            }

        return Probes(changes, gradient)

    def _size(self, results: list[Tensor]) -> Tensor:
        if self.design is Noise:
            size = self._scale() * robust_std(results)
            return size * _widths(results[0]) if self.is_non_smooth and self.may_widen else size
        return faint_noise(results[0], self.noise)

    @graph_break
    def _scale(self) -> Tensor:
        return next(iter(self.parameters.values())).new_full((), self.noise * self.fade)

    def slots(self, watch: Watch) -> dict[int | str, int]:
        return {index: call.slot for index, call in self.calls(watch).items()}

    def linear_losses(self, watch: Watch, gradient: Gradient, changes: Changes) -> Tensor:
        split = torch.vmap(lambda x: self.facts.axis.split(x, len(watch.batch)))
        terms = [split(x * gradient[key]).sum(dim=(1, 3)) for key, x in changes.items()]
        return torch.stack(terms).sum(dim=0)

    def directions(self, watch: Watch, gradient: Gradient) -> list[Tensor]:
        calls = self.calls(watch).items()
        each = [call.operation.weight_gradients(gradient[i].to(call.z.dtype)) for i, call in calls]
        dtype = watch.network.dtype  # The model may work in another.
        return [sum(terms[1:], terms[0]).to(dtype) for terms in zip(*each, strict=True)]


class Table(Outputs):
    """An embedding, or any `table[index]`. Rows that a batch does not use get no gradient."""

    def move(self, updates: list[Tensor], rate: float) -> None:
        (table,) = self.parameters.values()
        change = updates[0].clamp(-3, 3)  # A few rows may hold all of an update.
        # Steps lie as close together as the values do, so small values must move by less.
        table.addcmul_(change, (robust_std([table]) / TYPICAL_ACTIVATION).clamp(max=1), value=-rate)


class Gains(Outputs):
    """A norm's gains and biases."""

    def move(self, updates: list[Tensor], rate: float) -> None:
        for parameter, update in zip(self.parameters.values(), updates, strict=False):
            parameter.sub_(update, alpha=rate * _BIAS_RATE)


class Dense(Outputs):
    """A linear layer or a convolution: a weight's direction is its outputs' gradient times input.

    Attributes:
        matrix: A view of the parameter that is laid out as the operation's inputs are.
        gain: The size that each output is to reach.
        room: What its rate is multiplied by, where small outputs meet steps.
        std: That of its outputs, if steps follow them.
        deserted: The share of its inputs that are branches which hardly any row takes.
    """

    stored = (*ProbedLayer.stored, "room", "std", "deserted")
    room, std, deserted = 1.0, 0.0, 0.0

    whitening: Whitening
    """Set by the first `measure` in which the layer is called."""

    def __init__(self, facts: LayerFacts, traits: ModelTraits, last: nn.Linear | None) -> None:
        """`last` is the layer whose outputs are in the units of the targets, if there is one."""
        super().__init__(facts, traits, last)
        weight, *biases = self.parameters.values()
        self.bias = biases[0] if biases else None
        self.matrix = facts.arrangement(weight.detach())
        self.gain = weight.new_ones(facts.arrangement.outputs(weight))
        if last is not None and weight is last.weight:
            self.gain = target_statistics(traits.sample.target, len(weight))[1] / TYPICAL_ACTIVATION

    def is_called(self, watch: Watch) -> bool:
        return hasattr(self, "whitening") and super().is_called(watch)

    def measure(self, watches: list[Watch], damping: float, random: Random) -> None:
        calls = [call for watch in watches for call in self.calls(watch).values()]
        each = [cast(Linear, call.operation).inputs() for call in calls]
        if each:
            stride = max(sum(map(len, each)) // 4096, 1) | 1
            x = torch.cat([inputs[::stride] for inputs in each]).to(self.matrix.dtype)
            centres = self.bias is not None and self.centres
            self.whitening = Whitening.of(x, centres, self.facts.is_data, damping, random)
            self.deserted = 0 if self.facts.is_data else _deserted_share(x)
            if self.is_non_smooth:
                self.std = float(robust_std([call.z for call in calls]))
                self.room = min(self.std / TYPICAL_ACTIVATION, 1) if self.by_backprop else 1

    @contextmanager
    def loosened(self, share: float, random: Random) -> Iterator[None]:
        """Shake the steps that follow for one update, and then draw the outputs towards zero.

        Rows then reach the branches that they have all left, which so learn enough to win some
        back. Otherwise a class can be left with no branch of its own.
        """
        if self.bias is None:
            yield
            return
        shake = random.normal(len(self.bias)) * (_SHAKE * share * self.std)
        self.bias.add_(shake)
        try:
            yield
        finally:
            self.bias.sub_(shake)
        matrix = self.matrix.reshape(len(self.bias), -1)
        self.bias.sub_(torch.addmv(self.bias, matrix, self.whitening.mean), alpha=_CENTRING * share)
        for weights in (self.matrix, self.bias):
            weights.mul_(1 - _SHRINKING * share)

    def as_directions(self, weight_gradients: dict[str, Tensor]) -> list[Tensor]:
        weight, *bias = super().as_directions(weight_gradients)
        return [self.facts.arrangement(weight).reshape(len(self.gain), -1), *bias]

    def smoothed(self, directions: list[Tensor], count: int, memory: float) -> list[Tensor]:
        return super().smoothed([self.whitening.apply(*directions), directions[1]], count, memory)

    def move(self, updates: list[Tensor], rate: float) -> None:
        rate *= self.room
        sizes = self.gain[:, None] * (rate / math.sqrt(updates[0].shape[1]))
        change = updates[0].div_(self.whitening.std).mul_(sizes)
        if self.decay:
            change.add_(self.matrix.reshape(change.shape), alpha=rate * self.decay)
        self.matrix.sub_(change.view(self.matrix.shape))
        if self.bias is not None:
            self.bias.addcmul_(updates[1], self.gain, value=-rate * _BIAS_RATE)
            self.bias.addmv_(change, self.whitening.mean)

    def row_factors(self, watch: Watch, gradient: Gradient | None) -> tuple[Tensor, Tensor]:
        if gradient is None:  # This batch has not called it.
            shapes = len(self.gain), self.matrix.shape[1] + 1
            return tuple(self.gain.new_zeros(len(watch.batch), n) for n in shapes)  # type: ignore[return-value]
        ((index, slopes),) = gradient.items()
        inputs = watch.calls[int(index)].operation.x
        if self.facts.is_data:
            inputs = (inputs - self.whitening.mean) / self.whitening.std * TYPICAL_ACTIVATION
        return slopes * self.gain, functional.pad(inputs, (0, 1), value=self.bias is not None)

    def step(self, step: Tensor, rate: float) -> None:
        change, shift = (step * self.gain[:, None]).split([step.shape[1] - 1, 1], dim=1)
        if self.facts.is_data:
            change = change / self.whitening.std * TYPICAL_ACTIVATION
            shift = torch.addmm(shift, change, self.whitening.mean[:, None], alpha=-1)
        self.matrix.sub_(change, alpha=rate)
        if self.bias is not None:
            self.bias.sub_(shift[:, 0], alpha=rate)

    def state(self) -> State:
        whitening = getattr(self, "whitening", None)
        return super().state() | {"whitening": whitening and vars(whitening)}

    def restore(self, state: State) -> None:
        super().restore(state)
        if state["whitening"] is not None:
            self.whitening = Whitening(**state["whitening"])


def _deserted_share(x: Tensor) -> float:
    """Inputs are branches if each row has the same number of them on, as in a tree or a top-k."""
    on = x.count_nonzero(dim=1)
    is_deserted = (x.count_nonzero(dim=0) < _RARELY * len(x)) & on.eq(on[0]).all()
    return int(is_deserted.sum()) / len(is_deserted)


def _widths(z: Tensor) -> Tensor:
    """Behind steps, some rows get wider noise, or a unit that has fallen silent would stay so."""
    is_wide = torch.arange(z.shape[1], device=z.device) % _WIDE_EVERY == 0
    return (1 + (_WIDER - 1) * is_wide.to(z.dtype))[:, None]
