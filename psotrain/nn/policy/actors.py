"""Many sets of a policy's weights, each acting on an observation of its own."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from gymnasium.vector.utils import batch_space
from torch import Tensor, nn

from psotrain.fusing.step import CapturedStep
from psotrain.nn.data.form import Signature
from psotrain.nn.kernels.modes import Unrolling
from psotrain.nn.model.memory import keeps_tensors
from psotrain.nn.model.modes import flagged
from psotrain.nn.model.network import Network, Weights
from psotrain.nn.policy.spaces import Spaces
from psotrain.support.nested import Output, map_tensors, tensors_in, unbound

_ROWS = 3


class Actors:
    """Finds by trial how the policy takes its observations, and whether vmap can batch it."""

    def __init__(self, network: Network, spaces: Spaces) -> None:
        self.network, batch = network, batch_space(copy.deepcopy(spaces.observation), _ROWS)
        batch.seed(0)
        self.capture = CapturedStep("The policy", compiles=False, save=None)
        self.sample = self.tensor(spaces.rows(batch.sample()).clip(-10, 10))
        with network.preserved(), flagged(network.model):
            self.spaces = self._fitted(spaces)
            if not self._repeated().equal(self._repeated()):
                raise ValueError(
                    "the policy keeps state from one call to the next, which episodes would share: "
                    "have it take (observation, state) and return (action, state)"
                )
            self.is_batched = not keeps_tensors(self._repeated) and self._can_batch()

    def tensor(self, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(rows).to(self.network.dtype).to(self.network.device)

    def forward(self, rows: Tensor) -> Tensor:
        """Return the outputs at the first step of an episode."""
        return self._step(rows, None, None)[0]

    def of(self, flat: Tensor) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """Return a function from each set's observation to its action, and whether that is NaN."""
        weights, memory = self.network.layout.split(flat), None
        each = self._batched if self.is_batched else self._looped
        self.capture.doubt()  # A callback may have changed the policy.

        def act(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            nonlocal memory
            given = self.tensor(rows)[:, None], weights, memory
            outputs, memory = self.capture(lambda: each(*given), tensors_in(given))
            values = outputs.numpy(force=True).reshape(len(rows), -1)
            return self.spaces.actions(values), np.isnan(values).any(axis=1)

        return act

    def _step(self, rows: Tensor, weights: Weights | None, memory: Output) -> tuple[Tensor, Output]:
        if not self.spaces.has_memory:
            return self.network.run((self.spaces.inputs(rows),), weights), ()
        with Unrolling():  # vmap has no rule for torch's recurrent layers.
            return self.network.run((self.spaces.inputs(rows), memory), weights)

    def _batched(self, rows: Tensor, weights: Weights, memory: Output) -> tuple[Tensor, Output]:
        dims = 0, 0, 0 if tensors_in(memory) else None
        return torch.vmap(self._step, dims, randomness="different")(rows, weights, memory)

    def _looped(self, rows: Tensor, weights: Weights, memory: Output) -> tuple[Tensor, Output]:
        each = zip(rows, unbound(weights), memory or [None] * len(rows), strict=True)
        outputs, memories = zip(*(self._step(*one) for one in each), strict=True)
        return torch.stack(outputs), list(memories)

    def _repeated(self) -> Tensor:
        with self.network.seeded(0):
            return self.forward(self.sample).nan_to_num()

    def _can_batch(self) -> bool:
        weights = self.network.layout.split(self.network.read().expand(_ROWS, -1))
        with suppress(RuntimeError, ValueError, TypeError), self.network.seeded(0):
            return self._batched(self.sample[:, None], weights, None)[0].numel() > 0
        return False

    def _fitted(self, spaces: Spaces) -> Spaces:
        faults = dict[str, str]()
        takes = Signature.of(self.network.model)
        for form in (spaces, replace(spaces, is_flat=True), replace(spaces, keeps_integers=True)):
            given = form.inputs(self.sample)
            try:
                with self.network.seeded(0):
                    output = self.network.run((given, *[None] * (takes.fewest == 2)))
            except Exception as error:
                fault = f"it fails ({str(error).strip().splitlines()[0]})"
            else:
                if isinstance(output, tuple) and len(output) == 2 and takes.most >= 2:
                    form, output = replace(form, has_memory=True), output[0]
                is_tensor = isinstance(output, Tensor)
                if is_tensor and (output.shape[:1], output.numel()) == (
                    (_ROWS,),
                    _ROWS * form.outputs,
                ):
                    return form
                fault = f"it gives {_shapes(output) if is_tensor else 'a ' + type(output).__name__}"
            faults.setdefault(_shapes(given), fault)
        layers = [x for x in self.network.model.modules() if isinstance(x, nn.Linear)]
        ends = (
            layers
            and f" Its layers take {layers[0].in_features} and give {layers[-1].out_features}."
        )
        raise ValueError(
            f"the policy does not fit the observations, {spaces.observation}, and the actions, "
            f"{spaces.action}. For {_ROWS} observations it must give {[_ROWS, spaces.outputs]}, "
            "but "
            + "; ".join(f"on {given} {fault}" for given, fault in faults.items())
            + f".{ends or ''}"
        )


def _shapes(tensors: object) -> str:
    return str(map_tensors(lambda x: list(x.shape), tensors))
