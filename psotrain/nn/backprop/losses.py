"""The gradient of a loss that is written in torch, and the trial that shows whether it has one."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from psotrain.fusing.graph_breaks import is_capturing
from psotrain.nn.backprop.rerun import Rerun
from psotrain.nn.recording.tape import Tape
from psotrain.support.nested import Output, filled, map_tensors, tensors_in

_PIECES = 8


def loss_gradient(loss: Callable[[Output], Tensor], output: Output) -> list[Tensor]:
    """Return the gradient at each tensor of the output. It is zero past any exit from torch."""
    given = tensors_in(output := map_tensors(torch.clone, output))
    device = None if is_capturing() else given[0].device  # Only torch's own loss is captured.
    tape = Tape(partial(loss, output), given, draws_on=device)
    starts = [slot for slot, x in enumerate(given) if x.is_floating_point()]
    found = Rerun(tape, starts).gradients([(tape.outputs[0], torch.ones_like(tape.output))])
    return [
        found.get(slot, x * 0).clone(memory_format=torch.contiguous_format)
        for slot, x in enumerate(given)
    ]


def has_gradient(loss: Callable[[Output], Tensor], first: Output, last: Output) -> bool:
    """Whether the gradient foretells the loss's changes, piece by piece between two outputs.

    So a part of the loss that leaves torch, or that is a step, shows wherever it matters.
    """
    ends = list(zip(tensors_in(first), tensors_in(last), strict=True))

    def at(share: float) -> Output:
        each = (a.lerp(b, share) if a.is_floating_point() else a.clone() for a, b in ends)
        return filled(first, each)

    changes, misses = [], []
    for low, high in pairwise(piece / _PIECES for piece in range(_PIECES + 1)):
        try:
            gradient = loss_gradient(loss, at((low + high) / 2))
            changes.append(loss(at(high)) - loss(at(low)))
        except Exception:  # It is then probed, which the plan says, and needs no such call.
            return False
        terms = zip(gradient, ends, strict=True)
        slope = sum((x * (b - a)).nansum() for x, (a, b) in terms if a.is_floating_point())
        misses.append(changes[-1] - slope / _PIECES)
    return bool(torch.stack(misses).abs().sum() < torch.stack(changes).abs().sum() / 10)
