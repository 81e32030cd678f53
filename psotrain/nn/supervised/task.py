"""Rows of data and a loss, as a task."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

import torch
from torch import Tensor

from psotrain.fusing import replayed
from psotrain.fusing.graph_breaks import graph_break, is_capturing
from psotrain.nn.data.batch import Batch
from psotrain.nn.model.network import Layout, Weights
from psotrain.nn.run.choice import tables
from psotrain.nn.run.method import Method
from psotrain.nn.run.task import Task
from psotrain.nn.scaling import units
from psotrain.nn.scaling.preconditioner import Preconditioner
from psotrain.nn.scoring.evaluators import ReadoutEvaluator, build_evaluator
from psotrain.nn.supervised.scaling import measure_preconditioner, rescaled, shrunk
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.supervised.validation import Validation
from psotrain.nn.tracing.model.ties import untied
from psotrain.running.team import Team
from psotrain.support.stored import State, digest, placed
from psotrain.swarm.accounting.budget import Budget, SpentError
from psotrain.swarm.engine import Engine, Objective
from psotrain.swarm.fusion import CapturedMove
from psotrain.swarm.random import NoiseTable

_CLOSING_PASSES, _CLOSING_CHECKS = 6, 10
_REWHITENING = 250
"""The generations after which a regression's preconditioner is measured again."""


