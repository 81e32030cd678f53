"""A model, its loss and a sample of its data, tried out once to learn what they allow.

Nothing is assumed of a module or a loss that is not torch's own: each fast path is run on the
sample, and is used only if it gives what the model itself gives.
"""

import warnings
from collections.abc import Callable, Mapping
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
from psotrain.support.nested import Output, map_tensors, tensors_in
from psotrain.support.precision import nearly_equal, product_error
from psotrain.support.stored import digest

_SAMPLE_ROWS, _TRIAL_ROWS = 2048, 128

LinearCall = tuple[nn.Linear, Tensor]
"""A layer and its input."""


class ModelTraits:
    """What the evaluators need to know.

    Attributes:
        sample: Rows spread evenly over the data.
        moving_buffers: The buffers that a forward pass changes.
        keeps_tensors: Whether a forward pass leaves anything else behind, such as a hidden state.
        is_random: Whether the model or the loss draws from torch's global generator.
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
            self.loss_reads_model = self.loss.kind is None and self._loss_reads_model()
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
            self.output = first_output(network, sample)
            self.loss = Loss(loss_fn, self.output, sample)
            self.sample = self.aligned(sample)
            self._origin = network.read()
            targets = map_tensors(torch.clone, self.sample.targets)
            self.loss.one(map_tensors(torch.clone, self.output), targets, self._origin)
            if digest(targets) != digest(self.sample.targets):
                raise ValueError("loss_fn changes its targets in place, so they cannot be reused")
            next_draw = torch.rand(2, device="cpu"), torch.rand(2, device=network.device)
            self.moving_buffers = [
                name
                for name, buffer in model.named_buffers()
                if name in before and not buffer.equal(before[name])
            ]
        with network.seeded(0):
            first_draw = torch.rand(2, device="cpu"), torch.rand(2, device=network.device)
        self.is_random = not all(map(torch.equal, first_draw, next_draw))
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
        half = self.sample[: len(self.sample) // 2 + 1]
        if half.form.shared and self.sample.inputs[half.form.shared[0]].dtype == torch.int64:
            return False  # It may hold the numbers of rows, as a graph's edges do.

        def loss() -> Tensor:
            return self.loss.one(self.network.run(half.inputs), half.targets, self._origin)

        return self.agrees(lambda: loss().isfinite(), self._origin.new_ones(()))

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

    def _loss_reads_model(self) -> bool:
        """Whether the loss depends on more than the output, as a weight penalty does."""
        losses = []
        far = {name: 4 * tensor for name, tensor in self.trial_weights().items()}
        for weights in (self.network.layout.split(self._origin[None]), far):
            with self.network.preserved(), self.network.seeded(0):
                self.network.load({name: tensor[0] for name, tensor in weights.items()})
                self.network.run(self.sample.inputs)
                output = map_tensors(torch.clone, self.output)
                losses.append(self.loss.one(output, self.sample.targets, self._origin))
        return not nearly_equal(*losses)

    def _loss_is_traceable(self) -> bool:
        def twice(traceable: bool) -> Tensor:
            self.loss.traceable = traceable
            outputs = map_tensors(lambda x: torch.stack([x, x]), self.output)
            return self.loss.many(outputs, self.sample.targets, 2, self._origin)[:1]

        with self.network.seeded(0):
            if keeps_tensors(lambda: twice(traceable=False)):
                return False
            expected = twice(traceable=False)
        return self.agrees(lambda: twice(traceable=True), expected)

    def agrees(self, attempt: Callable[[], Output], expected: Output) -> bool:
        """Whether `attempt` runs, batched throughout, and gives `expected` but for rounding."""
        with torch.no_grad(), self.network.preserved(), self.network.seeded(0):
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    pairs = list(zip(tensors_in(attempt()), tensors_in(expected), strict=True))
            except Exception:  # The plain path has already run, so the fault is the fast one's.
                return False
        is_batched = not any("batching rule" in str(warning.message) for warning in caught)
        return is_batched and all(_close(*pair, self.is_coarse) for pair in pairs)


def _close(found: Tensor, wanted: Tensor, is_coarse: bool) -> bool:
    if found.shape != wanted.shape or found.numel() == 0:
        return found.shape == wanted.shape
    found, wanted = (torch.view_as_real(x) if x.is_complex() else x for x in (found, wanted))
    found, wanted = found.float(), wanted.float()
    # Some may differ: rounding can tip a sign or an argmax.
    error, share = (3e-3, 0.8) if is_coarse else (1e-5, 0.99)
    tolerance = error * float(wanted.nan_to_num(0, 0, 0).abs().max())
    return bool(found.isclose(wanted, 1e-4, tolerance, equal_nan=True).float().mean() > share)
