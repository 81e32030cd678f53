"""A model on rows of data, as a black box."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

import torch
from torch import Tensor

from psotrain.nn.data.batch import Batch
from psotrain.nn.data.sources import Rows
from psotrain.nn.ensemble.box import BlackBox
from psotrain.nn.ensemble.losses import KNOWN, CalledLoss, OutputLoss
from psotrain.nn.ensemble.units import are_unusual, differ_widely, measured_steps
from psotrain.nn.model.formulas import RowLosses
from psotrain.nn.model.network import Weights
from psotrain.nn.planning.ensemble_rules import EnsembleSize
from psotrain.nn.planning.plan import Stage
from psotrain.nn.run.meter import Meter
from psotrain.nn.scaling.preconditioner import Preconditioner, default_scales
from psotrain.nn.scaling.start import unless_trained
from psotrain.nn.scoring.outputs import FlatOutputs
from psotrain.nn.supervised import held_out
from psotrain.nn.supervised.task import DataTask
from psotrain.nn.tracing.passes.rows import move_rows
from psotrain.running.pool import Casualties, Lost
from psotrain.support.nested import unbound
from psotrain.swarm.accounting.budget import SpentError

_MIN_EVALS_TO_TRY, _MIN_TO_MEASURE, _CALLS_TO_MEASURE, _RAW_INPUTS = 100, 32, 5, 10
"""Fewer weights than the second are taken for physical quantities, as in any method."""


class DataOutputs(BlackBox):
    """Its particles are charged by their rows.

    Attributes:
        surrogate: The loss to follow in place of the user's, and where its rows lie in the output.
        pool: Makes the calls of an opaque model in other processes.
    """

    task: DataTask

    def __init__(
        self, task: DataTask, stage: Stage, surrogate: tuple[RowLosses, tuple[int, ...]] | None,
        pool: Callable[[list], list] | None,
    ) -> None:  # fmt: skip
        self.task, self.surrogate, self.pool, setup = task, surrogate, pool, task.setup
        self.size, self.bounds = EnsembleSize(*stage.ensemble), stage.box
        self.flat, self.source = FlatOutputs(setup.traits, setup.path), setup.source
        rows = task.rows(0)
        if stage.holds_out:
            rows = held_out.split(rows, stage.holds_out, setup.seed)[0]
        elif isinstance(self.source, Rows) and self.size.rows != self.source.batch_rows:
            self.source = Rows(self.source.sample, self.size.rows, setup.seed + 1)
        self.meter = Meter(task.budget, setup.source.batch_rows)
        self._batch, self._casualties = (-1, rows), Casualties("the model")
        self.usual_output = float((task.rows(0).target * 1.0).abs().nan_to_num(0, 0, 0).max())

    @property
    def affordable(self) -> float:
        passes = self.meter.rows_per_eval / self.source.batch_rows
        return self.task.budget.left * passes

    def precondition(self, weights: Tensor, tries: bool) -> None:
        task, layout = self.task, self.task.network.layout
        if self.bounds:  # A box stays a box only if each weight has a coordinate of its own.
            scales = layout.join(default_scales(task.network, layout.shapes))
            width = self.bounds[1] - self.bounds[0]
            scales = scales * (1 if 0.2 <= width <= 20 else width / 2)
            task.base, task.preconditioner = weights, Preconditioner(layout, weights, scales, [])
        elif tries and self._has_hidden_units(weights):
            self._measure_units(weights)
        else:
            task.precondition(
                weights, tries and task.budget.left >= _MIN_EVALS_TO_TRY, shrinks=True
            )

    def loss(self, batch: int) -> OutputLoss:
        rows, loss = self._rows(batch), self.task.setup.traits.loss
        if loss.kind is not None:
            return KNOWN[loss.kind](rows.target)
        return CalledLoss(
            partial(self._values, rows, self.task.mask_seed(batch)),
            self.task.setup.traits.of_loss.noise,
        )

    def state(self) -> int:
        return self.meter.rows_seen

    def restore(self, state: int) -> None:
        self.meter.rows_seen = state

    def _has_hidden_units(self, weights: Tensor) -> bool:
        """Whether anything is far from unit size, in a model that shows no layer to scale by."""
        rows, setup = self._rows(0), self.task.setup
        numbers = [x for x in (weights, *rows.inputs, rows.target) if x.is_floating_point()]
        is_raw = any(map(are_unusual, numbers)) or differ_widely(weights)
        is_affordable = _MIN_TO_MEASURE < len(weights) < self.affordable / _CALLS_TO_MEASURE
        return is_raw and is_affordable and self.size.remembers and not setup.traits.layer_weights

    def _measure_units(self, weights: Tensor) -> None:
        task, layout, rows = self.task, self.task.network.layout, self._rows(0)
        largest = max(
            (float(x.abs().mean()) for x in rows.inputs if x.is_floating_point()), default=0
        )
        if largest > _RAW_INPUTS and not (are_unusual(weights) or differ_widely(weights)):
            # Usual weights saturate on such inputs, and no small step recovers.
            start, shrunk = layout.split(weights), layout.split(weights / largest)
            weights = layout.join(unless_trained(start, shrunk, task.trial))

        def outputs(each: Tensor) -> Tensor:
            return self.outputs(layout.split(each), len(each), 0)

        wanted = float(rows.target.std().nan_to_num()) if rows.target.is_floating_point() else 1.0
        weights, steps = measured_steps(outputs, weights, wanted)
        task.base, task.preconditioner = weights, Preconditioner(layout, weights, steps, [])

    @contextmanager
    def _paying(self, count: int, batch: int) -> Iterator[None]:
        with self.task.network.calls.batched(count // self.task.team.size):
            self.meter.charge(count * self.source.batch_rows)
            yield

    def _rows(self, batch: int) -> Batch:
        if self._batch[0] != batch and self.source.batch_size:
            self._batch = batch, self.task.setup.traits.aligned(self.source.batch(batch))
        return self._batch[1]

    def _run(self, weights: Weights, count: int, batch: int) -> Tensor:
        rows, seed = self._rows(batch), self.task.mask_seed(batch)
        if self.pool is None or self.flat.form is None:
            return self.flat(weights, rows, count, seed)
        each = self.task.network.layout.join_each(weights)
        self._casualties.count(found := self.pool([(w, rows.inputs, seed) for w in each]))
        if any(x is Lost.OVERDUE for x in found):
            raise SpentError("max_seconds")
        size = max((len(x) for x in found if not isinstance(x, Lost)), default=1)
        lost = each.new_full((size,), math.nan)
        return torch.stack(
            [lost if isinstance(x, Lost) else torch.as_tensor(x).to(lost) for x in found]
        )

    def _values(self, rows: Batch, seed: int, outputs: Tensor, points: Tensor) -> Tensor:
        """Return the losses of outputs that are real or foretold."""
        traits, network, like = self.task.setup.traits, self.task.network, outputs[0, :0]
        shaped = self.flat.shaped(outputs)
        if self.surrogate is not None:
            function, axes = self.surrogate
            return function(move_rows(shaped, axes, 1), rows.targets).mean(dim=1).to(like)
        with network.seeded(seed) if traits.loss.is_seeded else nullcontext():
            if not traits.of_loss.reads_model:
                return traits.loss.many(shaped, rows.targets, len(outputs), like)
            weights, losses = self.task.preconditioner.weights(points.to(network.dtype)), []
            with network.preserved():
                for index, output in enumerate(unbound(shaped)):
                    network.load({name: w[index] for name, w in weights.items()})
                    losses.append(traits.loss.one(output, rows.targets, like))
        return torch.stack(losses)
