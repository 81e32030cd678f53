"""The user's objective, as a task."""

import math
import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from psotrain.nn.evolve.noise import RAW_SIZE
from psotrain.nn.evolve.objective import SequentialCalls
from psotrain.nn.evolve.rollouts import CENTRES, ROWS_IN_A_CALL, Rollouts
from psotrain.nn.evolve.trial import obstacle
from psotrain.nn.model.failures import failures_as_worst
from psotrain.nn.model.network import Weights
from psotrain.nn.run.loop_task import TRAINING_SEEDS, Combining, LoopTask
from psotrain.nn.run.method import Method
from psotrain.nn.run.opening import Run
from psotrain.nn.scaling.layers import LayerSamples, Observer
from psotrain.nn.scaling.start import for_raw_inputs, unless_trained
from psotrain.support.stored import State, digest, placed
from psotrain.swarm.random import Random
from psotrain.swarm.result import Status

DEFAULT_ROLLOUTS, _DEFAULT_CALLS = 100_000, 10_000
OBSERVED_ROWS = 256
_CHECK_ROWS, _ROWS_AT_ONCE, _NOISY_CALLS = (32, 256), 4096, 16
_HOST = torch.device("cpu")
_STORED = ("base", "checked_at", "lowest", "is_tried")


@dataclass(frozen=True)
class _Status(Status):
    def _summary(self) -> str:
        return f"cost {self.best_loss:.4g}, {self.evals:,} rollouts"


