"""The guide proposes moves, and a swarm searches their span."""

import math

import torch
from torch import Tensor

from psotrain.nn.guide.guide import Guide
from psotrain.nn.guide.probed import LooseWeights
from psotrain.nn.methods.base import SwarmMethod
from psotrain.nn.model.network import Weights
from psotrain.nn.planning.settings import GENERATIONS, PARTICLES
from psotrain.nn.scaling.units import loose_scales
from psotrain.nn.scoring.evaluators import build_evaluator
from psotrain.nn.supervised import guard
from psotrain.nn.supervised.scaling import rescaled
from psotrain.nn.supervised.task import DataTask
from psotrain.nn.supervised.validation import Validation
from psotrain.support.stored import State, placed
from psotrain.swarm.engine import Engine, answer
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.spaces.space import Space
from psotrain.swarm.spaces.steps import StepControl

_ROUND_UPDATES = 10, 100
"""Rounds start short, so that the swarm soon mends a wrong rate, and grow."""
_SMALL_BUDGET = 1200
"""Shorter rounds for validation cost about a quarter of this."""
_PENALTY_MOVE = 1.5
"""The move down a penalty, in lengths of the guide's."""
_VELOCITY_LIMIT, _OWN_SHARE, _SECOND_SHARE = 0.5, 0.5, 0.25


