"""The rules for how many rows and probes the guide takes, from what they cost.

A loss's measured seconds count only in a run that time alone limits, so that any other repeats.
"""

import math
from dataclasses import dataclass, replace

from psotrain.nn.planning.options import Options
from psotrain.nn.planning.plan import Stage
from psotrain.nn.planning.settings import (
    CALL_COST,
    DEFAULT_BATCH,
    DEFAULT_UPDATES,
    GENERATIONS,
    PARTICLES,
)
from psotrain.nn.planning.swarm_rules import minibatches
from psotrain.nn.tracing.facts import Facts, LayerFacts

_NEWTON_RATE, _NEWTON_BATCH = 0.35, 256
_SMALLEST_BATCH, _DEFAULT_EPOCHS = 4, 10
_UPDATES, _TIMED_UPDATES = (200, 4000), 1000
"""The batch is resized to keep within these, or until `max_seconds` pays for so many."""
_PROBES = 4, 32
_PROBES_FOR_NORMS = 0.25
"""Their few weights matter less than a layer's."""
_MAX_WORK = 2**15
"""The outputs that all of a layer's probes compute, for one row."""
_WIDE = 8
"""With so many outputs for each probe, a layer learns far faster by backprop."""
_CALLS, _CALLED_PROBES = 256, 8
"""For an update, where each probe of each row takes a call of the loss."""
_TIED_ROWS = 32
"""The fewest that a loss which ties its rows together is given."""
_GUIDE_SHARE = {False: 3, True: 9}
"""Its cost over the swarm's, by whether layers are wide."""
_MAX_ROWS_TO_JUDGE_ON, _MIN_ROWS_TO_JUDGE_ON = 2048, 16
_ROUNDS = 100
"""The swarm's batch shrinks until one of its rounds takes at most the time over this."""