class ObjectiveTask(LoopTask):
    """A centre of mirrored pairs is a change of the weights from `base`.

    Attributes:
        is_random: Whether a call's costs depend on its seed.
        is_tried: Whether a trial has settled if the objective can take a population.
    """

    check_share, first_step, group, centres = 0.05, 0.5, 2, CENTRES

    def __init__(
        self, run: Run, rollouts: Rollouts, validation: SequentialCalls | None, is_random: bool
    ) -> None:
        self.rollouts, self.sequential, self.noise = rollouts, rollouts.sequential, rollouts.noise
        starts = self.sequential.starts
        super().__init__(run, DEFAULT_ROLLOUTS if starts else _DEFAULT_CALLS)
        self.validation, self.has_validation = validation, validation is not None
        self.target = -math.inf if run.options.target is None else run.options.target
        self.about = f"{len(self.start):,} weights" + (
            f" and {starts.count:,} rows" if starts else ""
        )
        self.base, self.is_random, self.is_tried = self.start, is_random, rollouts.batched is None
        self.is_steady = rollouts.count <= 2 * ROWS_IN_A_CALL and not is_random
        self.is_exhaustive, self._still_failing = not is_random, 0
        self._random = Random(run.seed + 1, self.start.device, self.start.dtype)
        self._order, self._check_seconds = self._random.permutations(rollouts.count), 0.0
        self._repeats = -(-_NOISY_CALLS // rollouts.count) if is_random else 1

    @property
    def identity(self) -> State:
        starts, held_out = self.sequential.starts, self.validation and self.validation.starts
        return {
            "data": starts and starts.identity,
            "validation": held_out and held_out.identity,
            "guide": self.is_guided,
            "residuals": self.sequential.has_residuals,
            "particles": self.particles,
        }

    @property
    def notes(self) -> list[str]:
        notes = self.rollouts.notes
        if self.rollouts.is_batched and self.history.length and not self.is_tried:
            notes.append(
                "The costs were too flat to show whether one call on all particles is right."
            )
        if not self.base.equal(self.start):
            notes.append(
                "The first weights were rescaled, since they saturate on such large inputs."
            )
        if self._still_failing:
            notes.append(f"The objective still fails on {self._still_failing:,} rows.")
        return notes

    @property
    def scaling(self) -> State:
        return self.noise.scaling

    @scaling.setter
    def scaling(self, scaling: State) -> None:
        self.noise.scaling = placed(scaling, self.start.device)

    @property
    def raw_layers(self) -> list[str]:
        sizes = {name: (x["std"] + x["mean"].abs()).max() for name, x in self.scaling.items()}
        return [name for name, size in sizes.items() if size > RAW_SIZE] + self.noise.raw_products

    def share_out(self, particles: int, rollouts: int) -> None:
        """Size a generation: it has so many sets of weights, and about so many rollouts."""
        self.particles, self.rollouts.pairs = particles, max(rollouts // (2 * CENTRES), 1)
        fewest, most = _CHECK_ROWS
        self._rows = self._order[: min(max(CENTRES * self.rollouts.pairs, fewest), most)]

    def losses(self, weights: Weights, count: int, batch: int) -> Tensor:
        return self.rollouts.of_particles(weights, count, self.batch_seed(batch))

    def mirrored(self, centres: Tensor, noises: Tensor, random: Random) -> tuple[Tensor, Combining]:
        return self.rollouts.of_pairs(self.base + centres, noises, self.group, random)

    def weights_of_centre(self, centre: Tensor) -> Tensor:
        return self.base + centre

    def begin(self, method: Method, weights: Tensor) -> None:
        self._measured_check(weights)
        self.base = self._rescaled(weights)
        self._try_batching(self.base)
        if self.base is not weights:
            self._measured_check(self.base)
        self.preconditioner = self.noise.preconditioner(self.base)
        method.start(self.base)

    @property
    def check_cost(self) -> float:
        return len(self._rows) * self._repeats

    def check(self, weights: Tensor) -> np.ndarray:
        self.rollouts.pay(int(self.check_cost))
        costs = self._measured_check(weights, measures=self.is_guided)
        self._try_batching(weights)
        return costs.numpy()

    def review(self, method: Method) -> None:
        super().review(method)
        is_check = self.is_steady and not (self.is_guided or self.has_validation)
        if is_check:  # A swarm's best has had all the rows.
            self.keep(method.candidates()[0], float(method.loss) + self.sequential.scale.offset)

    def progress(self, method: Method) -> Tensor:
        return self.on_host(self.lowest)

    def status(self, status: Status) -> Status:
        return _Status(**vars(status))

    def score(self, weights: Tensor) -> float:
        return (
            super().score(weights)
            if self.has_validation
            else self._mean(self._check_costs(weights))
        )

    def evaluate(self, weights: Tensor, held_out: bool = False) -> float:
        return self._mean(self._all_costs(weights, held_out))

    def judge(self, finalists: list[Tensor]) -> list[float]:
        """A row that fails is worse than any that works, for whichever weights."""
        costs = torch.stack([self._all_costs(w, self.has_validation) for w in finalists])
        self._failures = {
            digest(w): int((~x.isfinite()).sum()) for w, x in zip(finalists, costs, strict=True)
        }
        means = failures_as_worst(costs.flatten()).view_as(costs).double().mean(dim=1)
        return (means + self.sequential.scale.offset).tolist()

    def reported(self, weights: Tensor, judged: float) -> tuple[float, float | None]:
        self._still_failing = self._failures.get(digest(weights), 0)
        return super().reported(weights, judged)

    def stall(self, weights: Tensor, before: float, after: float) -> str:
        offset = self.sequential.scale.offset
        return super().stall(weights, before - offset, after - offset)

    @property
    def closing_seconds(self) -> float:
        """Three passes over all the rows, going by the time of a check."""
        return 3 * self._check_seconds * (self.rollouts.count / len(self._rows)) ** 0.75

    def state(self) -> State:
        own = {key: getattr(self, key) for key in _STORED}
        return own | {"scaling": self.scaling, "obstacle": self.rollouts.obstacle}

    def restore(self, state: State) -> None:
        vars(self).update(placed({key: state[key] for key in _STORED}, self.start.device))
        self.scaling, self.rollouts.obstacle = state["scaling"], state["obstacle"]
        self.preconditioner = self.noise.preconditioner(self.base)

    def _try_batching(self, weights: Tensor) -> None:
        rollouts, random = self.rollouts, self._random.fork(self.checked_at)
        if rollouts.is_batched and not self.is_tried:
            found = self.team.from_leader(
                lambda: obstacle(rollouts, weights, self.is_random, random)
            )
            self.is_tried = found is not None
            rollouts.unbatch(found or "")

    def _rescaled(self, weights: Tensor) -> Tensor:
        layout = self.network.layout
        if not (raw := self.raw_layers):
            return weights

        def observe(parts: Weights) -> LayerSamples:
            self.sequential((layout.join(parts), self._rows, 0), seen := self._observer())
            return seen.samples(turned=True)

        def score(each: Weights, count: int) -> Tensor:
            return torch.tensor([self._mean(self._check_costs(w)) for w in layout.join_each(each)])

        start = layout.split(weights)
        rescaled = self.team.from_leader(lambda: placed(for_raw_inputs(start, observe, raw), _HOST))
        chosen = layout.join(unless_trained(start, placed(rescaled, weights.device), score))
        return weights if chosen.equal(weights) else chosen

    def _observer(self) -> Observer:
        return Observer(self.network, OBSERVED_ROWS)

    def _measured_check(self, weights: Tensor, measures: bool = True) -> Tensor:
        costs = self._check_costs(weights, measures)
        self.checked_at = int(self.budget.evals[0])
        self.keep(weights, self._mean(costs))
        return costs

    def _check_costs(self, weights: Tensor, measures: bool = False) -> Tensor:
        def on_leader() -> tuple[Tensor, State, float]:
            seen, began = self._observer() if measures else None, time.perf_counter()
            calls = [(weights, self._rows, TRAINING_SEEDS + i) for i in range(self._repeats)]
            costs = torch.cat([self.sequential(call, seen) for call in calls]).cpu()
            seconds = time.perf_counter() - began
            if seen is not None:
                self.noise.measure(seen.samples(), self._random.fork(-1))
            return (
                costs,
                placed(self.scaling, _HOST) if self.team.size > 1 else self.scaling,
                seconds,
            )

        costs, self.scaling, self._check_seconds = self.team.from_leader(on_leader)
        return costs

    def _all_costs(self, weights: Tensor, held_out: bool) -> Tensor:
        """Return the cost of every row, or of every repeat where there are no rows."""
        sequential = self.validation if held_out and self.validation else self.sequential
        count = sequential.starts.count if sequential.starts else 1

        def on_leader() -> Tensor:
            parts = torch.arange(count, device="cpu").split(_ROWS_AT_ONCE) * self._repeats
            seeds = enumerate(parts, 2 * TRAINING_SEEDS)
            each = (sequential((weights, rows, seed)).expand(len(rows)) for seed, rows in seeds)
            return torch.cat(list(each)).cpu()

        with self.sequential.scale.unmarked():
            return self.team.from_leader(on_leader)

    def _mean(self, costs: Tensor) -> float:
        return float(failures_as_worst(costs).double().mean()) + self.sequential.scale.offset
