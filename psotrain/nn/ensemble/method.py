"""The ensemble, as a method."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from psotrain.nn.ensemble.box import BlackBox
from psotrain.nn.ensemble.radius import is_believable, roughness, usual_size, without_failures
from psotrain.nn.ensemble.subspace import Memory, Subspace, factored_curvature
from psotrain.nn.planning.ensemble_rules import PATHS, EnsembleSize
from psotrain.nn.planning.names import ENSEMBLE
from psotrain.nn.planning.plan import describe_method
from psotrain.nn.run.method import Method
from psotrain.support.checks import widest_float
from psotrain.support.memory import check_memory
from psotrain.support.nested import map_tensors
from psotrain.support.precision import orthonormal
from psotrain.support.stored import State, placed
from psotrain.swarm.accounting.budget import SpentError
from psotrain.swarm.random import Random

_PROPOSALS, _BIAS_SCALE = 5, 4.0
_DAMPINGS, _AFTER_A_MISS, _DAMPING_RANGE = (1 / 3, 3.0), 4.0, (1e-9, 1e4)
_RADIUS, _RADII, _RADIUS_CHECKS = 0.15, range(-7, 5), 6
_RATE_ON_BATCHES, _AVERAGED_SHARE = 0.7, 0.1
_STALLED_GAIN, _PATIENCE, _KICK = 0.005, 8, 0.25


class Ensemble(Method):
    """A generation measures some directions, and tries their best mixture with two dampings.

    Attributes:
        point: The centre, in the task's preconditioner. `average` is its running mean, in which
            noise cancels, and `best` the best of the centres that a stall has left behind.
        outputs: The centre's, if it has been on this batch. Their noise is not that of the changes.
        radius: The particles' distance from the centre.
        usual: The size of outputs that have not failed.
        jacobian: The remembered slopes, `[weights, outputs]`, and `factor` that of their curvature.
        mark: The generation and the loss from which progress is measured.
        stalls: How many there have been since the last record.
    """

    name, format = ENSEMBLE, (ENSEMBLE, 1)
    stored = (
        "generation", "point", "average", "best", "best_loss", "first_loss", "latest", "outputs",
        "radius", "damping", "paths", "jacobian", "factor", "mark", "stalls", "began", "usual",
    )  # fmt: skip
    began: int
    point: Tensor
    average: Tensor

    def __init__(self, box: BlackBox, size: EnsembleSize) -> None:
        self.box, self.task, self.size, network = box, box.task, size, box.task.network
        self.dim, self.device = network.layout.dim, network.device
        check_memory(1, size.particles, self.dim, network.device, network.dtype, False)
        # Remembered slopes are worth having only with the digits to tell weak directions apart.
        self.dtype = widest_float(self.device) if size.remembers else network.dtype
        self._kept = torch.tensor(PATHS[size.remembers], device=self.device, dtype=self.dtype)
        self._loss_state: State = {}

    @property
    def identity(self) -> State:
        return {"algorithm": ENSEMBLE, "particles": self.size.particles}

    @property
    def description(self) -> tuple[str, ...]:
        return f"1. 100% of the budget: {self.size.words('the residuals')}.", describe_method(
            ENSEMBLE
        )

    @property
    def loss(self) -> Tensor:
        return self.task.start.new_full((1,), min(self.latest, self.best_loss))

    def start(self, weights: Tensor) -> None:
        self.box.precondition(weights, self.tries)
        space = self.task.preconditioner
        # A swarm's biases must move little. A step that knows their effect needs no such care.
        biases = {
            k: _BIAS_SCALE * x
            for k, x in space.layout.split(space.scale).items()
            if k.endswith("bias")
        }
        self.task.preconditioner = space.with_scales(biases)
        zeros = torch.zeros(self.dim, device=self.device, dtype=self.dtype)
        self.generation, self.stalls, self.usual = 0, 0, self.box.usual_output
        self.best, self.best_loss, self.first_loss = zeros, math.inf, math.inf
        self.jacobian: Tensor | None = None
        self.factor: Tensor | None = None
        self._begin_at(zeros)

    def step(self) -> None:
        if self.box.affordable < 2 + len(_DAMPINGS):
            raise SpentError("max_evals")
        random = Random(hash((self.task.seed, self.generation)) % 2**63, self.device, self.dtype)
        subspace, centre = self._measured(random)
        if self.size.remembers:
            self._extend(subspace, centre, random)
        self._try_steps(subspace, centre)
        self.generation, self._loss_state = self.generation + 1, subspace.loss.state()
        age = self.generation - self.began
        self.average = self.average.lerp(self.point, min(1 / (_AVERAGED_SHARE * age), 1))
        if self.size.is_whole:
            self._watch_progress(random)

    def candidates(self) -> list[Tensor]:
        points = [self.point, self.average]
        if self.best_loss < self.latest:
            points.insert(0, self.best)
        weights = self.task.network.layout.join_each(self._weights(torch.stack(points)))
        return list(weights)

    def state(self) -> State:
        return super().state() | {"loss": self._loss_state, "box": self.box.state()}

    def restore(self, state: State) -> None:
        super().restore(state := placed(state, self.device))
        self._loss_state = state["loss"]
        self.box.restore(state["box"])

    def _begin_at(self, point: Tensor) -> None:
        self.point = self.average = self._inside(point)
        self.paths = point.new_zeros(len(self._kept), self.dim)
        self.outputs: Tensor | None = None
        self.radius, self.damping, self.latest = 0.0, 0.0, math.inf
        self.began, self.mark = self.generation, (self.generation, math.inf)

    def _measured(self, random: Random) -> tuple[Subspace, Tensor]:
        """Return this generation's first directions, and the centre's outputs."""
        directions = self._directions(random)
        if not self.radius or self.generation % _RADIUS_CHECKS == 0:
            self._adapt_radius(directions[-1])
        directions = directions[: int(min(self.box.affordable - 1 - len(_DAMPINGS), self.dim))]
        offsets = torch.cat([directions[:1] * 0, self._offsets(directions)])
        found = self._outputs(self.point + self.radius * offsets)
        centre, loss = found[0], self.box.loss(self.generation)
        loss.restore(self._loss_state)
        if self.outputs is None:
            self.usual, self.outputs = max(self.usual, usual_size(found)), centre
        # A device may fail now and then, whatever the weights.
        centre = self.outputs.where(without_failures(centre, self.usual)[1], centre)
        loss.move_to(without_failures(self.outputs, self.usual)[0], self.point)
        changes = self._changes(found[1:], centre)
        believed = is_believable(changes)[:, None]
        return Subspace(loss, offsets[1:] * believed, changes * believed), centre

    def _directions(self, random: Random) -> Tensor:
        """Remembered slopes are refreshed along a basis in turn, so that none grows very stale."""
        count, paths = self.size.particles, self.paths[: self.generation - self.began]
        if self.size.remembers:
            sweep, turn = divmod(self.generation, -(-self.dim // count))
            basis = _basis(hash((self.task.seed, sweep)) % 2**63, self.dim, self.device, self.dtype)
            fresh = basis.roll(-turn * count, dims=0)[:count]
            return orthonormal(torch.cat([paths, fresh])[-self.dim :].T).T
        directions = torch.cat([paths, random.jitter(max(count - len(paths), 1), self.dim)])
        return (directions / directions.norm(dim=1, keepdim=True)).nan_to_num(0)

    def _adapt_radius(self, direction: Tensor) -> None:
        """The first time, look over many decades. From then on, follow the least roughness."""
        ratio, powers = (2, range(-1, 2)) if self.radius else (3, _RADII)
        radii = [(self.radius or _RADIUS) * ratio**power for power in powers]
        if self.box.affordable < 3 * (2 * len(radii) + 1):
            self.radius = self.radius or _RADIUS
            return
        offsets = direction.new_tensor(radii)[:, None] * direction
        points = self._inside(self.point + torch.cat([offsets[:1] * 0, offsets, -offsets]))
        found = self._outputs(points)
        self.usual = max(self.usual, usual_size(found))
        found = found.masked_fill(without_failures(found, self.usual)[1], math.nan)
        rough = roughness(
            found[0], found[1 : 1 + len(radii)], found[1 + len(radii) :], ratio
        ).tolist()
        if self.radius:
            radius = self.radius * (0.7 if rough[0] < rough[1] or rough[0] == math.inf else 1.4)
        else:  # Of those that nothing answers, the widest.
            radius = radii[-1 - rough[::-1].index(min(rough))]
        self.radius = min(max(radius, 1e-7), 2 * math.sqrt(self.dim))

    def _extend(self, subspace: Subspace, centre: Tensor, random: Random) -> None:
        """Measure what the remembered slopes propose, one direction at a time, and refresh them."""
        if self.jacobian is None:
            self.jacobian = self.task.start.new_zeros(self.dim, len(centre))
        room = min(self.dim - len(subspace.directions), self.box.affordable - len(_DAMPINGS))
        if self.damping and (room > 0 or self.box.bounds):
            memory = self._memory(self.jacobian, subspace, random)
            for _ in range(int(min(_PROPOSALS, room))):
                offset = self._offsets(memory.proposal(subspace, subspace.mixture(self.damping)))
                change = self._changes(self._outputs(self.point + self.radius * offset), centre)
                believed = is_believable(torch.cat([change, subspace.changes]))[0]
                subspace.add(offset * believed, change * believed)
        self.jacobian = subspace.remembered(self.jacobian)

    def _memory(self, jacobian: Tensor, subspace: Subspace, random: Random) -> Memory:
        loss, free = subspace.loss, torch.ones_like(self.point)
        gradient = loss.slopes(jacobian, torch.diag(free))
        if self.box.bounds:
            low, high = self._limits()
            subspace.pinned = torch.where(gradient > 0, self.point <= low, self.point >= high)
            free = free * ~subspace.pinned
        if self.factor is None or self.generation % (1 + (self.dim // 512) ** 2) == 0:
            order = random.permutations(jacobian.shape[1])
            self.factor = factored_curvature(jacobian, loss, self.damping, free, order)
        return Memory(jacobian, gradient, self.factor, free)

    def _try_steps(self, subspace: Subspace, centre: Tensor) -> None:
        """The true loss decides, but first the number of outputs that fail."""
        usual = subspace.usual_curvature
        low, high = (usual * end for end in _DAMPING_RANGE)
        damping = min(max(self.damping or usual, low, subspace.loss.least_damping), high)
        mixtures = torch.stack([subspace.mixture(k * damping) for k in _DAMPINGS])
        moves = mixtures @ subspace.directions
        # Each batch's own minimum lies a little off, so the steps shorten towards the end.
        left = 1 - float(self.task.budget.spent[0])
        rate = 1 if self.size.is_whole else _RATE_ON_BATCHES * min(2 * left, 1)
        points = torch.cat([self.point[None], self._inside(self.point + rate * moves)])
        found = torch.cat([centre[None], self._outputs(points[1:])])
        outputs, fails = without_failures(found, self.usual)
        losses = subspace.loss.values(outputs, points).nan_to_num(math.inf, math.inf, math.inf)
        ranks = list(zip(fails.sum(dim=1).tolist(), losses.tolist(), strict=True))
        best = ranks.index(min(ranks))
        if best:
            self.paths = self._kept[:, None] * self.paths + (points[best] - self.point) / rate
            self.damping = damping * math.sqrt(_DAMPINGS[best - 1])
        else:  # Curvature would spoil the longer step far more. Noise and rounding would not.
            misses = (outputs[1:] - outputs[0] - rate * mixtures @ subspace.changes).norm(dim=1)
            longer, shorter = (misses / moves.norm(dim=1)).tolist()
            is_noise = shorter >= longer and not fails[1:].any()
            self.damping = damping * (1 / 2 if is_noise else _AFTER_A_MISS)
        self.point, self.latest = points[best], ranks[best][1]
        self.usual = max(self.usual, usual_size(outputs[best][None] * ~fails[best]))
        self.outputs = found[best] if self.size.is_whole else None
        self.first_loss = ranks[0][1] if self.first_loss == math.inf else self.first_loss

    def _watch_progress(self, random: Random) -> None:
        """After a stall, begin again: from the best point, and then ever nearer to a new start."""
        since, before = self.mark
        scale = min(abs(self.latest), self.first_loss - self.latest)
        if before - self.latest > _STALLED_GAIN * scale:
            self.mark = self.generation, self.latest
        elif self.generation - since >= max(_PATIENCE, self.dim / self.size.particles):
            is_record = self.best_loss - self.latest > _STALLED_GAIN * scale
            self.stalls = 0 if is_record else self.stalls + 1
            if self.latest < self.best_loss:
                self.best, self.best_loss = self.point, self.latest
            kick = _KICK * min(self.stalls, 8) * random.normal(self.dim)
            self._begin_at(self.best * 0.5**self.stalls + kick)

    def _outputs(self, points: Tensor) -> Tensor:
        return self.box.outputs(self._weights(points), len(points), self.generation).to(self.dtype)

    def _changes(self, found: Tensor, centre: Tensor) -> Tensor:
        both, fails = without_failures(torch.cat([centre[None], found]), self.usual)
        return (both[1:] - both[0]).masked_fill_(fails[1:] | fails[0], 0).div_(self.radius)

    def _weights(self, points: Tensor) -> dict[str, Tensor]:
        weights = self.task.preconditioner.weights(points.to(self.task.start))
        return map_tensors(self.task.network.clipped, weights)  # Rounding may leave one outside.

    def _limits(self) -> tuple[Tensor, Tensor]:
        space = self.task.preconditioner
        low, high = (
            ((end - space.origin) / space.scale).nan_to_num(0, 0, 0) for end in self.box.bounds
        )
        return low.to(self.dtype), high.to(self.dtype)

    def _inside(self, points: Tensor) -> Tensor:
        return points.clamp(*self._limits()) if self.box.bounds else points

    def _offsets(self, directions: Tensor) -> Tensor:
        """Return what the bounds leave of some directions, at the radius."""
        if not self.box.bounds:
            return directions
        return (self._inside(self.point + self.radius * directions) - self.point) / self.radius


@lru_cache(maxsize=1)
def _basis(seed: int, dim: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    return orthonormal(Random(seed, device, dtype).normal(dim, dim))