class DataTask(Task):
    """A swarm pays for its own particles, so that the last generation can be cut to the budget.

    Attributes:
        base: The weights that a swarm began with. It may search only some of them.
        subspace: The weights that it searches along a few directions.
        compiles: Whether the caller has asked for the compiler.
        has_callback: Whether the model or the loss may be changed between any two generations.
    """

    compiles = has_callback = _compiles_in_part = False
    closing_seconds, is_exhaustive = 0.0, True
    subspace: tuple[str, ...] = ()

    def __init__(
        self, setup: TrainingSetup, budget: Budget, team: Team | None = None,
        patience: float | None = None,
    ) -> None:  # fmt: skip
        super().__init__(network := setup.network, budget, setup.seed, team or Team())
        self.setup, self.start, self.base = setup, setup.start, setup.start
        self.random = NoiseTable(setup.seed, network.device, network.dtype)
        self.validation = Validation(setup, patience)
        self.selection, self.unused = self.validation.selection, tuple(setup.traits.uncalled)
        self.has_checks = self.has_validation = setup.validation is not None
        rows = f"{setup.source.rows:,}" if setup.source.rows < torch.inf else "a stream of"
        self.about = f"{network.layout.dim:,} weights and {rows} rows"
        self.preconditioner = Preconditioner(Layout({}), self.start[:0], self.start[:0], [])
        self._failures, self._stored = 0, tuple[object, State]((None, {}))
        self._choose_evaluator()

    @property
    def identity(self) -> State:
        setup = self.setup
        return {
            **setup.source.identity,
            "validation": setup.validation and setup.validation.identity["data"],
            "loss": setup.traits.loss.kind or "other",
            "readout": setup.readout is not None,
            "ridge": setup.ridge,
        }

    @property
    def notes(self) -> list[str]:
        notes = {
            f"Your loss still fails on {self._failures:,} rows, which best_loss counts as the "
            "worst.": self._failures,
            "Only the swarm's own update is compiled, since a callback may change the model in "
            "any generation.": self._compiles_in_part,
        }
        return [note for note, applies in notes.items() if applies]

    def rows(self, batch: int) -> Batch:
        if self._batch[0] != batch:  # A loader would have to read its way back.
            self._batch: tuple[int, Batch] = batch, self.setup.batch(batch)
        return self._batch[1]

    def mask_seed(self, batch: int) -> int:
        """Return the seed of the draws, such as dropout's, that all particles share."""
        return hash((self.seed, batch)) % 2**63

    def losses(self, weights: Weights, count: int, batch: int) -> Tensor:
        rows = self.rows(batch)
        if not self.is_steady and is_capturing():
            rows = (
                rows.changed()
            )  # What a batch has worked out and kept would not hold for the next.
        return self.evaluator(weights, rows, count, self.mask_seed(batch))

    def precondition(
        self, weights: Tensor, tries: bool, names: Collection[str] = (), shrinks: bool = False
    ) -> None:
        """`names` are the only parameters to search, in a model that is already trained.

        It `shrinks` the start of a bottleneck, for a method that can grow it again quickly.
        """
        setup, self.base = self.setup, weights
        parts = self.network.layout.split(weights)
        start = {name: parts[name] for name in names or setup.searched}
        if (tries := tries and bool(start)) and not names:
            start = rescaled(setup, start, self.trial, setup.traits.regression_layer)
        if tries and (setup.readout is not None or (shrinks and setup.has_bottleneck)):
            start = shrunk(setup, start, self.trial)
        self.preconditioner = measure_preconditioner(setup, start, self._whitens)
        if tries and (
            scales := units.loose_scales(self.network, start, self.trial, self.budget.left)
        ):
            self.preconditioner = self.preconditioner.with_scales(scales)

    def recentre(self, point: Tensor, generation: int, batch: int) -> bool:
        old = self.preconditioner
        best = {name: tensor[0] for name, tensor in old.weights(point).items()}
        trial = partial(self.trial, batch=batch)
        scales = units.loose_scales(self.network, best, trial, self.budget.left)
        # Units that have come to say nearly the same thing make a narrow valley, in which a swarm
        # with fixed coordinates stalls.
        if self._whitens and generation % _REWHITENING == 0:
            self.preconditioner = measure_preconditioner(self.setup, best, True, True)
        elif scales:
            self.preconditioner = old.moved(point)
        if scales:
            layout = Layout(scales)
            before = layout.join(old.layout.split(old.scale))
            scales = layout.split(units.rebalanced(before, layout.join(scales)))
            self.preconditioner = self.preconditioner.with_scales(scales)
        return self.preconditioner is not old

    def weights_at(self, point: Tensor) -> Tensor:
        layout = self.network.layout
        return layout.join(layout.split(self.base) | self.preconditioner.weights(point))

    def serve(self, engine: Engine, score: Objective) -> tuple[Objective, CapturedMove | None]:
        objective = self.team.share(graph_break(score) if self.has_callback else score)
        self._compiles_in_part = self.compiles and self.has_callback
        if not self._records:
            return objective, None

        def reads() -> list[Tensor]:
            rows = self._batch[1]
            return [*self.preconditioner.tensors, *rows.inputs, *rows.targets]

        is_users = not (self._is_sealed or self.has_callback)
        return objective, CapturedMove(
            engine, objective, self.compiles, reads, is_users, can_undo=True
        )

    @contextmanager
    def scoring(self) -> Iterator[None]:
        """Inference mode makes small operations cheaper, but must not reach the user's code."""
        calls, evals = self.network.calls, int(self.budget.evals[0])
        before = calls.made
        with torch.inference_mode() if self._is_sealed and not self._records else nullcontext():
            yield
        # A recorded generation runs no Python that could count them.
        calls.made = max(calls.made, before + (int(self.budget.evals[0]) - evals) // self.team.size)

    def spare_calls(self, is_resumed: bool) -> None:
        """Keep back those that the last choice and the result may need."""
        calls, before = self.network.calls, self.network.calls.made
        self.evaluate(self.start.clone())
        self.evaluate(self.start.clone(), self.has_validation)
        one_pass = (calls.made - before + 1) // 2
        extras = (
            is_resumed + 4 * self.has_validation + 3 * bool(self.unused or tables(self.network))
        )
        passes = (_CLOSING_PASSES + extras) * (1 + bool(self.setup.traits.moving_buffers))
        calls.spare = passes * one_pass + _CLOSING_CHECKS

    def drop_short_cuts(self, weights: Tensor) -> None:
        """Try the model afresh, at these weights, and only call it plainly from here on."""
        self.network.write(weights)
        self.setup.drop_short_cuts()
        self._choose_evaluator()

    def untied(self, weights: Tensor) -> Tensor:
        self.network.write(weights)
        self.network.load(untied(self.setup.traits, self.seed))
        return self.network.read()

    def begin(self, method: Method, weights: Tensor) -> None:
        self.team.agree(lambda: {"first batch": digest([self.rows(0).inputs, self.rows(0).target])})
        method.start(self.untied(weights))

    def review(self, method: Method) -> None:
        def candidates() -> list[Tensor]:
            return [*map(self.completed, method.candidates())]

        self.validation.review(self.history.length + 1, candidates)

    def progress(self, method: Method) -> Tensor:
        offset = self.setup.traits.loss.scale.offset
        return method.loss.cpu().double() + offset if offset else method.loss

    def evaluate(self, weights: Tensor, held_out: bool = False) -> float:
        return (
            self.setup.validation_loss(weights) if held_out else self.setup.training_loss(weights)
        )

    def completed(self, weights: Tensor) -> Tensor:
        """The readout is solved on all the data that is at hand."""
        if not isinstance(self.evaluator, ReadoutEvaluator):
            return weights
        setup, network = self.setup, self.network
        parts = network.layout.split(weights[None])
        rows = self.rows(0) if self.is_steady else setup.traits.aligned(setup.source.sample)
        with torch.no_grad(), network.preserved(), network.seeded(self.mask_seed(0)):
            return network.layout.join(parts | self.evaluator.solve(parts, rows, 1))

    def reported(self, weights: Tensor, judged: float) -> tuple[float, float | None]:
        with self.network.preserved():
            if self.setup.traits.moving_buffers:  # An observer's range is a part of the result.
                self.install(weights := weights.clone())
            loss, self._failures = self.setup.judged(weights)
        return loss, self.setup.validation_loss(weights) if self.has_validation else None

    def stall(self, weights: Tensor, before: float, after: float) -> str:
        traits, sample = self.setup.traits, self.setup.traits.sample
        # One of torch's losses can do no better than zero. The user's own may be minus a profit.
        if not after and (before or traits.loss.kind):
            return ""
        output = traits.plain_output(self.network.layout.split(weights))
        has_rows = isinstance(output, Tensor) and output.shape[:1] == (len(sample),)
        varies = all(x.ndim and x.ne(x[0]).any() for x in (sample.inputs[0], sample.target))
        if has_rows and varies and output.eq(output[0]).all():
            return "the model gives the same output for every row"
        return super().stall(
            weights, before - traits.loss.scale.offset, after - traits.loss.scale.offset
        )

    def install(self, weights: Tensor) -> None:
        self.setup.install(weights)

    def state(self) -> State:
        if self._stored[0] is not self.preconditioner:  # It is asked for in every generation.
            self._stored = self.preconditioner, self.preconditioner.state()
        return {"base": self.base, "preconditioner": self._stored[1]}

    def restore(self, state: State) -> None:
        state = placed(state, self.network.device)
        self.base = state["base"]
        self.preconditioner = Preconditioner.from_state(state["preconditioner"])

    def _keep_time(self) -> None:
        """A slow loss is not called on and on, once there is a generation to fall back on."""
        is_searching = self.network.calls.is_searching and self.history.length
        if is_searching and self.team.size == 1 and self.budget.is_overdue():
            raise SpentError("max_seconds")

    def _choose_evaluator(self) -> None:
        setup = self.setup
        self.evaluator = build_evaluator(setup.traits, setup.path, setup.readout, setup.ridge)
        self.is_steady, self._batch = setup.is_steady, (0, setup.batch(0))
        setup.traits.loss.keep_time = self._keep_time
        self._is_sealed = setup.path == "stack" and setup.traits.loss.kind is not None

    @property
    def _records(self) -> bool:
        return self.compiles or replayed.has_graphs(self.network.device)

    @property
    def _whitens(self) -> bool:
        """Whitening speeds up a regression. It makes a classifier generalise worse, and a solved
        readout has no need of it."""
        return self.setup.traits.regression_layer is not None and self.setup.readout is None
