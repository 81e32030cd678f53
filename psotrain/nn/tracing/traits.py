"""A model, its loss and a sample of its data, tried out once to learn what they allow.

Nothing is assumed of a module or a loss that is not torch's own: each fast path is run on the
sample, and is used only if it gives what the model itself gives.
"""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from functools import cached_property

import torch
from torch import Tensor, nn

from psotrain.nn.data.batch import Batch
from psotrain.nn.model.layers import is_plain, plain_layers
from psotrain.nn.model.losses import Loss, LossFn
from psotrain.nn.model.memory import Snapshot, keeps_tensors
from psotrain.nn.model.network import Network, Weights
from psotrain.nn.tracing.first_run import first_output
from psotrain.nn.tracing.watch import Watch
from psotrain.support.nested import Output, map_tensors, stacked, tensors_in
from psotrain.support.precision import nearly_equal, product_error
from psotrain.support.seeding import next_draws, seeded_everywhere
from psotrain.support.stored import digest

_SAMPLE_ROWS, _TRIAL_ROWS, _FEW_ROWS, _REPEATS = 2048, 128, 32, 8

LinearCall = tuple[nn.Linear, Tensor]
"""A layer and its input."""


class ModelTraits:
    """What the evaluators need to know.

    Attributes:
        sample: Rows spread evenly over the data.
        few: The rows on which the loss is tried, since it may be slow. `few_output` is for them.
        loss_noise: The spread of the loss on those, from draws that no seed reaches.
        loss_spread: That from all of its draws.
        moving_buffers: The buffers that a forward pass changes.
        keeps_tensors: Whether a forward pass leaves anything else behind, such as a hidden state.
        is_random: Whether the model or the loss draws random numbers.
        layers: The model's layers if it is a plain stack, else None.
        linear_calls: The input of each plain linear layer on the sample.
        regression_layer: The last of them, if its output is returned and is like the targets.
        uncalled: The parameters that the sample did not use.
        row_bytes: The size of one row's activations, less those that all particles share.
        is_coarse: Whether the device multiplies with fewer digits than it stores, as TF32 does.
    """

    def __init__(self, network: Network, batch: Batch, loss_fn: LossFn | None) -> None:
        self.network = network
        self.is_coarse = product_error(network.device, network.dtype) > 5e-6
        stride = 1 if batch.form.shared else -(-len(batch) // _SAMPLE_ROWS)
        with torch.no_grad():
            try:
                self._try_out(
                    batch[torch.arange(0, len(batch), stride, device=network.device)], loss_fn
                )
            except Exception:
                if stride == 1:
                    raise
                self._try_out(batch, loss_fn)  # Some models and losses need every row.
            is_plain_form = batch.form.model is None
            self.layers = plain_layers(network.model, batch.inputs) if is_plain_form else None
            self.keeps_tensors = self.layers is None and self._model_keeps_tensors()
            self.loss_noise = 0.0 if self.loss.kind else self._loss_noise([0] * _REPEATS)
            self.loss_spread = (
                self._loss_noise(range(_REPEATS)) if self.loss.is_seeded else self.loss_noise
            )
            self.is_random |= self.loss.is_seeded or self.loss_noise > 0
            self.loss_reads_model = self.loss.kind is None and self.loss_changes()
            self.loss.traceable = self.loss.kind is not None or self._loss_is_traceable()

    def aligned(self, batch: Batch) -> Batch:
        """Return the batch with its targets as the loss needs them."""
        return batch.changed(target=self.loss.align(batch.target))

    def resetter(self) -> Callable[[], None]:
        """Return a function that undoes what forward passes from now on leave in the model."""
        is_needed = self.moving_buffers or self.keeps_tensors
        return Snapshot(self.network.model).restore if is_needed else lambda: None

    def _try_out(self, sample: Batch, loss_fn: LossFn | None) -> None:
        network, model = self.network, self.network.model
        before = {name: buffer.clone() for name, buffer in model.named_buffers()}
        with network.preserved(), network.seeded(0):
            self.output, self._origin = first_output(network, sample), network.read()
            after = next_draws(network.device, torch_only=True)
            self.moving_buffers = [
                name
                for name, buffer in model.named_buffers()
                if name in before and not buffer.equal(before[name])
            ]
        with network.seeded(0):
            self.is_random = after != next_draws(network.device, torch_only=True)
        try:
            self._try_loss(spread_rows(sample, _FEW_ROWS), sample, loss_fn)
        except Exception:  # It may need more rows. If it fails on those too, that is the error.
            self._try_loss(sample, sample, loss_fn)
        watch = self._watch({})
        self.linear_calls, calls = self._linear_calls(watch), watch.calls
        used = watch.strays.union(*({*call.weights, call.bias} for call in calls))
        self.uncalled = [name for name in network.parameters if name not in used]
        self.regression_layer: nn.Linear | None = None
        if self.linear_calls and self.sample.target.is_floating_point():
            layer, features = self.linear_calls[-1]
            last = [call for call in calls if call.operation.weight is layer.weight][-1]
            has_rows = len(features) == len(sample) and last.z.numel() == sample.target.numel()
            self.regression_layer = layer if has_rows and watch.returns(last) else None
        self.input_bytes = sum(x.nbytes for x in sample.inputs) // len(sample)
        self.output_bytes = sum(x.nbytes for x in tensors_in(self.output)) // len(sample)
        self.row_bytes = max(watch.activation_bytes // len(sample), self.output_bytes, 1)

    def _try_loss(self, few: Batch, sample: Batch, loss_fn: LossFn | None) -> None:
        network, device = self.network, self.network.device
        with network.preserved():
            with network.seeded(0):
                output = network.run(few.inputs)
            with seeded_everywhere(device, 0):
                self.loss = loss = Loss(loss_fn, output, few)
                self.few, self.sample, self.few_output = (
                    self.aligned(few),
                    self.aligned(sample),
                    output,
                )
                pair = map_tensors(torch.clone, (output, self.few.targets))
                loss.has_rows, after = (
                    loss.values([pair], self._origin)[0].ndim > 0,
                    next_draws(device),
                )
        with seeded_everywhere(device, 0):
            loss.is_seeded = after != next_draws(device)
        if digest(pair[1]) != digest(self.few.targets):
            raise ValueError("loss_fn changes its targets in place, so they cannot be reused")

    @cached_property
    def rows_are_independent(self) -> bool:
        """Whether the model gives the same for the two halves of the data as for the whole."""
        if self.layers is not None:
            return True
        is_tied = self.is_random or self.moving_buffers or self.sample.form.shared
        if is_tied or not isinstance(self.output, Tensor):
            return False
        halves, reset = self.sample.tiles(-(-len(self.sample) // 2)), self.resetter()

        def afresh(half: Batch) -> Tensor:
            reset()
            return self.network.run(half.inputs)

        return self.agrees(lambda: torch.cat([afresh(half) for half in halves]), self.output)

    @property
    def few_rows(self) -> Batch:
        """Enough of the sample to try a fast path on."""
        return self.sample.tiles(_TRIAL_ROWS)[0] if self.rows_are_independent else self.sample

    @cached_property
    def accepts_some_rows(self) -> bool:
        """Whether the model and the loss run on a part of the data."""
        half = spread_rows(self.few, len(self.few) // 2 + 1, cuts_shared=True)
        if half.form.shared and self.sample.inputs[half.form.shared[0]].dtype == torch.int64:
            return False  # It may hold the numbers of rows, as a graph's edges do.

        is_cut = not half.form.shared and len(self.few) < len(self.sample)
        return is_cut or self.runs_on(half, finitely=True)

    @cached_property
    def takes_small_batches(self) -> bool:
        """Whether the loss runs on a few rows, though they lack the rare classes. AUC may not."""
        target = self.sample.target
        if len(self.few) > _FEW_ROWS:
            return False
        if self.loss.kind or target[0].numel() > 1 or target.is_complex():
            return True
        _, kinds, counts = target.flatten().unique(return_inverse=True, return_counts=True)
        commonest = (kinds == counts.argmax()).nonzero()[:_FEW_ROWS, 0]
        return len(commonest) < 4 or self.runs_on(self.sample[commonest])

    def runs_on(self, rows: Batch, finitely: bool = False) -> bool:
        def loss() -> Tensor:
            value = self.loss.plain(self.network.run(rows.inputs), rows.targets, self._origin)
            return value.isfinite() | (not finitely)

        return self.agrees(loss, self._origin.new_ones(()))

    @cached_property
    def solvable_layer(self) -> nn.Linear | None:
        """The regression layer, if it is the whole output, trainable, and serves nothing else."""
        layer = self.regression_layer
        if layer is None or not isinstance(self.output, Tensor) or self.network.uses_autograd:
            return None
        names = [self.network.name_of(parameter) for parameter in layer.parameters()]
        changed = {name: w[0] for name, w in self.trial_weights().items() if name in names}
        seen: list[Tensor] = []  # By a hook, since the evaluators stop a pass with one.
        with layer.register_forward_pre_hook(
            lambda _, a, k: seen.extend([*a, *k.values()]), with_kwargs=True
        ):
            self.plain_output(changed)
        is_alone = seen and nearly_equal(seen[-1], self.linear_calls[-1][1])
        return layer if all(names) and is_alone else None

    def linear_calls_at(
        self, weights: Mapping[str, Tensor], batch: Batch | None = None
    ) -> list[LinearCall]:
        """Return `linear_calls` as they are with other weights, or on other rows."""
        return self._linear_calls(self._watch(weights, batch))

    def _watch(self, weights: Mapping[str, Tensor], batch: Batch | None = None) -> Watch:
        # Inference mode would hide an output that is changed in place afterwards.
        with self.network.preserved(), self.network.seeded(0):
            self.network.load(weights)
            with torch.inference_mode(False), torch.no_grad():
                return Watch(self.network, batch or self.sample, is_exact=True)

    def _linear_calls(self, watch: Watch) -> list[LinearCall]:
        plain: list = [m for m in self.network.model.modules() if is_plain(m, nn.Linear)]
        layers = {(id(layer.weight), id(layer.bias)): layer for layer in plain}
        found = (
            (layers.get((id(c.operation.weight), id(c.operation.bias))), c) for c in watch.calls
        )
        return [(layer, call.operation.x.detach()) for layer, call in found if layer]

    def trial_weights(self) -> Weights:
        """Return two sets of weights near the model's."""
        with self.network.seeded(0):
            noise = torch.randn_like(self._origin.expand(2, -1))
        return self.network.layout.split(self._origin + 0.1 * noise * (self._origin.abs() + 0.1))

    def plain_output(self, weights: Mapping[str, Tensor], batch: Batch | None = None) -> Output:
        """Return the model's own output with one set of weights, by default on the sample."""
        with torch.no_grad(), self.network.preserved(), self.network.seeded(0):
            self.network.load(weights)
            return map_tensors(torch.clone, self.network.run((batch or self.sample).inputs))

    def _model_keeps_tensors(self) -> bool:
        with self.network.preserved(), self.network.seeded(0):
            buffers = list(self.network.model.buffers())
            shapes = [buffer.shape for buffer in buffers]
            keeps = keeps_tensors(lambda: self.network.run(self.sample.inputs), buffers)
            return keeps or shapes != [buffer.shape for buffer in buffers]

    def held_loss(self, all_few: bool = True) -> Callable[[], Tensor]:
        """Return a function that gives the loss of one fixed output, with fixed draws."""
        rows, output = self.few, self.few_output
        if not all_few:  # Two rows that the loss does not fail on, to spare a slow one.
            pairs = (self.few[i : i + 2] for i in range(0, len(self.few) - 1, 2))
            if len(rows := next((x for x in pairs if self.runs_on(x, finitely=True)), rows)) == 2:
                output = self.plain_output(self.network.layout.split(self._origin), rows)

        def loss() -> Tensor:
            with self.network.seeded(0) if self.loss.is_seeded else nullcontext():
                return self.loss.plain(map_tensors(torch.clone, output), rows.targets, self._origin)

        return loss

    def loss_changes(self, reloads: bool = False) -> bool:
        """Whether other weights change the loss of a fixed output, as they do a penalty.

        They are first run. If it `reloads`, the old weights are then put back, and
        only what the pass has left in the model can count.
        """
        losses, own = [], self.network.layout.split(self._origin)
        for weights in (own, {name: 4 * w[0] for name, w in self.trial_weights().items()}):
            with self.network.preserved(), self.network.seeded(0):
                self.network.load(weights)
                self.network.run(self.few.inputs)
                self.network.load(own if reloads else {})
                losses.append(self._held_values())
        return (
            not nearly_equal(*losses) and not (losses[0] - losses[1]).abs() < 20 * self.loss_noise
        )

    def _held_values(self) -> Tensor:
        """The loss of the few rows, less any that it fails on."""
        pair = map_tensors(torch.clone, self.few_output), self.few.targets
        return self.loss.values([pair], self._origin)[0].nan_to_num(0, 0, 0).mean()

    def _loss_noise(self, seeds: Iterable[int]) -> float:
        values = []
        for seed in seeds:
            with self.network.preserved(), self.network.seeded(seed):
                self.network.run(self.few.inputs)
                values.append(self._held_values())
            if len(values) == 3 and all(nearly_equal(value, values[0]) for value in values):
                return 0.0
        return float(torch.stack(values).std())

    def _loss_is_traceable(self) -> bool:
        def twice(traceable: bool) -> Tensor:
            self.loss.traceable = traceable
            return self.loss.many(stacked([self.few_output] * 2), self.few.targets, 2, self._origin)

        with self.network.seeded(0):
            found: list = []
            if keeps_tensors(lambda: found.extend(twice(traceable=False).tolist())):
                return False
        return self.agrees(lambda: twice(traceable=True), self._origin.new_tensor(found))

    def agrees(self, attempt: Callable[[], Output], expected: Output) -> bool:
        """Whether `attempt` runs, batched throughout, and gives `expected` but for rounding."""
        with torch.no_grad(), self.network.preserved(), self.network.seeded(0):
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    pairs = list(zip(tensors_in(attempt()), tensors_in(expected), strict=True))
            except Exception:  # The plain path has already run, so the fault is the fast one's.
                return False
        is_batched = not any(re.search("batching rule|was resized", str(x.message)) for x in caught)
        return is_batched and all(_close(*pair, self.is_coarse) for pair in pairs)


def spread_rows(batch: Batch, count: int, cuts_shared: bool = False) -> Batch:
    """Return some rows, evenly through the sorted targets, so that a rare class is among them."""
    if len(batch) <= count or (batch.form.shared and not cuts_shared):
        return batch
    values = batch.target.reshape(len(batch), -1)[:, 0]
    order = (values.abs() if values.is_complex() else values).float().argsort(stable=True)
    places = torch.linspace(0, len(batch) - 1, count, device=order.device).round().long()
    return batch[order[places].sort().values]


def _close(found: Tensor, wanted: Tensor, is_coarse: bool) -> bool:
    if found.shape != wanted.shape or found.numel() == 0:
        return found.shape == wanted.shape
    found, wanted = (torch.view_as_real(x) if x.is_complex() else x for x in (found, wanted))
    found, wanted = found.float(), wanted.float()
    # Some may differ: rounding can tip a sign or an argmax.
    error, share = (3e-3, 0.8) if is_coarse else (1e-5, 0.99)
    tolerance = error * float(wanted.nan_to_num(0, 0, 0).abs().max())
    return bool(found.isclose(wanted, 1e-4, tolerance, equal_nan=True).float().mean() > share)
