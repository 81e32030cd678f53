"""Finds by trial how a loss can give each row its own value, and what that costs.

It is tried on a few rows only, since it may be slow, and only on outputs that the model can give.
"""

import copy
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from psotrain.nn.model.formulas import KNOWN, RowLosses, Targets, by_first, per_row
from psotrain.nn.tracing.facts import Facts
from psotrain.nn.tracing.losses.row_calls import RowCalls
from psotrain.nn.tracing.losses.surrogates import find_surrogate
from psotrain.nn.tracing.model.traits import ModelTraits
from psotrain.nn.tracing.passes.rows import move_rows
from psotrain.nn.tracing.steps import is_piecewise_constant
from psotrain.support.nested import Output, map_tensors, stacked, tensors_in, unbound
from psotrain.support.precision import nearly_equal

_MIN_CALLS_BY_ROWS = 400
"""Unless the time allows for so many, a loss is never called on one row at a time."""

GradientTest = Callable[[Callable[[Output], Tensor], Output, Output], bool]
"""Whether a loss has a gradient, going by the way from one output to another."""


class LossTrial:
    """Holds the model's outputs on a few rows: as it is, nudged, and with weights far off."""

    def __init__(self, traits: ModelTraits, axes: tuple[int, ...]) -> None:
        network, self.traits, self.targets = traits.network, traits, traits.of_loss.few.targets
        self.calls, weights = RowCalls(traits.loss, axes, network.read()[:0]), network.read()
        sizes = {
            name: p.square().mean().sqrt().expand_as(p) for name, p in network.parameters.items()
        }

        def outputs(change: Tensor) -> list[Output]:
            each = (network.layout.split(weights + size * change) for size in (0, 0.01, 1, -1))
            return [move_rows(traits.plain_output(w, traits.of_loss.few), axes, 0) for w in each]

        noise = torch.randn_like(weights)
        try:
            self.base, nudged, *far = outputs(noise * network.layout.join(sizes))
        except Exception:  # The model may check its own weights, so keep their signs.
            self.base, nudged, *far = outputs(noise.tanh() * weights / 2)
        self.nudged, self.varied = stacked([self.base, nudged]), stacked([self.base, *far])

    def kind(self) -> tuple[str, RowLosses]:
        """Return the cheapest way that trial shows to be right. The last is right for any loss."""
        calls, loss = self.calls, self.traits.loss
        ways: list[tuple[str, RowLosses]] = []
        if loss.traceable:
            ways += [("traced", self._unreduced), ("traced", calls.traced)]
        if not loss.is_seeded:
            ways += [("traced", calls.taped)]
        if loss.has_rows:
            ways += [("rows", replace(calls, cuts_rows=self._can_cut()).stacked)]
        else:
            ways += [("mean", partial(calls.alone, copies)) for copies in (1, 2)]
        for kind, rows in ways:
            with suppress(Exception), warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                if self._is_mean_of(rows) and not any("batching rule" in str(w) for w in caught):
                    return kind, rows
        return "tied", calls.in_turn

    def is_flat(self, rows: RowLosses) -> bool:
        """Whether the loss is a staircase in the outputs."""
        changes = [(x[0] != x[1]).reshape(x.shape[1], -1) for x in tensors_in(self.nudged)]
        moved = torch.cat(changes, dim=1).any(dim=1)  # In other rows the steps are the model's own.
        if not (
            moved.any()
            and is_piecewise_constant(rows(self.nudged, self.targets, self.base)[:, moved])
        ):
            return False
        far = rows(self.varied, self.targets, self.base).nan_to_num(0, 0, 0)
        return not 0 < (far - far[0]).abs().max() < 1e-3 * far.abs().max()  # Or it is rounding.

    def passes(self, test: GradientTest) -> bool:
        def loss(output: Output) -> Tensor:
            with self.traits.network.seeded(0):
                return self.calls.whole(output, self.targets)

        return test(loss, self.base, unbound(self.varied)[-1])

    def changes_with(self, rows: Tensor, share: float = 1e-4) -> bool:
        """Whether the loss is another on the same rows in another order, or repeated."""
        far, picked = unbound(self.varied)[-1], partial(map_tensors, lambda x: x[rows])
        outputs = far if self.calls.whole(far, self.targets).isfinite() else self.base
        with self.traits.network.seeded(0):
            before = self.calls.whole(outputs, self.targets)
        with self.traits.network.seeded(0):
            after = self.calls.whole(picked(outputs), picked(self.targets))
        return bool((before - after).abs() > share * before.abs() + 6 * self.traits.of_loss.std)

    def seconds(self, rows: int) -> float:
        """Return the time of a call on so many rows."""
        output, targets = map_tensors(lambda x: x[-rows:], (self.base, self.targets))
        times = []
        for _ in range(2):
            began = time.perf_counter()
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                self.calls.whole(output, targets)
            times.append(time.perf_counter() - began)
        return min(times)

    def by_rows(self, rows: RowLosses, is_sum: bool) -> Callable[[Output, Targets], Tensor]:
        """Return a function that gives, for one output, values whose mean is the loss."""
        each = self.calls.of_one(rows)
        if self.traits.loss.has_rows or not is_sum:
            return each
        ratio = self.calls.whole(self.base, self.targets) / rows(self.varied, self.targets)[0].sum()
        factor = 1 if ratio > 0.75 else 0.5  # Each row may have gone in twice.
        return lambda output, targets: each(output, targets) * factor * len(targets[0])

    def _can_cut(self) -> bool:
        """Whether a row's value stays the same among other rows, so that workers can share them."""
        pair = self.traits.of_loss.few_output, self.targets
        halved = map_tensors(lambda x: x[: len(x) // 2 + 1], pair)
        with suppress(Exception):
            whole, half = self.traits.loss.values([pair, halved], self.calls.like)
            return whole[: len(half)].allclose(half, 1e-4, equal_nan=True) and not any(
                self.calls.axes
            )
        return False

    def _unreduced(self, outputs: Tensor, targets: Targets, _: Output = None) -> Tensor:
        each: Any = copy.copy(self.traits.loss.given)  # Torch's own: a row alone loses its weight.
        each.reduction = "none"
        return per_row(torch.vmap(each, (0, None))(outputs, *targets))

    def _is_mean_of(self, rows: RowLosses) -> bool:
        """Whether the loss is a multiple of the mean of `rows`, on those that do not fail."""
        values = rows(map_tensors(torch.clone, self.varied), self.targets).to(self.calls.like)
        if values.shape != (3, len(self.targets[0])):
            return False
        wholes, means = [], []
        for output, each in zip(unbound(self.varied), values, strict=True):
            works = each.isfinite()
            kept = map_tensors(lambda x: x[works], (output, self.targets))  # noqa: B023
            wholes.append(self.calls.whole(*kept) if works.any() else each.new_zeros(()))
            means.append(each[works].mean().nan_to_num())
        whole, mean = torch.stack(wholes), torch.stack(means)
        factor = (whole * mean).sum() / mean.square().sum()
        is_close = whole.isclose(factor * mean, 1e-4, 6 * self.traits.of_loss.std).all()
        # One number that is the same for all three shows nothing. Values for each row do.
        if nearly_equal(whole.min(), whole.max()):
            return self.traits.loss.has_rows and bool(whole.isclose(mean, 1e-4).all())
        return bool(factor > 0 and is_close)


def try_loss(traits: ModelTraits, facts: Facts, test: GradientTest | None) -> Facts:
    """Add the loss's facts."""
    if traits.loss.kind is not None:
        rows = by_first(KNOWN[traits.loss.kind])
        return replace(facts, loss="traced", own_rows=rows, is_differentiable=test is not None)
    with traits.network.seeded(0), traits.network.preserved():
        trial = LossTrial(traits, facts.output_axes)
        order = torch.arange(len(traits.of_loss.few), device=traits.network.device)
        call, few = (0.0, 0.0) if traits.loss.traceable else map(trial.seconds, (2, len(order)))
        facts = replace(facts, seconds=(call, max(few - call, 0) / max(len(order) - 2, 1)))
        if not traits.loss.has_rows and call * _MIN_CALLS_BY_ROWS > facts.allowed_seconds:
            surrogate = find_surrogate(traits, trial.calls.whole, trial.base, trial.targets)
            return replace(facts, loss="", surrogate=surrogate)
        (kind, rows), is_ordered, is_sum = trial.kind(), False, False
        with suppress(Exception):  # It may need every row.
            is_ordered = kind == "tied" and trial.changes_with(torch.cat([order[1::2], order[::2]]))
            is_sum = trial.changes_with(order.repeat(2), share=0.05)
        if kind != "tied":
            by_rows = trial.by_rows(rows, is_sum)
            traits.loss.count_failures_by(
                by_rows, by_rows(traits.of_loss.few_output, trial.targets), is_sum
            )
        can_call = kind != "tied" or traits.of_loss.takes_small_batches
        surrogate, is_smooth = None, can_call and test is not None and trial.passes(test)
        is_flat = not can_call or (not is_smooth and trial.is_flat(rows))
        if is_flat or not (kind == "traced" or is_smooth or facts.has_penalty):
            surrogate = find_surrogate(traits, trial.calls.whole, trial.base, trial.targets)
    return replace(
        facts,
        loss=kind if can_call else "",
        own_rows=rows if can_call else None,
        is_traceable=traits.loss.traceable,
        is_piecewise_constant=is_flat and can_call,
        is_differentiable=is_smooth,
        is_ordered=is_ordered,
        is_sum=is_sum,
        can_batch=facts.can_batch and not is_ordered and not (is_sum and facts.has_penalty),
        surrogate=surrogate,
    )
