"""Gives layers their gradient by the chain rule, for as long as probes bear it out."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor
from torch.nn.functional import normalize

from psotrain.fusing.graph_breaks import graph_break
from psotrain.nn.backprop.losses import loss_gradient
from psotrain.nn.backprop.rerun import Rerun, Steps
from psotrain.nn.guide.estimator import Estimator
from psotrain.nn.guide.probed import Gradient, ProbedLayer
from psotrain.nn.guide.relay import Relay
from psotrain.nn.model.formulas import Targets
from psotrain.nn.tracing.passes.watch import Watch
from psotrain.support.nested import Output, filled
from psotrain.support.stored import State
from psotrain.swarm.random import Random

_STEP_WIDTH, _WIDTH_PER_INPUT = 0.7, 0.08
"""Where a step's slope is measured. Rows of few inputs lie close, and a wide ramp blurs them."""
_FIRST_RECHECK, _PROBES = 64, 8
_STORED = ("checked_at", "widenings", "is_calibrated")
_LEAST_AGREEMENT = {False: 0.5, True: 0.05}
"""By whether a layer is rough. Probes that cross steps are far from linear in their noise."""


class BackpropEstimator(Estimator):
    """Layers whose outputs leave torch are still probed, and autograd takes it from there."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._width = min(_WIDTH_PER_INPUT * max(self.traits.sample.input_size, 1), _STEP_WIDTH)
        self._is_calibrated = False
        self._checked_at, self._widenings = 0, dict[str, int]()

    @property
    def choices(self) -> list:
        return [*super().choices, self._has_jumps, self._widenings]

    def calibrate(self, watch: Watch, random: Random) -> None:
        self._differentiate_loss(watch.output, watch.batch.targets)
        super().calibrate(watch, random)
        self._is_calibrated = True

    def gradients(self, watch: Watch, random: Random) -> dict[ProbedLayer, Gradient]:
        layers = [layer for layer in self.layers if layer.is_called(watch)]
        chained = [layer for layer in layers if layer.by_backprop]
        rerun = self._rerun(watch, chained, random)
        output = filled(watch.output, map(rerun.value, watch.outputs))
        self._differentiate_loss(output, watch.batch.targets)
        found = self.by_probes(watch, [layer for layer in layers if layer not in chained], random)
        if chained:
            self.meter.charge(self.stage.backward_passes * self.charged_rows(watch))
            found |= self._chained(watch, rerun, chained, found)
        for call in watch.calls:  # A recorded step then has no need of the first pass.
            call.operation.x = rerun.value(watch.slot(watch.nodes[call.node], call.operation.x))
        return found

    def review(self, updates: int, watched: Callable[[], Watch], random: Random) -> None:
        """Size the steps' ramps. Check the gradients too, whenever the run has grown fourfold."""
        if not (chained := [layer for layer in self.layers if layer.by_backprop]):
            return
        if not updates or updates >= max(4 * self._checked_at, _FIRST_RECHECK):
            passes = self.passes + len(chained) * (2 * _PROBES + self.stage.backward_passes)
            if self.meter.can_pay(3 * passes * self.stage.batch_size):
                self._check(watched(), random, updates)
            elif not updates:
                self.is_unchecked = True
        if self._has_jumps and self.meter.can_pay(3 * self.passes * self.stage.batch_size):
            watch, self._widenings = watched(), {}
            layers = [layer for layer in chained if layer.by_backprop and layer.is_called(watch)]
            self._rerun(watch, layers, random, widens=True)

    def state(self) -> State:
        return super().state() | {key: getattr(self, f"_{key}") for key in _STORED}

    def restore(self, state: State) -> None:
        super().restore(state)
        vars(self).update({f"_{key}": state[key] for key in _STORED})

    @property
    def _has_jumps(self) -> bool:
        return not self._is_calibrated or any(layer.is_non_smooth for layer in self.layers)

    def _check(self, watch: Watch, random: Random, updates: int) -> None:
        """From the last layer to the first, since one that is refused changes those before it."""
        chained, self._checked_at = [layer for layer in self.layers if layer.by_backprop], updates
        layers = [layer for layer in self.layers if layer.is_called(watch)]
        self._differentiate_loss(watch.output, watch.batch.targets)
        probed = self.by_probes(watch, [x for x in layers if x not in chained], random)
        relay = self.relay(watch, probed[self.head]) if self.head in probed else None
        for layer in reversed([x for x in layers if x in chained]):
            own = relay if self.is_relayed(layer) else None
            refused = partial(self._refusal, layer, watch, probed, own)
            # A few probes may disagree by chance, but hardly twice.
            if refused(random.fork(updates)) and (refusal := refused(random.fork(-1 - updates))):
                layer.refusal = refusal
                probed |= self.probe(watch, [layer], random, own)

    def _refusal(
        self, layer: ProbedLayer, watch: Watch, probed: dict[ProbedLayer, Gradient],
        relay: Relay | None, random: Random,
    ) -> str:  # fmt: skip
        """Return why the chain rule is not to be trusted with this layer, if it is not."""
        try:
            rerun = self._rerun(watch, [layer], random, widens=True)
            gradient = self._chained(watch, rerun, [layer], probed)
        except Exception as error:
            return f"autograd fails on what follows ({str(error).strip().splitlines()[0][:160]})"
        self.meter.charge(self.stage.backward_passes * self.charged_rows(watch))
        noise, sides = layer.noise, []
        for side in (-1, 1):  # A mirrored pair cancels the loss's curvature.
            layer.noise = side * noise
            drawn, which = layer.draw(watch, random.fork(0)), range(min(layer.probes, _PROBES))
            self.charge(layer, watch, len(which))
            losses = self.prober.losses(layer, watch, drawn, which, relay)
            foretold = layer.linear_losses(watch, gradient[layer], drawn.changes(slice(len(which))))
            sides.append((losses if foretold.shape[1] > 1 else losses.sum(1, True), foretold))
        found, foretold = ((b - a).nan_to_num(0, 0, 0) for a, b in zip(*sides, strict=True))
        # A loss that has fallen to nothing is still a difference of terms of about unit size.
        size = sides[0][0].nan_to_num(0, 0, 0).abs().max().clamp(min=0.1 if self._checked_at else 0)
        if found.abs().max() <= 1e-5 * size:
            return ""  # The probes show nothing but rounding.
        agreement, doubt = _correlation(found, foretold)
        if agreement + 3 * doubt < _LEAST_AGREEMENT[layer.is_non_smooth]:
            return f"probes do not bear out the chain rule (a correlation of {agreement:.2f})"
        return ""

    def _rerun(
        self, watch: Watch, layers: list[ProbedLayer], random: Random, widens: bool = False
    ) -> Rerun:
        starts = [slot for layer in layers for slot in layer.slots(watch).values()]
        probed = (
            layer for layer in self.layers if not layer.by_backprop and layer.is_called(watch)
        )
        probed = (x for x in probed if x.facts.is_plain or not self.stage.is_newton)
        cut = {slot for layer in probed for slot in layer.slots(watch).values()}
        self._widenings = self._widenings.copy()  # A stored state may hold the old one.
        steps = Steps(self._width, self._has_jumps, random, self._widenings, widens)
        with self.prober.afresh():
            return Rerun(watch, starts, cut, steps)

    def _chained(
        self,
        watch: Watch,
        rerun: Rerun,
        layers: list[ProbedLayer],
        probed: dict[ProbedLayer, Gradient],
    ) -> dict[ProbedLayer, Gradient]:
        given = [*zip(watch.outputs, self.at_outputs, strict=False)]
        for layer, gradient in probed.items():
            slots = layer.slots(watch).items()  # Weights that were probed by rows pass nothing on.
            given += [(slot, gradient[key]) for key, slot in slots if key in gradient]
        with self.prober.afresh():
            found = rerun.gradients(given)
        return {
            layer: {
                key: found[slot].nan_to_num(0, 0, 0) for key, slot in layer.slots(watch).items()
            }
            for layer in layers
        }

    def _differentiate_loss(self, output: Output, targets: Targets) -> None:
        if self.stage.follows == "surrogate" or self.facts.is_differentiable:
            find = graph_break(self._loss_gradient) if self.is_users else self._loss_gradient
            with self.prober.seeded():
                self.at_outputs = find(output, targets)

    def _loss_gradient(self, output: Output, targets: Targets) -> list[Tensor]:
        """Return that of the sum of the rows' losses."""
        if self.stage.follows == "surrogate":
            return loss_gradient(lambda x: self.whole_loss(x, *targets) * len(targets[0]), output)
        rows = 1 if self.facts.is_sum and self.facts.loss != "tied" else len(targets[0])
        loss, like = self.traits.loss, self.prober.like
        return loss_gradient(lambda x: loss.plain(x, targets, like) * rows, output)


def _correlation(found: Tensor, foretold: Tensor) -> tuple[float, float]:
    """Return it with its standard error, which is large if a few rows hold most of both."""
    a, b = (normalize(x.flatten().cpu().double(), dim=0, eps=1e-300) for x in (found, foretold))
    agreement = a @ b
    return float(agreement), float((a * b - agreement * (a * a + b * b) / 2).norm())
