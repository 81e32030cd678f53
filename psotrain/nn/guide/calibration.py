"""Chooses each layer's noise scale."""

import math
from collections.abc import Callable

from torch import Tensor

from psotrain.nn.guide.probed import NOISES, ProbedLayer
from psotrain.nn.tracing.steps import is_piecewise_constant, still_share

_NUDGE, _LARGEST, _FEW_ROWS = 0.001, 5.0, 0.05
_MAX_HEAD_NOISE = 0.5
_NOISE_PER_GAP = 0.3
"""Before a rounding, in units of the gap between its levels."""
MAX_TRIALS, TRIAL_PROBES = 11, 4


def calibrate(layer: ProbedLayer, trials: Callable[[float], Tensor], is_head: bool) -> None:
    """`trials` gives the rows' losses in a few probes, for a noise scale."""

    def response(noise: float) -> float:
        return float(trials(noise).var(dim=0).nan_to_num(0, 0, 0).mean())

    noise, most = NOISES
    is_flat = bool(layer.facts.outputs) and is_piecewise_constant(nudged := trials(nudge := _NUDGE))
    if is_head and is_flat:
        # Only rows whose loss answers get any gradient, so nearly all must.
        most, found = _MAX_HEAD_NOISE, 1.0
        while noise < most and still_share(trials(noise)) > _FEW_ROWS:
            noise = min(2 * noise, most)
    elif is_flat:
        # A row stays still unless one of its outputs is within the noise of a step, which tells
        # how far apart the steps are.
        if (share := still_share(nudged)) > 0.75:
            share = still_share(trials(nudge := 4 * nudge))
        gap = 2 * nudge * layer.facts.outputs / -math.log(min(max(share, 0.01), 0.999))
        found = response(noise := min(max(_NOISE_PER_GAP * gap, 4 * noise), most))
    else:
        # A smooth loss answers twice the noise with four times the variance. Behind a step it is
        # two, until the noise spans several. So take the least noise to which it looks smooth.
        # That also rises above any noise of the loss's own.
        lower = response(noise)
        while noise < most and not 3.3 * lower < (found := response(2 * noise)) < 4.8 * lower:
            noise, lower = min(2 * noise, most), found
    while not found and 2 * noise < _LARGEST:  # Such as units that never spike.
        found = response(noise := 2 * noise)
    layer.noise, layer.is_non_smooth = noise if found else most, noise > 2 * NOISES[0]