@dataclass(frozen=True)
class Sizes:
    facts: Facts
    options: Options

    def sized(self, stage: Stage) -> Stage:
        """Return a stage of the guide's with its probes, batch, rounds and first rate."""
        if not stage.follows:
            return stage
        stage = replace(stage, probes=tuple(self._probes(stage, x) for x in self.facts.layers))
        if stage.is_newton:
            stage = replace(stage, probes=tuple(map(self.facts.numbers, self.facts.layers)))
        stage = replace(stage, backprop=self._chained(stage))
        stage = self._with_rows(stage, self._batch_size(stage))
        scorings = (
            _GUIDE_SHARE[bool(stage.backprop) or self.is_wide(stage)] * PARTICLES * GENERATIONS
        )
        fewest = scorings / self._update_cost(stage)
        if self._time and (seconds := self._update_seconds(stage)):
            fewest = max(fewest, scorings * self._seconds(self._judged) / seconds)
        rate = (
            _NEWTON_RATE if stage.is_newton else self.options.settings.rate_for(self.updates(stage))
        )
        return replace(stage, rate=rate, round_updates=round(fewest))

    def is_wide(self, stage: Stage) -> bool:
        """Whether a layer's probes tell only a little of its gradient."""
        return any(layer.outputs >= _WIDE * probes for layer, probes in self._probed(stage))

    def updates(self, stage: Stage, spare: int = 0) -> float:
        """Return how many a stage can pay for, after `spare` evaluations."""
        share = stage.end - stage.begin
        if self._time and (seconds := self._update_seconds(stage)):
            return share * self._time / seconds
        return (share * (self.options.max_evals or math.inf) - spare) / self._update_cost(stage)

    def whole_updates(self, stage: Stage) -> float:
        """Return how many Gauss-Newton steps the budget pays for, on batches of the usual size."""
        return self.updates(self._with_rows(stage, min(_NEWTON_BATCH, self._judged)))

    def default_evals(self, stage: Stage) -> int:
        size = stage.batch_size
        epochs = _DEFAULT_EPOCHS * self._rows // max(size, DEFAULT_BATCH)
        return round(max(DEFAULT_UPDATES, epochs) * self._update_cost(stage))

    def loss_seconds(self, stage: Stage, evals: int) -> float:
        """Return about how long a stage's share of so many evaluations spends in the loss."""
        updates = (stage.end - stage.begin) * evals / self._update_cost(stage)
        return updates * self._update_seconds(stage)

    @property
    def judged_batch(self) -> int | None:
        """The swarm's batch."""
        facts, options = self.facts, self.options
        size = (
            minibatches(facts, options) if facts.rows > _MAX_ROWS_TO_JUDGE_ON else facts.batch_size
        )
        if not (self._time and facts.seconds[1] and facts.can_batch and options.may_batch):
            return size
        call = self._time * options.workers / (_ROUNDS * PARTICLES * GENERATIONS)
        least = _TIED_ROWS if facts.loss == "tied" else _MIN_ROWS_TO_JUDGE_ON
        rows = max(int(call / facts.seconds[1]), least)
        return rows if rows < (size or facts.rows) / 2 else size

    @property
    def last_passes(self) -> float:
        """The seconds that judging the start and the end on all the rows takes."""
        return 2 * self._seconds(self._rows) + self.facts.closing_seconds

    def _probes(self, stage: Stage, layer: LayerFacts) -> int:
        """More probes than numbers would add nothing, and a Hadamard matrix has a power of two."""
        facts = self.facts
        fewest, most = _PROBES
        is_slow = 0 < self._time < self._seconds(DEFAULT_BATCH * most) * _TIMED_UPDATES / 3
        if stage.follows == "outputs" and (facts.loss in ("mean", "tied") or is_slow):
            # Calls are then most of the cost, so the gradient that they give is worth more probes.
            fewest, most = (2, _CALLED_PROBES) if layer.role != "relayed" else (fewest, 2 * most)
        numbers = facts.count(layer.names) if layer.kind == "weights" else layer.outputs
        wanted = min(2 * numbers, most, _MAX_WORK // layer.work)
        if layer.kind == "norm" and layer is not facts.layers[-1] and not self.options.backprop:
            wanted = int(wanted * _PROBES_FOR_NORMS)
        return 2 ** (max(wanted, fewest).bit_length() - 1)

    def _chained(self, stage: Stage) -> tuple[int, ...]:
        """Return the layers from which autograd has a way to the loss, or to a probed layer."""
        has_gradient = stage.follows == "surrogate" or self.facts.is_differentiable
        ends = {"layers", "output"} if has_gradient and stage.follows != "outputs" else {"layers"}
        chained = list[int]()
        for index, (layer, probes) in enumerate(zip(self.facts.layers, stage.probes, strict=True)):
            # Before a step, probes do better than a slope, if there are enough of them.
            is_narrow = layer.leads_to == "layers" and 0 < layer.outputs < probes
            is_summed = stage.is_newton and not layer.is_plain  # Autograd would add up the rows.
            if (
                layer.leads_to in ends
                and not is_summed
                and not (is_narrow and self.facts.has_steps)
            ):
                chained.append(index)
        return tuple(chained) if self.options.backprop else ()

    def _batch_size(self, stage: Stage) -> int:
        """The guide does best with many small batches, and the swarm with a few large ones."""
        facts, probes = self.facts, self._probes_on_loss(stage)
        if self.options.max_calls:  # A call costs the same for fewer rows.
            return min(self._judged, 2 * _NEWTON_BATCH) if stage.is_newton else self._judged
        size, least, (fewest, most) = DEFAULT_BATCH, _SMALLEST_BATCH, _UPDATES
        if stage.is_newton:  # Its solve grows as the cube of the rows.
            size, most = _NEWTON_BATCH, 2**62
        if not facts.can_draw:  # A loader's batch is cut only to pay for enough updates.
            size = self._judged
        if probes and facts.loss in ("mean", "tied"):
            size = min(max(_CALLS // probes, _TIED_ROWS), size, DEFAULT_BATCH)
        if probes and facts.loss == "tied":  # Its cost grows as the square of the rows.
            least, most = _TIED_ROWS, 2**62
        if self._time:  # Below some milliseconds, smaller updates are no quicker.
            fewest, most = min(_TIMED_UPDATES, int(30 * self._time) + 1), 2**62
        if math.isfinite(count := self.updates(self._with_rows(stage, size))):
            count /= stage.end - stage.begin if self._time else 1
            size = max(min(size, int(size * count / fewest)), int(size * count / most), least)
        is_free = self._time and facts.can_draw and self.options.batch_size is None
        return min(size, self._rows if is_free else self._judged)

    def _with_rows(self, stage: Stage, rows: int) -> Stage:
        """Return a stage with that batch, and the price that follows from it."""
        facts, price = self.facts, 1.0
        if stage.follows == "outputs" and facts.loss in ("mean", "tied"):
            least = 0 if facts.is_traceable else CALL_COST * self._judged
            price = max(least, rows if facts.loss == "tied" else 1)
        return replace(stage, batch_size=rows, price=price)

    def _probes_on_loss(self, stage: Stage) -> int:
        if stage.is_newton:
            return 2 * self.facts.outputs * (stage.follows == "outputs")
        pairs = self._probed(stage)
        return sum(
            n for layer, n in pairs if stage.follows == "outputs" and layer.role != "relayed"
        )

    def _probed(self, stage: Stage) -> list[tuple[LayerFacts, int]]:
        pairs = enumerate(zip(self.facts.layers, stage.probes, strict=True))
        return [pair for index, pair in pairs if index not in stage.backprop]

    def _update_cost(self, stage: Stage) -> float:
        """In evaluations. A probe runs only what follows its layer, but counts in full."""
        passes: float = 1 + stage.backward_passes + sum(n for _, n in self._probed(stage))
        passes += self._probes_on_loss(stage) * (stage.price - 1)
        return passes * stage.batch_size / self._judged

    def _update_seconds(self, stage: Stage) -> float:
        """Those that an update spends in the loss."""
        if not (moved := self._probes_on_loss(stage) * stage.batch_size):
            return 0.0
        if self.facts.loss == "rows":
            return self._seconds(moved)
        return moved * self._seconds(stage.batch_size if self.facts.loss == "tied" else 1)

    def _seconds(self, rows: int) -> float:
        """Those of one call, shared out among the workers."""
        return (self.facts.seconds[0] + self.facts.seconds[1] * rows) / self.options.workers

    @property
    def _time(self) -> float:
        """The seconds allowed, if they alone limit the run."""
        return (self.options.max_evals is None and self.options.max_seconds) or 0.0

    @property
    def _rows(self) -> int:
        return int(self.facts.rows) if math.isfinite(self.facts.rows) else 0

    @property
    def _judged(self) -> int:
        return self.judged_batch or self._rows
