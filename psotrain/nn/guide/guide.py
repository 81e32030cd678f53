"""The guide's updates. They move the model's own weights."""

import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from typing import TypeVar

from torch import Tensor, nn

from psotrain.fusing.step import CapturedStep
from psotrain.nn.data.batch import Batch
from psotrain.nn.data.sources import Rows, Source
from psotrain.nn.guide.estimator import Estimator
from psotrain.nn.guide.layers import Dense, Gains, Table
from psotrain.nn.guide.probed import LooseWeights, ProbedLayer
from psotrain.nn.planning.plan import Stage
from psotrain.nn.planning.settings import DEFAULT_BATCH, GuideSettings
from psotrain.nn.run.meter import Meter
from psotrain.nn.supervised import held_out
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.tracing.facts import SQUARED_ERROR, Facts, LayerFacts
from psotrain.nn.tracing.model.traits import ModelTraits
from psotrain.nn.tracing.passes.watch import Watch
from psotrain.running.team import Team
from psotrain.support.stored import State
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.random import NoiseTable

T = TypeVar("T")

_KINDS: dict[str, type] = {"dense": Dense, "table": Table, "norm": Gains, "weights": LooseWeights}
_DAMPING = 0.1
"""Whitening raises weak directions. That pays only as far as the estimate is precise."""
_ROWS_TO_MEASURE, _BETWEEN_MEASURES = 2048, (4, 400)
_RATE_BY_PRECISION = 0.25
"""A layer's first rate goes as this power of its probes per output."""
_MEMORY, _MEMORY_AT_OUTPUTS = 0.9, 0.99
"""Of the second moments. An estimate from the outputs varies widely from batch to batch."""
_LAST_HEAD_NOISE, _DESERTED_SHARE = 0.6, 0.1
_AIM, _AIM_AT_OUTPUTS, _ADAPTATION = 0.8, 0.65, 0.7
"""The lengths of move that rates aim for. Of pure noise, a half is kept."""
_HIGHEST_AT_OUTPUTS = 0.1
"""A higher rate can saturate a softmax, which ends learning."""


