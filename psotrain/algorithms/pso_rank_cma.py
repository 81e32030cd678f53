"""A hybrid of our own: PSO-rank explores, and CMA-ES refines."""

from dataclasses import dataclass

from torch import Tensor

from psotrain.algorithms.cma_es import CMAES, own_draws
from psotrain.algorithms.pso_rank import PSORank
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.state import Asking, Request, Step, Swarm

_SWARM = PSORank()
_LEAST_SIGMA = 0.05
_JUMPS, _SHORTEST_JUMP, _LONGEST_JUMP = 32, 0.01, 0.6
_TRIAL, _REWARD = 60, 200
"""Jumps for each dimension: at first, and after each one that pays."""
_POLISHING_SIGMA = 0.003
_SMALL_SHARE = 0.25
_GENERATIONS_TO_CONVERGE = 60
_PAYS = 1e-3


@dataclass(frozen=True, kw_only=True)
class PSORankCMA(CMAES):
    """Each part works where the others are weak.

    1. PSO-rank explores, and CMA-ES goes on from its best point to the bottom of that valley.
    2. Single coordinates jump from there, for as long as that pays. It does where a function has
       many valleys along each axis.
    3. CMA-ES restarts until the budget ends: with large populations, which see the trend beneath
       small valleys, and with small ones, which try many places where there is no trend.

    Args:
        explore: The share of the budget that PSO-rank gets.
        jumps: If false, step 2 is left out.
        growth: What each large restart multiplies the population by.
        sigma: The spread of a large restart, as a share of each dimension's range.
    """

    name = "pso-rank+cma"
    citation = "a hybrid of our own"
    grade = "-"
    unused = ()
    is_pairwise = True

    explore: float = 0.1
    jumps: bool = True
    growth: float = 4.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.explore <= 1:
            raise ValueError(f"explore must be from 0 to 1, not {self.explore}")

    def swarm_size(self, dim: int) -> int:
        return self.usual_particles

    def start(self, swarm: Swarm) -> Step:
        return Algorithm.start(self, swarm)

    def rescore(self, swarm: Swarm) -> Step:
        return super().rescore(swarm) if "centre" in swarm.memory else _SWARM.rescore(swarm)

    def centre(self, swarm: Swarm) -> Tensor:
        return super().centre(swarm) if "centre" in swarm.memory else _SWARM.centre(swarm)

    def step(self, swarm: Swarm) -> Step:
        memory = swarm.memory
        if "centre" not in memory:
            if swarm.spent.min() < self.explore:
                swarm.spent = (swarm.spent / self.explore).clip(max=1)  # It has a whole schedule.
                return (yield from _SWARM.step(swarm))
            self._hand_over(swarm)
        is_jumping = memory["jumps left"] > 0
        if (jumping := sum(is_jumping.tolist())) < swarm.runs:
            is_over = yield from self._generation(swarm, is_jumping if jumping else None)
            if (is_over := is_over & ~is_jumping if jumping else is_over).any():
                self._after_a_start(swarm, is_over)
        if jumping:
            self._after_jumps(swarm, is_jumping & (yield from _jump(swarm, is_jumping)))

    def _hand_over(self, swarm: Swarm) -> None:
        spread = ((swarm.p - swarm.g) / swarm.width).nan_to_num(0, 0, 0).square().mean(dim=(1, 2))
        sigma = spread.sqrt().clamp(_LEAST_SIGMA, self.sigma).view(-1, 1, 1)
        self._begin(swarm, swarm.g, sigma, smallest := super().swarm_size(swarm.dim))
        zeros = swarm.full(0, swarm.runs)
        swarm.memory |= dict.fromkeys(("jumps left", "jumps won", "starts", "small share"), zeros)
        swarm.memory |= {"largest": zeros + smallest, "began": swarm.progress.flatten()}

    def _after_a_start(self, swarm: Swarm, is_over: Tensor) -> None:
        memory = swarm.memory
        will_jump = is_over & (memory["starts"] == 0) & self.jumps
        memory["jumps left"] = memory["jumps left"].masked_fill(will_jump, _TRIAL * swarm.dim)
        memory["starts"] = memory["starts"] + is_over
        now, generations = swarm.progress.flatten(), memory["age"].flatten()
        used, is_small = now - memory["began"], memory["sizes"] < memory["largest"]
        memory["small share"] = memory["small share"] + used * (is_over & is_small)
        # A population must be small enough to converge on what is left of the budget.
        needed = (_GENERATIONS_TO_CONVERGE + 4 * swarm.dim) * used / generations / memory["sizes"]
        larger = (memory["largest"] * self.growth).minimum(((1 - now) / needed).nan_to_num(1e9))
        smallest = super().swarm_size(swarm.dim)
        is_due = (memory["small share"] < _SMALL_SHARE * now) & (memory["largest"] > smallest)
        goes_small = is_due | (larger < smallest)
        sizes = larger.floor().masked_fill(goes_small, smallest)
        memory["largest"] = memory["largest"].maximum(sizes * is_over)
        memory["began"] = now.where(is_over, memory["began"])
        draws = own_draws(swarm, "width").uniform(swarm.runs, 1, 1)
        sigma = self.sigma * 0.1 ** (draws * goes_small.view(-1, 1, 1))
        self._restart(swarm, is_over, self._anywhere(swarm), sigma, sizes)

    def _after_jumps(self, swarm: Swarm, is_done: Tensor) -> None:
        """A jump lands on the side of a valley, so a start then goes to the bottom."""
        if is_done.any():
            memory, smallest = swarm.memory, super().swarm_size(swarm.dim)
            memory["began"] = swarm.progress.flatten().where(is_done, memory["began"])
            has_won = is_done & (memory["jumps won"] > 0)
            memory["largest"] = memory["largest"].masked_fill(has_won, smallest)
            self._restart(
                swarm, has_won, swarm.g, _POLISHING_SIGMA, swarm.full(smallest, swarm.runs)
            )


def _jump(swarm: Swarm, is_jumping: Tensor) -> Asking[Tensor]:
    """Move one coordinate of the best point, by lengths of all scales. Return who is done."""
    memory, random, before = swarm.memory, own_draws(swarm, "jumps"), swarm.gf[:, 0]
    length, side = random.uniform(2, swarm.runs, _JUMPS, 1)
    length = _SHORTEST_JUMP * (_LONGEST_JUMP / _SHORTEST_JUMP) ** length * (side - 0.5).sign()
    axis = (swarm.indices(_JUMPS)[:, None] + swarm.generation * _JUMPS) % swarm.dim
    points = swarm.g + (axis == swarm.indices(swarm.dim)) * length * memory["unit"]
    losses = yield Request(
        swarm.space.fold(points),
        is_jumping[:, None].expand(-1, _JUMPS),
    )
    gain = before - losses.amin(dim=1)
    has_won = gain > _PAYS * (losses.median(dim=1).values - before)
    memory["jumps won"] = memory["jumps won"] + has_won
    left = memory["jumps left"] - _JUMPS
    memory["jumps left"] = left.masked_fill(has_won, _REWARD * swarm.dim).clamp(min=0)
    return memory["jumps left"] == 0
