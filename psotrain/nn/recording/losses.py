"""Credit at a model's outputs, from a tape of a loss that is written in torch."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor

from psotrain.fusing.live import is_capturing
from psotrain.nn.recording.chain import Chain
from psotrain.nn.recording.tape import Route, Tape
from psotrain.support.nested import Output, map_tensors, tensors_in
from psotrain.swarm.random import Random


class LossTape(Tape):
    """Torch's own losses are recorded as their terms, which can be probed apart, and a sum."""

    def __init__(self, loss: Callable[[Output], Tensor], output: Output) -> None:
        output = map_tensors(torch.clone, output)
        self.inputs = range(len(given := tensors_in(output)))
        device = None if is_capturing() else given[0].device  # Only torch's own loss is captured.
        super().__init__(partial(loss, output), given, draws_on=device)

    def call(self, function: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
        if (reduction := kwargs.get("reduction")) not in ("mean", "sum"):
            return super().call(function, args, kwargs)
        terms = super().call(function, args, kwargs | {"reduction": "none"})
        total, whole = super().call(torch.sum, (terms,), {}), function(*args, **kwargs)
        share = (whole / total).nan_to_num(0, 0, 0) if reduction == "mean" else total.new_ones(())
        return super().call(torch.mul, (total, share.where(share != 0, 1 / terms.numel())), {})

    @cached_property
    def whole(self) -> Route | None:
        """The route from the model's output to the loss, unless that leaves torch."""
        return self.route(self.reached(self.inputs), self.outputs)

    def again(self, tensors: list[Tensor]) -> Tensor:
        """Return the loss of another output."""
        return self.replay(cast(Route, self.whole), dict(enumerate(tensors)))[0]

    def credit(self, chain: Chain, random: Random) -> list[Tensor]:
        """Return the credit of each tensor in the model's output."""
        given = {self.outputs[0]: torch.ones_like(self.output)}
        found = chain.credit(self, given, self.inputs, random)
        return [found.get(slot, torch.zeros_like(self.values[slot])) for slot in self.inputs]
