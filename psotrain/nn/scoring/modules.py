"""Forward passes for any module: batched by vmap, or one particle at a time."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor, nn

from psotrain.nn.kernels.modes import Tuned
from psotrain.nn.model.network import Weights
from psotrain.nn.recording.tape import Tape
from psotrain.nn.tracing.model.traits import ModelTraits
from psotrain.support.nested import Output, filled, map_tensors, stacked


class _Reached(BaseException):
    """Ends a forward pass early."""


class ModuleForward:
    """Returns the model's output or, if `until` is a layer, the input that it last receives.

    Whatever a forward pass changes, such as BatchNorm's statistics, starts from the same values
    for every particle.
    """

    is_whole = True
    """False once a pass has had to fall back on a loop."""

    def __init__(self, traits: ModelTraits, until: nn.Module | None):
        self.network = network = traits.network
        self.until, self.reset, self.is_random = until, traits.resetter(), traits.is_random
        self.calls = sum(layer is until for layer, *_ in traits.linear_calls)
        buffers = dict(network.model.named_buffers())
        self.buffers = {name: buffers[name].clone() for name in traits.moving_buffers}

    def _run(self, call: Callable[[], Output]) -> Output:
        if self.until is None:
            return call()
        seen = []

        def note(layer: nn.Module, args: tuple, kwargs: dict) -> None:
            seen.extend([*args, *kwargs.values()])
            if len(seen) == self.calls:
                raise _Reached

        with self.until.register_forward_pre_hook(note, with_kwargs=True), suppress(_Reached):
            call()
        return seen[-1]


class TunedForward(ModuleForward):
    """Batches the model by vmap, with our own kernels for the layers that have one."""

    name = "tuned"

    def __call__(self, weights: Weights, inputs: tuple[Tensor, ...], count: int) -> Output:
        def forward(weights: Weights, buffers: Weights, _: Tensor) -> Output:
            with Tuned({id(self.network.parameters[name]): w for name, w in weights.items()}):
                return self._run(lambda: self.network.run(inputs, buffers or None))

        buffers = {name: b.expand(count, *b.shape).clone() for name, b in self.buffers.items()}
        # The last argument gives vmap its batch size even where no weight is searched.
        particles = torch.empty(count, device=self.network.device)
        return torch.vmap(forward, randomness="same")(weights, buffers, particles)


class LoopForward(ModuleForward):
    """Takes one particle, and leaves its weights in the model for the loss to see."""

    name = "loop"

    def __call__(self, weights: Weights, inputs: tuple[Tensor, ...], count: int) -> Output:
        self.network.load({name: tensor[0] for name, tensor in weights.items()})
        self.reset()
        return map_tensors(lambda x: x[None], self._run(lambda: self.network.run(inputs)))


class TapedForward(LoopForward):
    """Runs the model once as it is, and batches its calls of torch from a tape.

    So vmap meets neither the state that the model keeps, nor its own `autograd.Function`s.
    """

    name = "taped"

    def __call__(self, weights: Weights, inputs: tuple[Tensor, ...], count: int) -> Output:
        network, starts = self.network, range(len(weights))
        try:
            tape = Tape(
                lambda: self._run(lambda: network.run(inputs)),
                [network.parameters[name] for name in weights],
                draws_on=network.device if self.is_random else None,
            )
        finally:
            self.reset()
        if (route := tape.route(tape.reached(starts), tape.outputs)) is None:
            return self._in_turn(weights, inputs, count)
        moved = dict(zip(starts, weights.values(), strict=True))
        replay = torch.vmap(lambda moved, _: tape.replay(route, moved), randomness="same")
        return filled(tape.output, replay(moved, torch.empty(count, device=network.device)))

    def _in_turn(self, weights: Weights, inputs: tuple[Tensor, ...], count: int) -> Output:
        """For rows on which the model's values leave torch, as they did not in the trial."""
        self.is_whole, outputs = False, []
        for particle in range(count):
            with self.network.preserved():
                one = {name: w[particle:] for name, w in weights.items()}
                outputs.append(
                    map_tensors(lambda x: x[0].clone(), super().__call__(one, inputs, 1))
                )
        return stacked(outputs)


FORWARDS = {kind.name: kind for kind in (TunedForward, TapedForward, LoopForward)}
