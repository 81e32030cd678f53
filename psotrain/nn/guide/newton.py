"""Gauss-Newton steps, where every unit has a probe of its own and so each row's slopes are known.

Each row gives one equation: that the root of its loss should fall to zero. The step is the
shortest that meets a batch's equations, starting from the last step (Goldshlager, Abrahamsen and
Lin, 2024). For a squared error that is Gauss-Newton, and for an absolute one it reweights it.
"""

from functools import partial

import torch
from torch import Tensor

from psotrain.nn.data.batch import Batch
from psotrain.nn.guide.guide import Guide
from psotrain.nn.guide.layers import Dense
from psotrain.nn.guide.noise import OneAtATime, faint_noise
from psotrain.nn.guide.probed import Gradient, LooseWeights, ProbedLayer
from psotrain.nn.scoring.outputs import flattened
from psotrain.nn.tracing.facts import LayerFacts
from psotrain.nn.tracing.passes.rows import move_rows
from psotrain.nn.tracing.passes.watch import Watch
from psotrain.support.nested import Output, filled, tensors_in

_NOISE, _NOISE_AT_OUTPUTS = 3e-3, 1e-3
_MOMENTUM, _WARM_UP, _LEVEL_MEMORY = 0.95, 30, 0.9
_ROUNDING, _WILD = 1e-5, 30
_FIRST_DAMPING, _ADAPTATION = 0.3, 1.5
_AIM = {False: 1.2, True: 0.8}
"""The length of move to aim for, by whether the targets are classes. Caution generalises better in
a regression, but classes must first get off their plateau."""


