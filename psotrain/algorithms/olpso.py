"""Orthogonal learning PSO: Zhan, Zhang, Li and Shi (2011)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from psotrain.swarm.particles import put, take
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.rules.parts import (
    MAX_AT_ONCE,
    count_stalls,
    others,
    renew,
    ring_leaders,
    stalled,
)
from psotrain.swarm.rules.schedules import Ramp, linear
from psotrain.swarm.state import Asking, Step, Swarm


@dataclass(frozen=True, kw_only=True)
class OLPSO(Algorithm):
    """Each particle follows a guide that mixes its best with a partner's, found by experiment.

    A guide costs about one evaluation per factor. Up to `max_factors` dimensions, each is a factor
    of its own, as published. Beyond that they are grouped, and in training into seven at most.

    Args:
        inertia: w, a constant or its first and last value.
        c: The guide's pull.
        refresh_gap: G. A guide is rebuilt after more failed moves in a row than this.
        local: The partner is the ring's best (OLPSO-L) if true, else the swarm's (OLPSO-G).
        max_factors: The most factors in an experiment.
    """

    name = "olpso"
    citation = "Zhan, Zhang, Li and Shi (2011)"
    grade = "A"
    usual_success = 0.2
    usual_particles = 40

    max_speed: float = 0.2
    inertia: Ramp = (0.9, 0.4)
    c: float = 2.0
    refresh_gap: int = 5
    local: bool = True
    max_factors: int = 127

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_least(1, "max_factors")

    def for_training(self) -> "OLPSO":
        return replace(self, max_factors=min(self.max_factors, 7))

    def step(self, swarm: Swarm) -> Step:
        factors, due = min(swarm.dim, self.max_factors), stalled(swarm, self.refresh_gap)
        factor_of = swarm.indices(swarm.dim) * factors // swarm.dim
        partners = renew(swarm, "partners", due, self._partners(swarm))
        theirs = take(swarm.p, partners)
        bits = swarm.memory.get("bits", swarm.full(0, swarm.runs, swarm.size, factors))

        # The particles that are due come first, a few at a time to bound the memory.
        array = orthogonal_array(factors, swarm)
        queue = due.argsort(dim=1, descending=True, stable=True)
        at_once = max(MAX_AT_ONCE // (len(array) * swarm.dim), 1)
        longest = int(due.sum(dim=1).max())
        for first in range(0, longest, at_once):
            index = queue[:, first : min(first + at_once, longest)]
            wanted, pair = take(due, index), (take(swarm.p, index), take(theirs, index))
            found = yield from _experiment(swarm, *pair, wanted, array, factor_of)
            bits = put(bits, index, torch.where(wanted[..., None], found, take(bits, index)))
        swarm.memory["bits"] = bits

        guide = swarm.p.lerp(theirs, bits[..., factor_of])
        w = linear(self.inertia, swarm.progress)
        yield from swarm.fly(swarm.accelerate(w, (self.c, guide)))
        count_stalls(swarm, swarm.improved)

    def _partners(self, swarm: Swarm) -> Tensor:
        best = swarm.pf.argmin(dim=1, keepdim=True).expand(-1, swarm.size)
        leaders = ring_leaders(swarm.pf) if self.local else best
        anyone = others(swarm, swarm.random.integers(swarm.size - 1, swarm.runs, swarm.size, 1))
        is_own = (take(swarm.p, leaders) == swarm.p).all(dim=2)
        return torch.where(is_own, anyone[..., 0], leaders)


def orthogonal_array(factors: int, swarm: Swarm) -> Tensor:
    """Return a two-level array, `[rows, factors]`: the parity of `row & factor`."""
    digits = factors.bit_length()
    shared = swarm.indices(2**digits)[:, None] & (swarm.indices(factors) + 1)
    return ((shared[..., None] >> swarm.indices(digits)).sum(dim=2) & 1).to(swarm.x.dtype)


def _experiment(
    swarm: Swarm, own: Tensor, theirs: Tensor, wanted: Tensor, array: Tensor, factor_of: Tensor
) -> Asking[Tensor]:
    """Return the best mixture of each pair, with 1 for a factor that takes the partner's value."""
    mixtures = own[:, :, None].lerp(theirs[:, :, None], array[:, factor_of])
    each = wanted.repeat_interleave(len(array), dim=1)
    _, f = yield from swarm.probe(mixtures.flatten(1, 2), each)
    f = f.unflatten(1, (-1, len(array)))
    lowest, best_row = f.min(dim=2)
    # Each level is in half of the rows, so the sign of this sum tells the lower mean.
    effects = ((f - lowest[..., None])[..., None] * (2 * array - 1)).sum(dim=2)
    predicted = (effects < 0).to(own.dtype)
    _, f = yield from swarm.probe(own.lerp(theirs, predicted[..., factor_of]), wanted)
    return torch.where((f < lowest)[..., None], predicted, array[best_row])
