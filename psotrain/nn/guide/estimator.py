"""Estimates the gradient from forward passes alone: it probes each layer in turn."""

from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from psotrain.fusing.graph_breaks import graph_break
from psotrain.nn.data.batch import Batch
from psotrain.nn.guide.calibration import MAX_TRIALS, TRIAL_PROBES, calibrate
from psotrain.nn.guide.layers import Outputs
from psotrain.nn.guide.penalty import Penalty
from psotrain.nn.guide.probed import NOISES, Gradient, ProbedLayer
from psotrain.nn.guide.prober import Prober
from psotrain.nn.guide.relay import Relay
from psotrain.nn.model.failures import failures_as_worst
from psotrain.nn.model.formulas import RowLosses, Targets
from psotrain.nn.planning.plan import Stage
from psotrain.nn.planning.settings import CALL_COST
from psotrain.nn.run.meter import Meter
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.tracing.facts import Facts
from psotrain.nn.tracing.passes.rows import move_rows
from psotrain.nn.tracing.passes.watch import Watch
from psotrain.running.team import Team
from psotrain.support.nested import Output, map_tensors, tensors_in
from psotrain.support.stored import State
from psotrain.swarm.random import Random


class Estimator:
    """Follows what a stage says to, and charges for it.

    Attributes:
        head: The last layer, if it alone is probed on the loss for the layers that it relays.
        is_users: Whether the loss that it follows is the user's own code.
        rows: That loss, for each probe and row, and `at_outputs` its gradient, where that is known.
        is_unchecked: Whether the budget could not pay for a `review` that was needed.
    """

    def __init__(
        self, setup: TrainingSetup, facts: Facts, stage: Stage, layers: list[ProbedLayer],
        meter: Meter, team: Team,
    ) -> None:  # fmt: skip
        self.facts = facts
        self.stage = stage
        self.layers = layers
        self.meter = meter
        self.team = team
        self.traits = traits = setup.traits
        surrogate = facts.surrogate if stage.follows == "surrogate" else None
        rows = surrogate[1] if surrogate else cast(RowLosses, facts.own_rows)
        self.is_users, self.is_unchecked = not (surrogate or traits.loss.kind), False
        self.rows, self.at_outputs = graph_break(rows) if self.is_users else rows, list[Tensor]()
        self.prober = Prober(traits, facts.output_axes, self.rows)
        if stage.follows == "gradient" or stage.is_newton:
            self.prober.rows = self._linear_rows
        heads = (
            layer
            for layer in layers
            if layer.facts.role == "head" and stage.follows == "outputs" and not stage.is_newton
        )
        self.head, self.penalty = cast(Outputs | None, next(heads, None)), None
        if facts.has_penalty and not surrogate:
            self.penalty = Penalty(
                setup.network, setup.start, partial(traits.of_loss.held, facts.loss == "tied")
            )
        self._call_rows = max(round(CALL_COST * meter.rows_per_eval), 1)

    @property
    def passes(self) -> float:
        """Those over its batch that an estimate counts as."""
        probed = [layer for layer in self.layers if not layer.by_backprop]
        backward = self.stage.backward_passes * (len(probed) < len(self.layers))
        probes = sum(layer.probes * self._price(layer) for layer in probed)
        at_outputs = 2 * self.facts.outputs * (self.stage.price - 1) * self.stage.is_newton
        return 1 + backward + probes + at_outputs

    @property
    def calibration_passes(self) -> float:
        return 2 * self.passes + MAX_TRIALS * TRIAL_PROBES * sum(map(self._price, self.layers))

    @property
    def penalty_rows(self) -> int:
        """The most that a penalty can add to the cost of an estimate."""
        return self.penalty.max_calls * self._call_rows if self.penalty else 0

    @property
    def choices(self) -> list:
        """The Python values that an estimate depends on."""
        return [
            (layer.noise, layer.probes, layer.is_batched, layer.by_backprop)
            for layer in self.layers
        ]

    def whole_loss(self, output: Output, *targets: Tensor) -> Tensor:
        """Return the mean of the rows' losses, for one output as the model gives it."""
        return self.rows(
            move_rows(map_tensors(lambda x: x[None], output), self.facts.output_axes, 1), targets
        ).mean()

    def calibrate(self, watch: Watch, random: Random) -> None:
        """Choose each layer's noise, the head's first, since the others may need its gradient."""
        relay, layers = None, [layer for layer in self.layers if layer.is_called(watch)]
        for layer in sorted(layers, key=lambda layer: layer is not self.head):
            layer.noise, own = NOISES[1], relay if self.is_relayed(layer) else None
            self.prober.try_batching(layer, watch, layer.draw(watch, random), own)
            calibrate(layer, partial(self._trials, layer, watch, random, own), layer is self.head)
            if layer is self.head:
                relay = self.relay(watch, self.probe(watch, [layer], random)[layer])

    def review(self, updates: int, watched: Callable[[], Watch], random: Random) -> None:
        """Probes need no check."""

    def directions(
        self, batch: Batch, seed: int, random: Random
    ) -> dict[ProbedLayer, list[Tensor]]:
        """Return each layer's estimate of the gradient of the sum of the rows' losses."""
        found = self.gradients(watch := self.prober.watch(batch, seed), random)
        return {layer: layer.directions(watch, gradient) for layer, gradient in found.items()}

    def add_penalty(
        self, found: dict[ProbedLayer, list[Tensor]], rows: int, random: Random
    ) -> None:
        if self.penalty is not None:
            gradients, weight = self.penalty.gradients(random), self._penalty_weight(rows)
            self.meter.charge(self.penalty.calls * self._call_rows)
            for layer, directions in found.items():
                for direction, slope in zip(
                    directions, layer.as_directions(gradients), strict=False
                ):
                    direction.add_(slope, alpha=weight)

    def gradients(self, watch: Watch, random: Random) -> dict[ProbedLayer, Gradient]:
        return self.by_probes(
            watch, [layer for layer in self.layers if layer.is_called(watch)], random
        )

    def by_probes(
        self, watch: Watch, layers: list[ProbedLayer], random: Random
    ) -> dict[ProbedLayer, Gradient]:
        found = self.probe(watch, [layer for layer in layers if not self.is_relayed(layer)], random)
        if self.head in found:
            relay = self.relay(watch, found[self.head])
            found |= self.probe(
                watch, [layer for layer in layers if layer not in found], random, relay
            )
        return found

    def probe(
        self, watch: Watch, layers: list[ProbedLayer], random: Random, relay: Relay | None = None
    ) -> dict[ProbedLayer, Gradient]:
        """Each rank runs its share of every layer's probes."""
        rank, ranks = self.team.rank, self.team.size
        drawn = {layer: layer.draw(watch, random) for layer in layers}

        def share(layer: ProbedLayer) -> Tensor:
            self.charge(layer, watch, layer.probes)
            mine = range(layer.probes * rank // ranks, layer.probes * (rank + 1) // ranks)
            return self.prober.losses(layer, watch, drawn[layer], mine, relay)

        found = self.team.joined(lambda: [*map(share, drawn)]) if drawn else []
        may_fail = not self.traits.loss.kind and relay is None
        losses = map(failures_as_worst, found) if may_fail else found
        return {layer: drawn[layer].gradient(x) for layer, x in zip(drawn, losses, strict=True)}

    def is_relayed(self, layer: ProbedLayer) -> bool:
        return self.head is not None and layer.facts.role == "relayed"

    def relay(self, watch: Watch, gradient: Gradient) -> Relay:
        head = cast(Outputs, self.head)
        index, axis = min(head.calls(watch)), head.facts.axis
        return Relay(index, axis, axis.split(gradient[index], len(watch.batch)))

    def charge(self, layer: ProbedLayer, watch: Watch, probes: int) -> None:
        self.meter.charge(probes * self._price(layer) * self.charged_rows(watch))

    def charged_rows(self, watch: Watch) -> int:
        return min(len(watch.batch), self.stage.batch_size)

    def state(self) -> State:
        return {"penalty": self.penalty and self.penalty.state()}

    def restore(self, state: State) -> None:
        if self.penalty and state["penalty"]:
            self.penalty.restore(state["penalty"])

    def _linear_rows(self, outputs: Output, targets: Targets, base: Output) -> Tensor:
        """Return each probe's and row's loss, as far as the loss's gradient tells it."""
        gradients = tensors_in(move_rows(self.at_outputs, self.facts.output_axes, 0))
        parts = zip(tensors_in(outputs), tensors_in(base), gradients, strict=True)
        terms = [
            ((x - centre) * gradient).reshape(len(x), len(gradient), -1)
            for x, centre, gradient in parts
            if x.is_floating_point()
        ]
        return torch.cat(terms, dim=2).sum(dim=2)

    def _penalty_weight(self, rows: int) -> float:
        """Return what a penalty weighs beside the sum of so many rows' losses."""
        if not self.facts.is_sum:
            return rows
        return rows * (rows if self.facts.loss == "tied" else 1) / self.facts.rows

    def _price(self, layer: ProbedLayer) -> float:
        return 1 if self.is_relayed(layer) or self.stage.is_newton else self.stage.price

    def _trials(
        self, layer: ProbedLayer, watch: Watch, random: Random, relay: Relay | None, noise: float
    ) -> Tensor:
        """Return the losses of a few probes, which are the same each time but for their scale."""
        layer.noise, which = noise, range(min(layer.probes, TRIAL_PROBES))
        self.charge(layer, watch, len(which))
        return self.prober.losses(layer, watch, layer.draw(watch, random.fork(0)), which, relay)
