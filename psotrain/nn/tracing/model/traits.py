"""A model, its loss and a sample of its data, tried out once to learn what they allow.

Nothing is assumed of a module or a loss that is not torch's own: each fast path is run on the
sample, and is used only if it gives what the model itself gives.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property

import torch
from torch import Tensor, nn

from psotrain.nn.data.batch import Batch
from psotrain.nn.model.layers import is_plain, plain_layers
from psotrain.nn.model.losses import LossFn
from psotrain.nn.model.memory import Snapshot, keeps_tensors
from psotrain.nn.model.network import Network
from psotrain.nn.operations.entries import Norm
from psotrain.nn.tracing.model.first_run import first_output
from psotrain.nn.tracing.model.loss_traits import LossTraits
from psotrain.nn.tracing.model.trials import Trials
from psotrain.nn.tracing.passes.watch import Watch
from psotrain.support.nested import Output, tensors_in
from psotrain.support.precision import nearly_equal
from psotrain.support.seeding import next_draws
from psotrain.support.stored import is_same

_SAMPLE_ROWS, _TRIAL_ROWS = 2048, 128

LinearCall = tuple[nn.Linear, Tensor]
"""A layer and its input."""


class ModelTraits(Trials):
    """What the evaluators need to know.

    Attributes:
        of_loss: What the loss has shown of itself.
        moving_buffers: The buffers that a forward pass changes.
        keeps_tensors: Whether a forward pass leaves anything else behind, such as a hidden state.
        is_random: Whether the model or the loss draws random numbers.
        is_noisy: Whether the model's outputs have noise that no seed reaches.
        stack: The model's layers if it is a plain stack, else None.
        linear_calls: The input of each plain linear layer on the sample.
        regression_layer: The last of them, if its output is returned and is like the targets.
        layer_weights: The parameters that are the weights of its linear operations.
        uncalled: The parameters that the sample did not use.
        row_bytes: The size of one row's activations, less those that all particles share.
        widest_row_bytes: That of the largest of them.
    """

    def __init__(self, network: Network, batch: Batch, loss_fn: LossFn | None) -> None:
        stride = 1 if batch.form.shared else -(-len(batch) // _SAMPLE_ROWS)
        super().__init__(network, batch[torch.arange(0, len(batch), stride, device=network.device)])
        with torch.no_grad():
            try:
                self._try_out(loss_fn)
            except Exception:
                if stride == 1:
                    raise
                self.sample = batch  # Some models and losses need every row.
                self._try_out(loss_fn)
            is_plain_form = batch.form.model is None
            self.stack = plain_layers(network.model, batch.inputs) if is_plain_form else None
            self.keeps_tensors = self.stack is None and self._model_keeps_tensors()

    def aligned(self, batch: Batch) -> Batch:
        """Return the batch with its targets as the loss needs them."""
        return batch.changed(target=self.loss.align(batch.target))

    def resetter(self) -> Callable[[], None]:
        """Return a function that undoes what forward passes from now on leave in the model."""
        is_needed = self.moving_buffers or self.keeps_tensors
        return Snapshot(self.network.model).restore if is_needed else lambda: None

    def _try_out(self, loss_fn: LossFn | None) -> None:
        network, model, sample = self.network, self.network.model, self.sample
        before = {name: buffer.clone() for name, buffer in model.named_buffers()}
        with network.preserved(), network.seeded(0):
            self.output = first_output(network, sample)
            after = next_draws(network.device)
            if before:  # Some move only after the weights have, as a spectral norm's do.
                network.load({name: w[0] for name, w in self.trial_weights().items()})
                with suppress(Exception):
                    network.run(sample.inputs)
            self.moving_buffers = [
                name
                for name, buffer in model.named_buffers()
                if name in before and not is_same(buffer, before[name])
            ]
        with network.seeded(0):
            self.is_random = after != next_draws(network.device)
        self.of_loss = LossTraits(self, loss_fn)
        self.loss = self.of_loss.loss
        self.sample = self.aligned(sample)
        self.is_random |= self.loss.is_seeded or self.of_loss.noise > 0
        watch = self._watch({})
        network.uses_autograd |= watch.has_transforms
        self.is_noisy = self._differs(watch.output) and self._differs(self.plain_output({}))
        self.is_random |= self.is_noisy
        self.linear_calls, calls = self._linear_calls(watch), watch.calls
        layers = (call for call in calls if not isinstance(call.operation, Norm))
        self.layer_weights = frozenset[str]().union(*(call.weights for call in layers))
        self.uncalled = [
            name
            for name in network.parameters
            if name not in watch.used and not watch.has_transforms
        ]
        self.regression_layer: nn.Linear | None = None
        if self.linear_calls and self.sample.target.is_floating_point():
            layer, features = self.linear_calls[-1]
            last = [call for call in calls if call.operation.weight is layer.weight][-1]
            has_rows = len(features) == len(sample) and last.z.numel() == sample.target.numel()
            self.regression_layer = layer if has_rows and watch.returns(last) else None
        self.output_bytes = sum(x.nbytes for x in tensors_in(self.output)) // len(sample)
        sizes = [size / len(sample) for size in watch.activation_bytes]
        self.row_bytes = int(max(sum(sizes), self.output_bytes, 1))
        self.widest_row_bytes = int(max(*sizes, self.output_bytes, 1))

    def _differs(self, output: Output) -> bool:
        pairs = zip(tensors_in(output), tensors_in(self.output), strict=False)
        return not all(
            a.layout != torch.strided or nearly_equal(a * 1.0, b * 1.0) for a, b in pairs
        )

    @cached_property
    def rows_are_independent(self) -> bool:
        """Whether the model gives the same for the two halves of the data as for the whole."""
        if self.stack is not None:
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
        calls = (
            call for call in watch.calls if call.z.dtype == self.network.dtype
        )  # Not autocast.
        found = ((layers.get((id(c.operation.weight), id(c.operation.bias))), c) for c in calls)
        return [(layer, call.operation.x.detach()) for layer, call in found if layer]

    def _model_keeps_tensors(self) -> bool:
        with self.network.preserved(), self.network.seeded(0):
            buffers = list(self.network.model.buffers())
            shapes = [buffer.shape for buffer in buffers]
            keeps = keeps_tensors(lambda: self.network.run(self.sample.inputs), buffers)
            return keeps or shapes != [buffer.shape for buffer in buffers]
