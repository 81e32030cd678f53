"""What a few calls show of a loss. They are on a few rows, since it may be slow."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from functools import cached_property

import torch
from torch import Tensor

from psotrain.nn.data.batch import Batch
from psotrain.nn.model.calls import in_float64
from psotrain.nn.model.failures import LossScale
from psotrain.nn.model.losses import Loss, LossFn
from psotrain.nn.model.memory import keeps_tensors
from psotrain.nn.model.network import Weights
from psotrain.nn.tracing.model.trials import Trials
from psotrain.support.nested import Output, map_tensors, stacked
from psotrain.support.precision import nearly_equal
from psotrain.support.seeding import next_draws, seeded_everywhere
from psotrain.support.stored import digest

_FEW_ROWS = 31  # A prime that is rarely the size of another axis.
_REPEATS, _HUGE = 8, 1000


class LossTraits:
    """A loss, tried out.

    Attributes:
        few: The rows that it is tried on, and `few_output` the model's output on them.
        noise: The spread of the loss on those, from draws that no seed reaches.
        std: That from all of its draws.
        reads_model: Whether it depends on more than the output, as a penalty does.
    """

    loss: Loss
    few: Batch

    def __init__(self, trials: Trials, loss_fn: LossFn | None) -> None:
        self.trials, self.network, self.origin = trials, trials.network, trials.origin
        try:
            self._try_on(evenly_spaced_rows(trials.sample, _FEW_ROWS), loss_fn)
        except Exception:  # It may need more rows. If it fails on those too, that is the error.
            self._try_on(trials.sample, loss_fn)
        if not self.loss.kind:
            self._measure_scale()
        if not (self.loss.kind or self.loss.has_rows or self.runs_on(self.few, finitely=True)):
            self._leave_out_failures()
        loss = self.loss
        self.noise = 0.0 if loss.kind else self._std([0] * _REPEATS)
        self.std = self._std(range(_REPEATS)) if loss.is_seeded else self.noise
        self.reads_model = loss.kind is None and self.changes_with_weights()
        loss.traceable = loss.kind is not None or self._is_traceable()

    def _measure_scale(self) -> None:
        def values(output: Output) -> Tensor:
            pair = map_tensors(torch.clone, (output, self.few.targets))
            with self.network.preserved():
                return in_float64(self.loss.call((0, *pair)))

        others = {name: w[0] for name, w in self.trials.trial_weights().items()}
        with suppress(Exception):  # The model may check its own weights.
            self.loss.scale = LossScale.of(
                values(self.few_output), lambda: values(self.trials.plain_output(others, self.few))
            )

    def _leave_out_failures(self) -> None:
        """One row that gives NaN would hide all else about a loss that returns the mean."""
        rows = torch.arange(min(len(self.few), _FEW_ROWS), device=self.network.device)
        works = [row for row in rows if self.runs_on(self.few[row.repeat(2)], finitely=True)]
        if len(works) > 1 and self.runs_on(few := self.few[torch.stack(works)], finitely=True):
            self.few, self.few_output = few, self.trials.plain_output({}, few)

    def _try_on(self, few: Batch, loss_fn: LossFn | None) -> None:
        network, device = self.network, self.network.device
        with network.preserved():
            with network.seeded(0):
                self.few_output = network.run(few.inputs)
            with seeded_everywhere(device, 0):
                self.loss = loss = Loss(loss_fn, self.few_output, few)
                loss.align(self.trials.sample.target)  # It refuses labels that are not whole.
                self.few = few.changed(target=loss.align(few.target))
                pair = map_tensors(torch.clone, (self.few_output, self.few.targets))
                loss.has_rows = loss.values([pair], self.origin)[0].ndim > 0
                after = next_draws(device)
        with seeded_everywhere(device, 0):
            loss.is_seeded = after != next_draws(device)
        if digest(pair[1]) != digest(self.few.targets):
            raise ValueError("loss_fn changes its targets in place, so they cannot be reused")

    @cached_property
    def accepts_some_rows(self) -> bool:
        """Whether the model and the loss run on a part of the data."""
        half = evenly_spaced_rows(self.few, len(self.few) // 2 + 1, cuts_shared=True)
        if any(self.trials.sample.inputs[i].dtype == torch.int64 for i in half.form.shared):
            return False  # It may hold the numbers of rows, as a graph's edges do.

        is_cut = not half.form.shared and len(self.few) < len(self.trials.sample)
        return is_cut or self.runs_on(half, finitely=True)

    @cached_property
    def takes_small_batches(self) -> bool:
        """Whether the loss runs on a few rows, though they lack the rare classes. AUC may not."""
        target = self.trials.sample.target
        if len(self.few) > _FEW_ROWS:
            return False
        if self.loss.kind or target[0].numel() > 1 or target.is_complex():
            return True
        _, kinds, counts = target.flatten().unique(return_inverse=True, return_counts=True)
        commonest = (kinds == counts.argmax()).nonzero()[:_FEW_ROWS, 0]
        return len(commonest) < 4 or self.runs_on(self.trials.sample[commonest])

    def runs_on(self, rows: Batch, finitely: bool = False) -> bool:
        def loss() -> Tensor:
            value = self.loss.plain(self.network.run(rows.inputs), rows.targets, self.origin)
            return value.isfinite() | (not finitely)

        return self.trials.agrees(loss, self.origin.new_ones(()))

    def held(self, all_few: bool = True) -> Callable[[], Tensor]:
        """Return a function that gives the loss of the model's present output, with fixed draws."""
        rows = self.few if all_few else self._two_rows
        output = self.trials.plain_output({}, rows)

        def loss() -> Tensor:
            with self.network.seeded(0) if self.loss.is_seeded else nullcontext():
                return self.loss.plain(map_tensors(torch.clone, output), rows.targets, self.origin)

        return loss

    @cached_property
    def _two_rows(self) -> Batch:
        """Two that the loss does not fail on, to spare a slow one."""
        pairs = (self.few[i : i + 2] for i in range(0, len(self.few) - 1, 2))
        return next((x for x in pairs if self.runs_on(x, finitely=True)), self.few)

    @cached_property
    def is_sum(self) -> bool:
        """Whether the same rows twice over give twice the loss."""
        if self.loss.kind or self.loss.has_rows or self.few.form.shared:
            return False
        twice = self.few[torch.arange(len(self.few), device=self.network.device).repeat(2)]
        with suppress(Exception), self.network.preserved(), self.network.seeded(0):
            one, two = (
                float(self.loss.plain(self.trials.plain_output({}, x), x.targets, self.origin))
                for x in (self.few, twice)
            )
            return abs(two - 2 * one) < abs(two - one) / 2
        return False

    def changes_with_weights(self, reloads: bool = False) -> bool:
        """Whether other weights change the loss of a fixed output, as they do a penalty.

        They are first run. If it `reloads`, the old weights are then put back, and
        only what the pass has left in the model can count.
        """
        others = {name: 4 * w[0] for name, w in self.trials.trial_weights().items()}
        if (differs := self.differs_at(others, reloads)) or reloads:
            return differs
        with suppress(Exception):  # A penalty may be slack, or lost in rounding, at usual sizes.
            return self.differs_at({name: _HUGE * w for name, w in others.items()}, runs=False)
        return False

    def differs_at(self, others: Weights, reloads: bool = False, runs: bool = True) -> bool:
        losses, own = [], self.network.layout.split(self.origin)
        for weights in (own, others):
            with self.network.preserved(), self.network.seeded(0):
                self.network.load(weights if runs else own)
                self.network.run(self.few.inputs)
                self.network.load(own if reloads else weights)
                losses.append(self._held_values())
        return not nearly_equal(*losses) and not (losses[0] - losses[1]).abs() < 20 * self.noise

    def _held_values(self) -> Tensor:
        """The loss of the few rows, less any that it fails on."""
        pair = map_tensors(torch.clone, self.few_output), self.few.targets
        return self.loss.values([pair], self.origin)[0].nan_to_num(0, 0, 0).mean()

    def _std(self, seeds: Iterable[int]) -> float:
        values = []
        for seed in seeds:
            with self.network.preserved(), self.network.seeded(seed):
                self.network.run(self.few.inputs)
                values.append(self._held_values())
            if len(values) == 3 and all(nearly_equal(value, values[0]) for value in values):
                return 0.0
        return float(torch.stack(values).std())

    def _is_traceable(self) -> bool:
        def twice(traceable: bool) -> Tensor:
            self.loss.traceable = traceable
            return self.loss.many(stacked([self.few_output] * 2), self.few.targets, 2, self.origin)

        with self.network.seeded(0):
            found: list = []
            if keeps_tensors(lambda: found.extend(twice(traceable=False).tolist())):
                return False
        return self.trials.agrees(lambda: twice(traceable=True), self.origin.new_tensor(found))


def evenly_spaced_rows(batch: Batch, count: int, cuts_shared: bool = False) -> Batch:
    """Return some rows, evenly through the sorted targets, so that a rare class is among them."""
    if len(batch) <= count or (batch.form.shared and not cuts_shared):
        return batch
    values = batch.target.reshape(len(batch), -1)[:, 0]
    order = (values.abs() if values.is_complex() else values).float().argsort(stable=True)
    places = torch.linspace(0, len(batch) - 1, count, device=order.device).round().long()
    return batch[order[places].sort().values]
