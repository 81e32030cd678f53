"""Whether one call on a population gives each row the cost that a plain call would."""

import warnings

import torch
from torch import Tensor

from psotrain.nn.evolve.population import reason_for
from psotrain.nn.evolve.rollouts import CENTRES, Rollouts
from psotrain.nn.model.failures import failures_as_worst
from psotrain.swarm.random import Random

_NOISES, _SHARE, _TOLERANCE = (0.1, 1.0, 10.0), 0.8, 0.1
_MIXES = "a row's cost depends on other rows, or the rows are sorted or dropped"


def obstacle(rollouts: Rollouts, weights: Tensor, is_random: bool, random: Random) -> str | None:
    """Return why it does not, if it does not, and None if the costs are too flat to tell.

    Two sets of weights are dealt to the rows at random. Each set then gets a plain call on all the
    same rows with the same seed, so that even an objective which draws noise has to agree.
    """
    count = CENTRES
    rows = random.integers(rollouts.count, 2 * count * rollouts.pairs)
    for noise in _NOISES:
        probes = rollouts.noise.draw(weights.new_full((count,), noise), rollouts.pairs, random)
        signs = random.jitter(*probes.dense.shape[:2]).sign()
        signs[0, 0], first = 1, weights.new_zeros(count, rollouts.pairs)
        first[0, 0] = 1
        change = rollouts.noise.combined(probes, first)
        try:
            with warnings.catch_warnings(action="ignore"):
                centres = weights.expand(count, -1)
                found = rollouts.in_one_call(centres, probes.alike(signs), rows, 0, records=False)
        except Exception as error:  # If the fault is its own, a plain call raises it again.
            return reason_for(error)
        plain = [rollouts.sequential((weights + side * change, rows, 0)) for side in (1, -1)]
        # LoopNoise that no seed reaches sets a floor under any agreement.
        again = rollouts.sequential((weights + change, rows, 0)) if is_random else plain[0]
        costs = failures_as_worst(
            torch.cat([found, *(x.expand_as(found) for x in (*plain, again))])
        )
        found, plus, minus, again = costs.nan_to_num(0, 0, 0).view(4, -1)
        signs = signs.repeat_interleave(rollouts.pairs // signs.shape[1], dim=1)
        expected = plus.where(torch.stack([signs, -signs], dim=1).flatten() > 0, minus)
        is_telling = (plus != minus) | (found != expected)
        # Chaos may carry a rounding error far in a few rows, so those are left out.
        miss, gap, floor = (
            (a - b)[is_telling].abs().quantile(_SHARE) if is_telling.any() else 0
            for a, b in ((found, expected), (plus, minus), (plus, again))
        )
        if gap > 2 * floor + 1e-4 * plus.abs().mean():
            return _MIXES * bool(miss > _TOLERANCE * gap + 1.5 * floor)
        if miss > 2 * floor + 1e-3 * plus.abs().mean():
            return _MIXES
    return None
