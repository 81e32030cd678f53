"""Scores a whole swarm of weights on a batch, by the fastest path that the task allows."""

from abc import ABC, abstractmethod
from contextlib import ExitStack
from functools import reduce

import torch
from torch import Tensor, nn

from psotrain.nn.data.batch import Batch
from psotrain.nn.model.modes import faint_dropout
from psotrain.nn.model.network import Weights
from psotrain.nn.scoring.modules import FORWARDS
from psotrain.nn.scoring.moments import Moments
from psotrain.nn.scoring.stack import StackForward
from psotrain.nn.scoring.tiles import Forward, Tiled
from psotrain.nn.tracing.model.traits import ModelTraits
from psotrain.support import checks
from psotrain.support.nested import Output, map_tensors

_MIN_ROWS_FOR_MOMENTS = 512
_SMALLEST_TRUSTED_SHARE = 1e-3
"""An error from float32 moments is good to four digits down to this share of its terms."""


def fastest_path(traits: ModelTraits) -> str:
    if traits.of_loss.reads_model:
        return "loop"
    if traits.stack is not None:
        return "stack"
    if traits.network.uses_autograd:
        return "loop"
    weights, few = traits.trial_weights(), traits.few_rows

    def agrees(path: str) -> bool:
        def last_particle() -> Output:
            outputs = (forward := FORWARDS[path](traits, None))(weights, few.inputs, 2)
            return map_tensors(lambda x: x[-1], outputs) if forward.is_whole else ()

        return traits.agrees(last_particle, expected)

    # A dropout's mask follows the layout in memory, so another mask would be no sign of a fault.
    with faint_dropout(traits.network.model):
        expected = traits.plain_output({name: w[-1] for name, w in weights.items()}, few)
        return next(
            filter(agrees, ("taped",) if traits.keeps_tensors else ("tuned", "taped")), "loop"
        )


def build_evaluator(
    traits: ModelTraits, path: str, readout: nn.Linear | None = None, ridge: float = 0.0
) -> "Evaluator":
    """Return an evaluator on `path`. The `readout` layer is solved, and not in the weights."""
    if readout is not None:
        return ReadoutEvaluator(traits, path, readout, ridge)
    last: nn.Module | None = None
    if traits.loss.kind == "mse" and path == "stack" and traits.stack:
        last = traits.stack[-1] if len(traits.stack) > 1 else None
    elif traits.loss.kind == "mse" and path == "tuned" and len(traits.linear_calls) > 1:
        last = traits.solvable_layer
    if isinstance(last, nn.Linear) and last.out_features >= 2 * last.in_features:
        return MomentsEvaluator(traits, path, last)
    return OutputEvaluator(traits, path)


class Evaluator(ABC):
    """Runs a model as far as the layer `until`, or to its end, and scores what comes out."""

    def __init__(self, traits: ModelTraits, path: str, until: nn.Linear | None) -> None:
        self.traits, self.path, network = traits, path, traits.network
        self.like = torch.empty(0, device=network.device, dtype=network.dtype)
        forward: Forward
        if path == "stack" and traits.stack is not None:
            forward = StackForward(network, traits.stack[: -1 if until else None])
            row_bytes = forward.width * network.dtype.itemsize
        else:
            forward = FORWARDS[path](traits, until)
            row_bytes = traits.widest_row_bytes if path == "taped" else traits.row_bytes
        held_bytes = 0 if traits.loss.kind or until else traits.output_bytes
        self.tiled = Tiled(forward, row_bytes, held_bytes, traits.rows_are_independent)

    def __call__(self, weights: Weights, batch: Batch, count: int, seed: int = 0) -> Tensor:
        """Return the losses, `[count]`. All particles share the random draws of `seed`."""
        network, losses = self.traits.network, []
        with torch.no_grad(), network.calls.batched(count), ExitStack() as stack:
            if self.path == "loop":
                stack.enter_context(network.preserved())
            for group, size in self.tiled.groups(weights, batch, count):
                with network.seeded(seed) if self.traits.is_random else ExitStack():
                    losses.append(self._score(group, batch, size))
        return (torch.cat(losses) if len(losses) > 1 else losses[0]).to(network.dtype)

    @abstractmethod
    def _score(self, weights: Weights, batch: Batch, count: int) -> Tensor:
        """Return the losses of one group of particles."""


