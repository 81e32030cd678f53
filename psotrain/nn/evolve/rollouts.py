"""Rolls out a generation: all its particles in one call of the objective, if that is right."""

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from psotrain.nn.evolve.noise import LoopNoise, PairNoises
from psotrain.nn.evolve.objective import BatchedCalls, ObjectiveCall, SequentialCalls
from psotrain.nn.evolve.population import reason_for
from psotrain.nn.model.failures import failures_as_worst
from psotrain.nn.model.network import Weights
from psotrain.nn.run.loop_task import Combining
from psotrain.nn.run.opening import Run
from psotrain.running.pool import Casualties, Lost
from psotrain.swarm.accounting.budget import SpentError
from psotrain.swarm.random import Random

T = TypeVar("T")

CENTRES = 8
"""Those of a generation of mirrored pairs."""
ROWS_IN_A_CALL = 8
"""For each set of weights, where it cannot be one for each row."""


class Rollouts:
    """The budget pays for each row that is run.

    Attributes:
        obstacle: Why each set of weights gets a call of its own, if it does.
        pool: Makes such calls in other processes.
        pairs: Those around each centre, where each has a row of its own.
    """

    def __init__(
        self,
        run: Run,
        sequential: SequentialCalls,
        batched: BatchedCalls | None,
        noise: LoopNoise,
        must_batch: bool,
    ) -> None:
        self.sequential, self.batched, self.noise = sequential, batched, noise
        self.budget = run.budget
        self.team = run.team
        self.seed = run.seed
        self.must_batch = must_batch
        self.count = sequential.starts.count if sequential.starts else 1
        self.obstacle, self.pairs, self._like = "", 1, run.given[:0]
        self.pool: Callable[[list], list] | None = None
        self._casualties = Casualties("the objective")

    @property
    def is_batched(self) -> bool:
        return self.batched is not None and not self.obstacle

    @property
    def notes(self) -> list[str]:
        notes = [self.batched.note] if self.batched else []
        if self.obstacle:
            notes.append(
                f"Each set of weights gets a call of its own, which is slow, since "
                f"{self.obstacle}. For one call on all of them, return a cost for each row, and "
                "keep every row in its place in every call of the model: mask the rows that have "
                "ended."
            )
        if self.pool and self.is_batched:
            notes.append(
                "The workers are not used, since one call serves all particles. vectorized=False "
                "would use them."
            )
        return notes

    def unbatch(self, obstacle: str) -> None:
        if obstacle and self.must_batch:
            raise ValueError(f"vectorized=True, but the objective cannot be batched: {obstacle}")
        self.obstacle = obstacle

    def pay(self, rollouts: int) -> int:
        """Return a seed for them."""
        if rollouts > self.budget.left:
            raise SpentError("max_evals")
        self.budget.charge(rollouts)
        return hash((self.seed, int(self.budget.evals[0]))) % 2**30

    def of_pairs(
        self, centres: Tensor, noises: Tensor, group: int, random: Random
    ) -> tuple[Tensor, Combining]:
        """Every `group` of centres has the same rows, and so have both sides of a pair."""
        return self._batched_or_not(lambda: self._of_pairs(centres, noises, group, random))

    def of_particles(self, weights: Weights, count: int, seed: int) -> Tensor:
        """Return their mean costs, from the same rows, which `seed` picks."""
        random = Random(seed, self._like.device, self._like.dtype)
        rows = random.permutations(self.count)[: 2 * ROWS_IN_A_CALL]

        def work(mine: slice) -> Tensor:
            sets = {name: w[mine].contiguous() for name, w in weights.items()}
            if self.is_batched and self.batched:
                return self.batched(sets, {}, rows.repeat(mine.stop - mine.start), seed)
            flat = self.sequential.network.layout.join_each(sets)
            return self._each([(each, rows, seed) for each in flat])

        def costs() -> Tensor:
            self.pay(count * len(rows))
            return failures_as_worst(self._shared(work, count)).view(count, -1).mean(dim=1)

        return self._batched_or_not(costs)

    def residuals(self, weights: Weights, count: int, rows: Tensor, seed: int) -> Tensor:
        """Return each particle's, on the same rows, `[count, residuals]`."""

        def roll_out() -> Tensor:
            if self.is_batched and self.batched:
                sets = {name: w.contiguous() for name, w in weights.items()}
                return self.batched(sets, {}, rows.repeat(count), seed, False, False)
            calls = [
                (w, rows, seed, False) for w in self.sequential.network.layout.join_each(weights)
            ]
            parts = [x.flatten() for x in self._called(calls)]
            return torch.stack(torch.broadcast_tensors(*parts))

        return self._batched_or_not(roll_out).reshape(count, -1)

    def in_one_call(
        self, centres: Tensor, probes: PairNoises, rows: Tensor, seed: int, records: bool = True
    ) -> Tensor:
        assert self.batched is not None
        weights, factors = self.noise.for_rows(centres, probes)
        return self.batched(weights, factors, rows.flatten(), seed, records)

    def _batched_or_not(self, roll_out: Callable[[], T]) -> T:
        spent = self.budget.evals
        try:
            return roll_out()
        except Exception as error:
            if not self.is_batched or self.team.size > 1:
                raise
            # As when it drops the rows that have ended. If the fault is its own, it comes again.
            self.budget.evals = spent
            self.unbatch(reason_for(error))
        return roll_out()

    def _of_pairs(
        self, centres: Tensor, noises: Tensor, group: int, random: Random
    ) -> tuple[Tensor, Combining]:
        count, each = len(centres), 1 if self.is_batched else min(ROWS_IN_A_CALL, self.count)
        pairs = max(self.pairs // each, 1)
        seed, probes = self.pay(2 * count * pairs * each), self.noise.draw(noises, pairs, random)
        rows = random.integers(self.count, count // group, 1, pairs, each)
        rows = rows.repeat_interleave(group, dim=0).expand(-1, 2, -1, -1)

        def call(centre: int, sign: int, pair: int) -> ObjectiveCall:
            weights = centres[centre] + sign * self.noise.of_pair(probes, centre, pair)
            return weights, rows[centre, 0, pair], seed + centre // group + pair * count

        def work(mine: slice) -> Tensor:
            if self.is_batched:
                return self.in_one_call(centres[mine], probes.part(mine), rows[mine], seed)
            places = range(count)[mine]
            return self._each(
                [call(i, s, j) for i in places for s in (1, -1) for j in range(pairs)]
            )

        costs = failures_as_worst(self._shared(work, count)).nan_to_num(0, 0, 0)
        return (
            costs.view(count, 2, pairs).permute(2, 0, 1),
            lambda shares: self.noise.combined(probes, shares.view(pairs, count).T),
        )

    def _shared(self, work: Callable[[slice], Tensor], count: int) -> Tensor:
        """Each rank rolls out its share of the particles."""
        mine = slice(*(count * (self.team.rank + end) // self.team.size for end in (0, 1)))
        (costs,) = self.team.joined(lambda: [work(mine) if mine.stop > mine.start else self._like])
        return costs

    def _each(self, calls: list[ObjectiveCall]) -> Tensor:
        """Return each call's mean cost."""
        parts = self._called(calls)
        whole = failures_as_worst(torch.cat(parts))
        return torch.stack([part.mean() for part in whole.split([len(x) for x in parts])])

    def _called(self, calls: list[ObjectiveCall]) -> list[Tensor]:
        if self.pool is None:
            found = [self._in_time(call) for call in calls]
        else:
            self._casualties.count(found := self.pool(calls))
        if any(x is Lost.OVERDUE for x in found):
            raise SpentError("max_seconds")
        nan = self._like.new_full((1,), math.nan)
        return [nan if isinstance(x, Lost) else torch.as_tensor(x).to(nan) for x in found]

    def _in_time(self, call: ObjectiveCall) -> Tensor | Lost:
        is_late = self.team.size == 1 and self.budget.exhausted == "max_seconds"
        return Lost.OVERDUE if is_late else self.sequential(call)