class Guided(SwarmMethod[DataTask]):
    """In each round the guide makes some updates, and a new swarm chooses how much of them to keep.

    It does so on fresh rows, by the loss that the guide follows. A particle gives each layer a
    length for its move and one for its previous move, and a layer's rate then follows the length
    chosen. Unlike the other methods, this one keeps its latest weights in the model.

    Attributes:
        origin: The weights that this round began with.
        moves: The guide's move from there, and a second one, `[2, weights]`.
        standing: The loss on this round's rows with no move at all.
        validation: Its own, if it follows a surrogate. `reported` is then the user's loss.
    """

    format = ("guide", 2)
    stored = ("round", "batch", "standing", "origin", "moves", "reported")
    description = ()

    def __init__(
        self, task: DataTask, algorithm: Algorithm, particles: int | None, guide: Guide
    ) -> None:
        self.guide, self.plan, self.setup = guide, guide.stage, task.setup
        self.dim, usual = 1 + 2 * len(guide.layers), max(PARTICLES, algorithm.fewest_particles)
        super().__init__(
            task, algorithm, algorithm.size(self.dim, usual if particles is None else particles)
        )
        self.budget, self.layout = task.budget, task.network.layout
        self.layer_of = {
            name: i for i, layer in enumerate(guide.layers) for name in layer.parameters
        }
        self.round, self.batch, self.standing, self.rows = 0, 0, math.inf, task.rows(0)
        self.origin, self.moves = task.start, task.start.new_zeros(2, self.layout.dim)
        self.evaluator, self.objective = task.evaluator, task.team.share(self._score)
        self.reported: Tensor | None = None
        self.validation: Validation | None = None
        if self.plan.follows == "surrogate":
            setup = task.setup.judged_by(guide.estimator.whole_loss)
            self.evaluator = build_evaluator(setup.traits, setup.path)
            self.validation = Validation(setup, task.validation.patience, GENERATIONS)

    @property
    def notes(self) -> list[str]:
        return [self.guide.capture.note, *self.guide.notes]

    @property
    def loss(self) -> Tensor:
        return super().loss if self.reported is None else self.reported

    @property
    def can_end(self) -> bool:
        return self.engine.swarm.generation >= GENERATIONS

    def start(self, weights: Tensor) -> None:
        network = self.task.network
        network.write(weights)
        if self._can_try and (self.plan.is_rival or not self.plan.begin):
            start = rescaled(self.setup, self.layout.split(weights), self._trial, self.guide.last)
            network.load(start)
            if isinstance(rest := self.guide.layers[-1], LooseWeights):
                scales = loose_scales(network, start, self._trial, self.budget.left)
                rest.scale = rest.layout.join(rest.layout.split(rest.scale) | scales)
        self.guide.calibrate()
        self.origin = network.read()
        self._new_engine()

    def step(self) -> None:
        engine = self.engine
        can_pay = self.budget.left > self.guide.update_cost + 2 * self.size + 4
        if not self.round:
            self._next_round(engine)
        elif self.can_end and can_pay:
            self._accept(engine)
            self._next_round(engine)
        with self.task.scoring():
            answer(engine.unrecorded_generation(), self.objective)
        if self.validation is not None:
            self.validation.review(self.task.history.length + 1, self.candidates)

    def candidates(self) -> list[Tensor]:
        return [self.layout.join(self._weights(self._best_lengths(self.engine)))]

    def state(self) -> State:
        selection = self.validation and vars(self.validation.selection).copy()
        return super().state() | {"guide": self.guide.state(), "selection": selection}

    def restore(self, state: State) -> None:
        if state["batch"] != self.batch:  # A loader would have to read its way back.
            self.rows = self.setup.batch(state["batch"])
        super().restore(state)
        if self.validation is not None:
            vars(self.validation.selection).update(placed(state["selection"], self.origin.device))
        self.guide.restore(placed(state["guide"], self.origin.device))
        self.task.network.write(self.origin)

    def _space(self) -> Space:
        network, success = self.task.network, self.algorithm.usual_success
        return StepControl(self.dim, _VELOCITY_LIMIT, success, network.device, network.dtype)

    def _score(self, points: Tensor) -> Tensor:
        return self._losses(self._weights(_lengths(points)), len(points))

    def _losses(self, weights: Weights, count: int) -> Tensor:
        return self.evaluator(weights, self.rows, count, self.task.mask_seed(self.round))

    def _trial(self, weights: Weights, count: int) -> Tensor:
        self.budget.charge(count)
        return self._losses(weights, count).nan_to_num(math.inf, math.inf, math.inf)

    def _round_updates(self) -> int:
        fewest, most = _ROUND_UPDATES
        updates = max(min(fewest * (2 + self.round) // 2, most), self.guide.round_updates)
        can_pay = (self.budget.max_evals or math.inf) > _SMALL_BUDGET
        if (self.setup.validation is not None and can_pay) or self.plan.holds_out:
            # Validation comes between rounds, and a long one can learn few rows by heart unseen.
            return min(updates, max(fewest, self.guide.updates // 2))
        return updates

    def _next_round(self, engine: Engine) -> None:
        network, guide, size = self.setup.network, self.guide, engine.swarm.size
        self.origin = network.read()
        if self.task.has_callback or guard.is_due(GENERATIONS * self.round):
            guide.capture.doubt()  # The model may do something else by now.
        guide.run(self._round_updates(), size + 4)
        self.round += 1
        both = torch.stack([self.origin, network.read()])
        network.write(self.origin)
        self.standing, reached, move = math.inf, math.inf, both[1] - self.origin
        for _ in range(3):  # Some batches may have no finite loss, whatever the weights.
            self.batch, self.rows = guide.batches, guide.draw(self.setup.source)
            if self.budget.left > 2:
                self.standing, reached = self._trial(self.layout.split(both), 2).tolist()
            if self.standing < math.inf:
                break
        if (reached == math.inf > self.standing) or not move.isfinite().all():
            move = torch.zeros_like(move)
            guide.start_over()
        if self.validation is not None and self.budget.left > 1:
            self.budget.charge(1)
            seed = self.task.mask_seed(self.round)
            loss = self.task.evaluator(self.layout.split(both[1:]), self.rows, 1, seed)
            self.reported = loss.nan_to_num(math.inf, math.inf, math.inf)
        self.moves = torch.stack([move, self._second_move(move)])
        engine.restart(engine.swarm.space, size)
        # The swarm's best so far is to stand still. Any move that does as well takes its place.
        swarm = engine.swarm
        swarm.g[..., 0], swarm.gf = -1, torch.full_like(swarm.gf, self.standing).nextafter(swarm.gf)

    def _second_move(self, move: Tensor) -> Tensor:
        """The guide's move before this one, or else a move down the penalty.

        The guide's noise keeps weights from settling, and the penalty's own slope has none.
        """
        if (penalty := self.guide.estimator.penalty) is None:
            return self.moves[0]
        weights, lengths = map(self.layout.split, (self.origin + move, move * _PENALTY_MOVE))
        return self.layout.join(penalty.descent(weights, lengths)) / _SECOND_SHARE

    def _weights(self, lengths: Tensor) -> Weights:
        origin, moves = self.layout.split(self.origin), self.layout.split(self.moves)
        return {
            name: torch.addmm(
                origin[name].flatten(), lengths[:, self.layer_of[name]], moves[name].reshape(2, -1)
            ).view(len(lengths), *shape)
            for name, shape in self.layout.shapes.items()
        }

    def _best_lengths(self, engine: Engine) -> Tensor:
        """Return the swarm's choice, `[1, layers, 2]`, or zeros if it is better to stand still."""
        return _lengths(engine.swarm.g[0]) * (engine.swarm.gf <= self.standing)

    def _accept(self, engine: Engine) -> None:
        lengths, guide = self._best_lengths(engine), self.guide
        early = 2 * guide.left - 1
        self.setup.network.load({name: w[0] for name, w in self._weights(lengths).items()})
        # A plateau says nothing about the rates. And late in a run longer moves win because the
        # rates are falling, which must not be undone.
        if early > 0 and not (engine.swarm.pf == self.standing).all():
            guide.adapt(lengths[0, :, 0], early)


def _lengths(points: Tensor) -> Tensor:
    """Return each layer's two lengths, `[particles, layers, 2]`. Zeros are the guide's own move.

    The first coordinate lengthens all layers' moves together, which is what most often pays.
    """
    own, previous = points[:, 1:].chunk(2, dim=1)
    return torch.stack([1 + points[:, :1] + _OWN_SHARE * own, _SECOND_SHARE * previous], 2)