class OutputEvaluator(Evaluator):
    """Forms the outputs and applies the loss."""

    def __init__(self, traits: ModelTraits, path: str) -> None:
        super().__init__(traits, path, None)

    def _score(self, weights: Weights, batch: Batch, count: int) -> Tensor:
        if (loss := self.traits.loss).kind is None:
            return loss.many(self._outputs(weights, batch, count), batch.targets, count, self.like)
        terms, is_scratch = loss.terms(batch.target), self.path == "stack"
        tiles = self.tiled.outputs(weights, batch, count)
        return reduce(Tensor.add_, (loss.share(*pair, terms, is_scratch) for pair in tiles))

    def _outputs(self, weights: Weights, batch: Batch, count: int) -> Output:
        parts = [outputs for outputs, _ in self.tiled.outputs(weights, batch, count)]
        outputs = torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]
        if self.path != "loop":  # As the model gives it: the loss may call `view`.
            outputs = map_tensors(Tensor.contiguous, outputs)
        return outputs


class MomentsEvaluator(Evaluator):
    """Gets the squared error of a last linear layer without forming its output."""

    def __init__(self, traits: ModelTraits, path: str, last: nn.Linear) -> None:
        super().__init__(traits, path, last)
        self.last, self.direct = last, OutputEvaluator(traits, path)
        # In float32 alone, the terms of a small error cancel to nothing.
        self.can_widen = checks.widest_float(traits.network.device) == torch.float64

    def __call__(self, weights: Weights, batch: Batch, count: int, seed: int = 0) -> Tensor:
        if self._pays(batch):
            return super().__call__(weights, batch, count, seed)
        return self.direct(weights, batch, count, seed)

    def _pays(self, batch: Batch) -> bool:
        return len(batch) >= _MIN_ROWS_FOR_MOMENTS and self.like.is_cpu and self.can_widen

    def _last_layer(self, moments: Moments, weights: Weights) -> tuple[Tensor, Tensor | None]:
        network, last = self.traits.network, self.last
        weight = network.particles(last.weight, weights).expand(len(moments.gram), -1, -1)
        return weight, None if last.bias is None else network.particles(last.bias, weights)

    def _moments(self, weights: Weights, batch: Batch, count: int, precise: bool) -> Moments:
        return Moments.of(self.tiled.outputs(weights, batch, count), batch, self.last, precise)

    def _score(self, weights: Weights, batch: Batch, count: int, precise: bool = False) -> Tensor:
        # The check of rounding reads values, which would stall any device but the CPU.
        precise |= self.like.dtype == torch.float64 or self.traits.is_random or not self.like.is_cpu
        precise |= self.traits.is_coarse
        moments = self._moments(weights, batch, count, precise)
        weight, bias = self._last_layer(moments, weights)
        losses, magnitude = moments.mse(weight, bias)
        if not precise:
            doubtful = ~(losses > _SMALLEST_TRUSTED_SHARE * magnitude)
            if again := int(doubtful.sum()):
                some = {name: tensor[doubtful] for name, tensor in weights.items()}
                losses[doubtful] = MomentsEvaluator._score(self, some, batch, again, precise=True)
        return losses


class ReadoutEvaluator(MomentsEvaluator):
    """Gives each particle the last layer that least squares finds for it."""

    def __init__(self, traits: ModelTraits, path: str, last: nn.Linear, ridge: float) -> None:
        super().__init__(traits, path, last)
        self.ridge = ridge

    def solve(self, weights: Weights, batch: Batch, count: int) -> Weights:
        """Return the readout's weights for one group of particles."""
        network, last = self.traits.network, self.last
        solved = self._last_layer(self._moments(weights, batch, count, precise=True), weights)
        return {
            str(network.name_of(parameter)): value.to(network.dtype)
            for parameter, value in zip((last.weight, last.bias), solved, strict=True)
            if value is not None
        }

    def _pays(self, batch: Batch) -> bool:
        return True

    def _moments(self, weights: Weights, batch: Batch, count: int, precise: bool) -> Moments:
        return super()._moments(weights, batch, count, precise).widened()

    def _last_layer(self, moments: Moments, weights: Weights) -> tuple[Tensor, Tensor | None]:
        return moments.solve(self.last.bias is not None, self.like.dtype, self.ridge)

    def _score(self, weights: Weights, batch: Batch, count: int, precise: bool = False) -> Tensor:
        if self.traits.loss.kind == "mse" and self.can_widen:
            return super()._score(weights, batch, count, precise)
        return self.direct(weights | self.solve(weights, batch, count), batch, count)