class NewtonGuide(Guide):
    """A guide whose update is such a step.

    Attributes:
        damping: In units of the rows' losses, whose running mean is `level`.
        steps: Each layer's last one.
    """

    stored = (*Guide.stored, "damping", "level", "steps")
    damping, level, steps = _FIRST_DAMPING, torch.zeros(0, device="cpu"), list[Tensor]()

    def calibrate(self) -> None:
        if not self.meter.can_pay(3 * self.estimator.passes * self._rows):
            return
        watch = self.watch(self.source, self._rows)
        for layer in self.layers:
            probes = layer.draw(watch, self.random)
            self.estimator.prober.try_batching(layer, watch, probes)

    def adapt(self, lengths: Tensor, early: float) -> None:
        """Moves that are mostly noise call for more damping, and timid ones for less."""
        aim = _AIM[self.estimator.facts.has_labels]
        self.damping *= float((aim - lengths.mean()).clamp(-1, 1).mul(_ADAPTATION * early).exp())

    def start_over(self) -> None:
        self.damping, self.level, self.steps = 10 * self.damping, self.level[:0], []

    @property
    def _is_due(self) -> bool:
        return not self.updates  # Only the data are standardised, and they stay as they are.

    def _layer(self, facts: LayerFacts) -> ProbedLayer:
        layer = (Dense if facts.is_plain else LooseWeights)(facts, self.setup.traits, self.last)
        layer.design, layer.noise = OneAtATime, _NOISE
        return layer

    def _update(self) -> None:
        self.updates += 1
        batch = self._paid_for(self.source, self._rows)
        found = self._captured(partial(self._equations, batch), batch)
        *factors, wanted, kernel = found
        layers = list(zip(factors[::2], factors[1::2], strict=True))
        level = wanted.clamp(max=_WILD * wanted.median()).square_().mean()[None]
        self.level = level.lerp(self.level, _LEVEL_MEMORY) if len(self.level) else level
        steps = self.steps or [x.new_zeros(d.shape[1], x.shape[1]) for d, x in layers]
        for (slopes, inputs), step in zip(layers, steps, strict=True):
            wanted = wanted.sub(torch.linalg.vecdot(slopes, inputs @ step.T), alpha=_MOMENTUM)
        kernel.diagonal().mul_(1 + _ROUNDING).add_(self.level, alpha=self.damping * len(wanted))
        factor, failed = torch.linalg.cholesky_ex(kernel)
        half = torch.linalg.solve_triangular(factor, wanted[:, None], upper=False)
        shares = torch.linalg.solve_triangular(factor.T, half, upper=True).nan_to_num_(0, 0, 0)
        shares.mul_(failed == 0)
        self.steps = [
            torch.addmm(step, (shares * slopes).T, inputs, beta=_MOMENTUM)
            for (slopes, inputs), step in zip(layers, steps, strict=True)
        ]
        rate = self.stage.rate * min(self.left, self.updates / _WARM_UP)
        for layer, step in zip(self.layers, self.steps, strict=True):
            layer.step(step, rate)

    def _equations(self, batch: Batch, seed: int) -> list[Tensor]:
        """Return each layer's slopes and inputs, then what each row wants, and the rows' kernel.

        A row's gradient is the outer product of those two, and is never formed.
        """
        estimator = self.estimator
        watch = estimator.prober.watch(batch, seed)
        roots = _roots(self._losses_and_slopes(watch).to(self.setup.network.dtype))
        found = self._gradients(watch)
        factors, kernel = list[Tensor](), roots.new_zeros(len(roots), len(roots))
        for layer in self.layers:
            slopes, inputs = layer.row_factors(watch, found.get(layer))
            slopes = (slopes.to(roots) / roots[:, None]).nan_to_num_(0, 0, 0)
            inputs = inputs.to(roots)
            kernel = kernel.addcmul(slopes @ slopes.T, inputs @ inputs.T)
            factors += [slopes, inputs]
        return [*factors, roots, kernel]

    def _gradients(self, watch: Watch) -> dict[ProbedLayer, Gradient]:
        """A layer whose result is the output needs no probes."""
        estimator, last = self.estimator, self.layers[-1]
        calls = last.calls(watch) if isinstance(last, Dense) and last.facts.is_output else {}
        if self.stage.differentiates or not calls:
            return estimator.gradients(watch, self.random)
        estimator.charge(last, watch, last.probes)
        others = [layer for layer in self.layers[:-1] if layer.is_called(watch)]
        found = estimator.probe(watch, others, self.random)
        return found | {last: {min(calls): estimator.at_outputs[0]}}

    def _losses_and_slopes(self, watch: Watch) -> Tensor:
        """Return the rows' losses. Their slopes at the outputs are what the probes then follow.

        The loss's own curvature would drown the small residuals of a precise fit.
        """
        estimator, axes = self.estimator, self.estimator.facts.output_axes
        base = move_rows(watch.output, axes, 0)
        flat = flattened(base, len(watch.batch), tensors_in(base)[0])
        size = faint_noise(flat, _NOISE_AT_OUTPUTS)
        count = 0 if self.stage.differentiates else flat.shape[1]
        moves = size * torch.eye(count, flat.shape[1], dtype=flat.dtype, device=flat.device)
        probes = flat + torch.cat([flat[:1] * 0, moves, -moves])[:, None]
        losses = estimator.rows(_shaped(probes, base), watch.batch.targets, base).to(flat)
        self.meter.charge(2 * count * (self.stage.price - 1) * len(flat))
        if count:
            slopes = (losses[1 : 1 + count] - losses[1 + count :]).T / (2 * size)
            gradient = _shaped(slopes.nan_to_num(0, 0, 0), base)
            estimator.at_outputs = tensors_in(move_rows(gradient, axes, 0, back=True))
        return losses[0]


def _shaped(flat: Tensor, like: Output) -> Output:
    """Return `[..., rows, numbers]` in the form of an output that has its rows first."""
    tensors = tensors_in(like)
    parts = flat.split([x[0].numel() for x in tensors], dim=-1)
    pairs = zip(parts, tensors, strict=True)
    return filled(like, (part.reshape(*flat.shape[:-2], *x.shape).to(x.dtype) for part, x in pairs))


def _roots(losses: Tensor) -> Tensor:
    """Return the roots of twice the losses, above a floor: zero, if that is a likely one."""
    losses = losses.nan_to_num(0, 0, 0)
    floor = (lowest := losses.min()).sub(losses.std(), alpha=2)
    excess = losses - floor.clamp(min=0).where(lowest >= 0, floor)
    return (2 * excess + 1e-6 * excess.mean() + 1e-30).sqrt()