class Guide:
    """Makes a stage's updates.

    Attributes:
        last: The layer whose outputs are in the units of the targets, as in a regression.
        measured: The batches for whitening, which needs more rows than an update may have.
        rates: Each layer's rate, before it falls with the budget.
        batches: How many batches have been drawn.
    """

    stored: tuple[str, ...] = ("rates", "updates", "batches", "measured_at")

    def __init__(
        self, setup: TrainingSetup, facts: Facts, stage: Stage, settings: GuideSettings,
        budget: Budget, team: Team, compiles: bool = False, estimator: type[Estimator] = Estimator,
    ) -> None:  # fmt: skip
        self.setup, self.stage, self.settings, self.budget = setup, stage, settings, budget
        traits, network = setup.traits, setup.network
        self.last = _in_units(traits, facts, stage)
        self.layers = [*map(self._layer, facts.layers)]
        for index, (layer, probes) in enumerate(zip(self.layers, stage.probes, strict=True)):
            layer.probes = probes
            layer.decay = stage.decay
            layer.is_chained = index in stage.backprop
            # A bias that makes up for its layer's moves can drift far, and a penalty feels that.
            layer.centres = layer.facts.is_direct and not facts.has_penalty
        self.source = self.measured = source = setup.source
        self.can_draw = facts.can_draw
        if facts.can_draw:
            sizes, rows = (stage.batch_size, max(stage.batch_size, _ROWS_TO_MEASURE)), source.sample
            rows = held_out.split(rows, stage.holds_out, setup.seed)[0] if stage.holds_out else rows
            sources = (Rows(rows, n, setup.seed + 1, facts.is_ordered) for n in sizes)
            self.source, self.measured = sources
        self.meter = Meter(budget, source.batch_rows)
        self._rows = min(self.source.batch_rows, stage.batch_size)
        self.estimator = estimator(setup, facts, stage, self.layers, self.meter, team)
        self.random = NoiseTable(setup.seed, network.device, network.dtype)
        self.rates = self._first_rates(stage.rate)
        self.updates = self.batches = self.measured_at = 0
        self._planned_passes = self.estimator.passes
        self.capture = CapturedStep("The guide's step", compiles, self._save)

    @property
    def round_updates(self) -> int:
        """The fewest in a round. They cost more than was planned once a layer has lost backprop."""
        return round(self.stage.round_updates * self._planned_passes / self.estimator.passes)

    @property
    def update_cost(self) -> float:
        """In evaluations."""
        return self.estimator.passes * self._rows / self.meter.rows_per_eval

    @property
    def left(self) -> float:
        """The share of the stage that is still to come."""
        left = self.stage.end - float(self.budget.spent[0])
        whole = self.stage.end - self.stage.begin
        return min(left / max(whole, 1e-9), 1)  # A resumed run may have been given more.

    @property
    def notes(self) -> list[str]:
        """Those on what has turned out slower than was planned."""
        refused = ((", ".join(x.parameters), x.refusal) for x in self.layers if x.refusal)
        unchecked = "The budget was too small to check the chain rule against probes."
        notes = [f"Probes train {names}, since {why}." for names, why in refused]
        if (penalty := self.estimator.penalty) and (names := ", ".join(penalty.rests)):
            notes.append(f"The penalty on {names} has no usual form, and is slow to follow.")
        return [*notes, unchecked] if self.estimator.is_unchecked else notes

    def calibrate(self) -> None:
        """Fit the probes to the model as it now is, if the budget can pay for that."""
        if not self.meter.can_pay(self.estimator.calibration_passes * self._rows):
            return
        watch = self.watch(self.source, self._rows)
        for layer in self.layers:
            layer.measure([watch], _DAMPING, self.random)
        self.estimator.calibrate(watch, self.random)
        if self.budget.max_evals is None and self.budget.max_seconds:
            self._hasten(self.budget.max_seconds - self.budget.spare_seconds)

    def _hasten(self, seconds: float) -> None:
        """Raise the rates for a slow, smooth model, as the plan does for a small budget."""
        if any(layer.is_non_smooth for layer in self.layers):
            return
        began = time.perf_counter()
        for _ in range(2):
            self.estimator.directions(self._paid_for(self.source, self._rows), 0, self.random)
        each = self.estimator.team.from_leader(lambda: time.perf_counter() - began)
        rate = self.settings.rate_for((self.stage.end - self.stage.begin) * seconds / each)
        self.rates = self._first_rates(max(rate, self.stage.rate))

    def _first_rates(self, rate: float) -> list[float]:
        """A layer with few probes for its outputs starts lower, since most of its move is noise."""
        precisions = [
            1 if x.by_backprop else min(x.probes / max(x.facts.outputs, 1), 1) for x in self.layers
        ]
        usual = statistics.geometric_mean(precisions)
        return [rate * (x / usual) ** _RATE_BY_PRECISION for x in precisions]

    def draw(self, source: Source) -> Batch:
        """Return a fresh batch. One count serves all sources, since a loader has one stream."""
        self.batches += 1
        return self.setup.traits.aligned(source.batch(self.batches - 1))

    def watch(self, source: Source, rows: int) -> Watch:
        """Run the model on a fresh batch."""
        return self.estimator.prober.watch(self._paid_for(source, rows), 0)

    def _paid_for(self, source: Source, rows: int) -> Batch:
        """Return a fresh batch, or so many rows from any part of it."""
        batch = self.draw(source)
        if rows < min(source.batch_rows, len(batch)):
            first = hash((self.setup.seed, self.batches)) % (len(batch) - rows + 1)
            batch = batch[first : first + rows]
        self.meter.charge(min(len(batch), rows))
        return batch

    def run(self, updates: int, spare: int = 0) -> None:
        """Make some updates, and leave `spare` evaluations. The rates fall to the stage's end."""
        affordable = max(self.budget.left * self.meter.rows_per_eval / 10, DEFAULT_BATCH)
        wanted = int(min(_ROWS_TO_MEASURE, self.source.rows, affordable))
        size = min(self.measured.batch_rows, wanted) if self.can_draw else self.measured.batch_rows
        batches = max(wanted // size, 1)
        watched = partial(self.watch, self.source, self._rows)
        for _ in range(updates):
            is_due = self._is_due
            rows = self.estimator.passes * self._rows + self.estimator.penalty_rows
            can_pay = self.meter.can_pay(rows + is_due * batches * size, spare)
            if self.left <= 0 or self.budget.exhausted or not can_pay:
                return
            if is_due:
                self._measure(batches, size)
                choices = self.estimator.choices
                self.estimator.review(self.updates, watched, self.random)
                if choices != self.estimator.choices:
                    self.capture.doubt()
            self._update()

    def adapt(self, lengths: Tensor, early: float) -> None:
        """Have each rate follow the length that the swarm chose, as far as it is `early` yet."""
        is_at_outputs = self.stage.follows == "outputs"
        aim = _AIM_AT_OUTPUTS if is_at_outputs else _AIM
        factors = (lengths - aim).clamp(-1, 1).mul(_ADAPTATION * early).exp().tolist()
        highest = max(_HIGHEST_AT_OUTPUTS, self.stage.rate) if is_at_outputs else 1.0
        pairs = zip(self.rates, factors, strict=True)
        self.rates = [min(rate * factor, highest) for rate, factor in pairs]

    def start_over(self) -> None:
        """Forget the momentum of updates that diverged, and go on far more gently."""
        self.rates = [rate / 10 for rate in self.rates]
        self.measured_at = -_BETWEEN_MEASURES[0]  # So that it is due.
        for layer in self.layers:
            layer.first_moments, layer.second_moments = [], []

    @property
    def _is_due(self) -> bool:
        """Whether the layers' inputs are to be measured again."""
        soonest, latest = _BETWEEN_MEASURES
        return not 0 < self.updates < self.measured_at + min(max(self.measured_at, soonest), latest)

    def _layer(self, facts: LayerFacts) -> ProbedLayer:
        return _KINDS[facts.kind](facts, self.setup.traits, self.last)

    def _measure(self, count: int, rows: int) -> None:
        watches = [self.watch(self.measured, rows) for _ in range(count)]
        few = 0 if self.last else min((self.settings.few_rows / self.source.rows) ** 2, 10)
        for layer in self.layers:
            layer.measure(watches, max(_DAMPING, few), self.random)
        self.measured_at = self.updates

    def _update(self) -> None:
        self.updates, left, head = self.updates + 1, self.left, self.estimator.head
        if head is not None and head.is_non_smooth:  # Noise that spans steps blurs the loss.
            head.fade = left + _LAST_HEAD_NOISE * (1 - left)
        batch = self._paid_for(self.source, self._rows)
        estimate = partial(self.estimator.directions, batch, random=self.random)
        with ExitStack() as stack:
            for stuck in self._stuck():
                stack.enter_context(stuck.loosened(left, self.random))
            directions = self._captured(estimate, batch)
        self.estimator.add_penalty(directions, len(batch), self.random)
        memory = _MEMORY_AT_OUTPUTS if head else _MEMORY
        for layer, rate in zip(self.layers, self.rates, strict=True):
            if layer in directions:
                layer.move(layer.smoothed(directions[layer], self.updates, memory), rate * left)

    def _stuck(self) -> list[Dense]:
        """Return the probed layers whose steps leave many branches without rows."""
        dense = (layer for layer in self.layers if isinstance(layer, Dense))
        stepped = (pair for pair in pairwise(dense) if pair[0].is_non_smooth and pair[0].may_widen)
        return [a for a, b in stepped if b.deserted > _DESERTED_SHARE and not a.by_backprop]

    def _captured(self, estimate: Callable[[int], T], batch: Batch) -> T:
        """`estimate` takes the seed of the draws that all probes share."""
        estimator, seed = self.estimator, hash((self.setup.seed, self.updates)) % 2**63
        calls = 1 + sum(x.probes for x in self.layers if not x.by_backprop) // estimator.team.size
        with self.setup.network.calls.batched(calls):  # A replay runs no Python that could count.
            return self.capture(
                lambda: estimate(seed),
                [*batch.inputs, *batch.targets],
            )

    def _save(self) -> Callable[[], None]:
        rows, evals, draws = self.meter.rows_seen, self.budget.evals, self.random.state()

        def undo() -> None:
            self.meter.rows_seen, self.budget.evals = rows, evals
            self.random.restore(draws)
            self.estimator.prober.reset()

        return undo

    def state(self) -> State:
        return {key: getattr(self, key) for key in self.stored} | {
            "rows_seen": self.meter.rows_seen,
            "random": self.random.state(),
            "layers": [layer.state() for layer in self.layers],
            **self.estimator.state(),
        }

    def restore(self, state: State) -> None:
        vars(self).update({key: state[key] for key in self.stored})
        self.meter.rows_seen = state["rows_seen"]
        self.random.restore(state["random"])
        for layer, stored in zip(self.layers, state["layers"], strict=True):
            layer.restore(stored)
        self.estimator.restore(state)


def _in_units(traits: ModelTraits, facts: Facts, stage: Stage) -> nn.Linear | None:
    """Return the last layer, if its outputs are in the targets' units, as not all are."""
    layer, target = traits.regression_layer, traits.sample.target
    if stage.follows == "surrogate" or (stage.is_newton and stage.follows == "outputs"):
        return layer if facts.surrogate and facts.surrogate[0] == SQUARED_ERROR else None
    if stage.follows in ("own rows", "gradient") or layer is None:
        return layer
    misses = layer(traits.linear_calls_at({})[-1][1]).view_as(target) - target
    is_close = misses.nan_to_num().norm() < (target - target.nanmean(dim=0)).nan_to_num().norm()
    return layer if stage.begin > 0 and is_close else None
