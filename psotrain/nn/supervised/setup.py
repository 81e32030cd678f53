"""All that a training method is given, checked; and how its weights are judged and installed."""

import copy
import math
import numbers
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from psotrain.nn.data.batch import Batch
from psotrain.nn.data.opening import hold_out, open_source
from psotrain.nn.data.reader import Reader, first_nan, refuse_nan
from psotrain.nn.data.sources import Rows, Source
from psotrain.nn.model.losses import LossFn
from psotrain.nn.model.modes import in_eval_mode
from psotrain.nn.model.network import Network, Weights
from psotrain.nn.model.settling import settle
from psotrain.nn.scaling.layers import LayerSamples, Observer, data_layers
from psotrain.nn.scoring.evaluators import fastest_path
from psotrain.nn.scoring.whole_data import (
    ROWS_FOR_STATISTICS,
    gather_statistics,
    pass_seconds,
    whole_loss,
)
from psotrain.nn.tracing.model.first_run import needed_as_floats
from psotrain.nn.tracing.model.traits import ModelTraits
from psotrain.swarm.result import Result

_MAX_ROWS_AT_ONCE = 4096
_RIDGE = 1e-5


class TrainingSetup:
    """A model, its data and its loss.

    Attributes:
        readout: The layer to solve by least squares, if any.
        ridge: The variance of noise on the readout's inputs that its solution allows for. Without
            it the weights grow so large that a cast or a step of Adam wrecks the fit.
        start: The weights that the model came with.
        buffers: Its buffers at that time.
    """

    def __init__(
        self,
        network: Network,
        data: object,
        loss_fn: LossFn | None,
        seed: int,
        batch_size: int | None = None,
        validation: object = None,
    ) -> None:
        self.network, self.seed = network, seed
        read = Reader(network.model, loss_fn, network.read())
        if isinstance(validation, numbers.Real):
            data, validation = hold_out(data, float(validation), read, seed)
        self.source = self._open(data, batch_size, read)
        with torch.no_grad():
            settle(network, self.source)
        self.start = network.read()
        self.buffers = {name: buffer.clone() for name, buffer in network.model.named_buffers()}
        self.traits = ModelTraits(network, self.source.sample, loss_fn)
        read.check = self._refuse_nan
        read.check(self.source.sample, "data")
        is_split = isinstance(self.source, Rows) and self.source.batch_size is not None
        if is_split and network.form.shared and not self.traits.of_loss.accepts_some_rows:
            raise ValueError("the data cannot be cut into batches, since an input has no rows")
        self.readout: nn.Linear | None = None
        self.ridge, self.validation = 0.0, None
        if validation is not None:
            validation = read.cast(validation) if isinstance(validation, Batch) else validation
            self.validation = open_source(validation, None, read, seed, "validation")
            read.check(self.validation.sample, "validation")
            _check_alike(self.source.sample, self.validation.sample)
        self._judged: list[tuple[Tensor, tuple[float, int]]] = []
        self._validated: list[tuple[Tensor, float]] = []
        self._whole = self.traits.aligned(self.source.sample)

    @property
    def is_steady(self) -> bool:
        """Whether the same weights always get the same loss."""
        return self.source.batch_size is None and not self.traits.is_random

    @property
    def searched(self) -> dict[str, Tensor]:
        """The trainable parameters, less those of a solved readout."""
        solved = {id(p) for p in self.readout.parameters()} if self.readout else set()
        return {name: p for name, p in self.network.parameters.items() if id(p) not in solved}

    @property
    def has_bottleneck(self) -> bool:
        last = self.traits.regression_layer
        inputs = sum(x[0].numel() for x in self.traits.sample.inputs if x.ndim)
        return last is not None and last.in_features < min(inputs, last.out_features)

    @cached_property
    def path(self) -> str:
        return fastest_path(self.traits)

    def layer_inputs(self, weights: Weights, batch: Batch | None = None) -> LayerSamples:
        """Return those of the linear layers with these weights, by default on the sample."""
        with self.network.preserved(), self.network.seeded(0), torch.no_grad():
            self.network.load(weights)
            with Observer(self.network) as seen:
                self.network.run((batch or self.traits.sample).inputs)
        return seen.samples(turned=True)

    @cached_property
    def data_layers(self) -> set[str]:
        return data_layers(self.layer_inputs, self.network.layout.split(self.start))

    def arranged(self, solves: bool, batch_size: int | None = None) -> "TrainingSetup":
        """Return a copy with a solved readout or none, and on the minibatches that a plan chose."""
        setup, traits = copy.copy(self), self.traits
        if batch_size not in (None, self.source.batch_size):
            setup.source = Rows(self.source.sample, batch_size, self.seed)
        setup.readout = last = traits.solvable_layer if solves else None
        if solves and last is None:
            raise ValueError(
                "readout='solve' uses least squares. It needs float targets shaped like the "
                "output, and the model to end in a plain, trainable nn.Linear used nowhere else"
            )
        if last is not None and setup.searched:
            # Huge weights come of units that nearly repeat each other. A bottleneck has none.
            setup.ridge = 0.0 if self.has_bottleneck else _RIDGE
        return setup

    def drop_short_cuts(self) -> None:
        """Try the model and the loss afresh, as they now are, and only call them from here on."""
        old, self.path = self.traits.loss, "loop"
        self.traits = ModelTraits(self.network, self.source.sample, old.given)
        loss = self.traits.loss
        loss.reads_model = self.traits.of_loss.reads_model
        if old.pool and not loss.reads_model:
            loss.pool, loss.workers = old.pool, old.workers
        self._whole = self.traits.aligned(self.source.sample)
        self.forget()

    def forget(self) -> None:
        """Judge all weights anew, since a callback may have changed the model or the loss."""
        self._judged, self._validated = [], []

    def judged_by(self, loss_fn: LossFn) -> "TrainingSetup":
        """Return a copy with another loss, which vmap can trace."""
        setup = copy.copy(self)
        setup.traits, setup._judged, setup._validated = copy.copy(self.traits), [], []
        setup.traits.loss = self.traits.loss.replaced(loss_fn)
        return setup

    def batch(self, index: int) -> Batch:
        if self.source.batch_size is None:
            return self._whole
        return self.traits.aligned(self.source.batch(index))

    def training_loss(self, weights: Tensor) -> float:
        """Return the model's own loss on all the data. A random model is put in eval mode."""
        return self.judged(weights)[0]

    def judged(self, weights: Tensor) -> tuple[float, int]:
        """Return that loss, and how many rows failed and were given the worst."""
        if (found := next((x for w, x in self._judged if w is weights), None)) is None:
            self.traits.loss.failures = 0
            found = (
                self._loss(weights, self.source, self.traits.is_random),
                self.traits.loss.failures,
            )
            others = self._judged[:1] + self._judged[1:][-4:]  # Some are asked about again.
            self._judged = [*others, (weights, found)]
        return found

    def validation_loss(self, weights: Tensor) -> float:
        if (found := next((x for w, x in self._validated if w is weights), None)) is None:
            found = self._loss(weights, self.validation or self.source, deployed=True)
            self._validated = [*self._validated[:1], *self._validated[1:][-4:], (weights, found)]
        return found

    def closing_seconds(self) -> float:
        """Return about how long it takes to judge the start and the end, and to install that."""
        traits, held_out = self.traits, self.validation.rows if self.validation else 0
        gatherings = bool(traits.moving_buffers) * (1 + traits.is_random + bool(held_out))
        gathered = ROWS_FOR_STATISTICS if isinstance(self.source, Rows) else self.source.rows
        rows = 2 * self.source.rows + gatherings * min(gathered, self.source.rows) + held_out
        return pass_seconds(traits) * rows if math.isfinite(rows) else 0.0

    def install(self, weights: Tensor) -> None:
        """Leave `weights` in the model, with the running statistics that belong to them."""
        self.network.write(weights)
        moving = self.traits.moving_buffers
        self.network.load_buffers({k: x for k, x in self.buffers.items() if k in moving})
        if self.traits.moving_buffers and not weights.equal(self.start):
            gather_statistics(self.traits, self.source, self.seed)

    def describe(self, result: Result, weights: Tensor) -> Result:
        """Return `result` as it stands with `weights`."""
        loss = self.training_loss(weights)
        run_losses = torch.tensor([loss], dtype=weights.dtype, device="cpu")
        return replace(result, best_x=weights.clone(), best_loss=loss, run_losses=run_losses)

    def _loss(self, weights: Tensor, source: Source, deployed: bool) -> float:
        with torch.no_grad(), self.network.preserved():
            if deployed:
                self.install(weights)
            with in_eval_mode(self.network.model) if deployed else nullcontext():
                return whole_loss(self.traits, weights, source, self.seed, deployed)

    def _open(self, data: object, batch_size: int | None, read: Reader) -> Source:
        source = open_source(data, batch_size, read, self.seed)
        self.network.form, sample = source.sample.form, source.sample
        few = sample if sample.form.shared else sample[:_MAX_ROWS_AT_ONCE]
        read.as_floats = needed_as_floats(self.network, few)
        source.sample = read.cast(sample)
        return source

    def _refuse_nan(self, batch: Batch, name: str) -> None:
        """Refuse targets that are not finite, unless the loss masks them."""
        for target in batch.targets:
            if (row := first_nan(target)) is None:
                continue
            first = max(row - _MAX_ROWS_AT_ONCE // 2, 0)
            near = batch if batch.form.shared else batch[first : first + _MAX_ROWS_AT_ONCE]
            output, targets = self.traits.plain_output({}, near), self.traits.aligned(near).targets
            with self.network.seeded(0):
                loss = self.traits.loss.plain(output, targets, self.start)
            if not loss.isfinite():
                refuse_nan(target, f"the targets of {name}")


def _check_alike(training: Batch, validation: Batch) -> None:
    """Sequences may differ in length, but flat rows must be of one width."""

    def widths(tensors: tuple[Tensor, ...]) -> list[int]:
        return [x[0].numel() if x.ndim <= 2 and x.is_floating_point() else -x.ndim for x in tensors]

    if training.form.shared:
        return
    for name, ours, theirs in (
        ("inputs", training.inputs, validation.inputs),
        ("targets", (training.target,), (validation.target,)),
    ):
        if widths(ours) != widths(theirs):
            shapes = [[list(x.shape) for x in tensors] for tensors in (theirs, ours)]
            raise ValueError("validation has {} shaped {}, but data has {}".format(name, *shapes))
