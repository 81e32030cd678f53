"""Steps for weights in raw units, where no layer can be seen to take them from."""

from collections.abc import Callable

import torch
from torch import Tensor

_USUAL_SIZES, _WIDE_RANGE, _NUDGE, _STEP, _MAX_GROWTH = (0.01, 10.0), 1e3, 0.3, 0.2, 1e6


def are_unusual(values: Tensor) -> bool:
    low, high = _USUAL_SIZES
    size = float(values.nan_to_num(0, 0, 0).square().mean().sqrt())
    return size > high or 0 < size < low


def differ_widely(weights: Tensor) -> bool:
    sizes = weights[weights != 0].abs().sort().values
    return len(sizes) > 0 and bool(
        sizes[-1 - len(sizes) // 10] > _WIDE_RANGE * sizes[len(sizes) // 10]
    )


def measured_steps(
    outputs: Callable[[Tensor], Tensor], weights: Tensor, wanted: float
) -> tuple[Tensor, Tensor]:
    """Nudge each weight both ways. Its step is a share of the way over which its effect stays
    linear, and at most of that which changes the outputs by the `wanted` amount.

    Return a start too. Where the outputs are far too large, the weights that act linearly shrink.
    """
    usual = weights.square().mean().sqrt().expand_as(weights)
    sizes = weights.abs().where(weights != 0, usual) if differ_widely(weights) else usual
    nudges = _NUDGE * sizes.where(sizes > 0, 1)
    found = outputs(weights + torch.cat([0 * nudges[None], nudges.diag(), -nudges.diag()]))
    centre, (ahead, behind) = found[0], found[1:].chunk(2)
    span, bend = (
        x.square().mean(dim=1).sqrt() for x in (ahead - behind, ahead + behind - 2 * centre)
    )
    found_size = float(centre.std().nan_to_num())
    reach = torch.minimum(span / bend, 2 * max(wanted, found_size) / span).nan_to_num(1 / _NUDGE)
    steps = _STEP * nudges * reach.clamp(_NUDGE, _MAX_GROWTH).where(span > 0, 1 / _NUDGE)
    if not 0 < wanted < _USUAL_SIZES[0] * found_size:
        return weights, steps
    shares = torch.where(span > _WIDE_RANGE * bend, wanted / found_size, 1.0).to(weights)
    return weights * shares, steps * shares
