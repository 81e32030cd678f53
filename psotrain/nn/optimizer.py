"""A swarm behind the interface of `torch.optim`."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any, cast

import torch
from torch import Tensor

from psotrain.algorithms.registry import PSO_RANK, completed, recall
from psotrain.nn.closure import Closure, without_backward
from psotrain.nn.model.calls import as_loss
from psotrain.nn.model.network import Layout, check_trainable
from psotrain.nn.scaling import units
from psotrain.nn.scaling.statistics import VECTOR_SCALE, default_scale
from psotrain.running.checkpoint import check_identity
from psotrain.support import checks
from psotrain.support.precision import nearly_equal
from psotrain.support.seeding import seeded
from psotrain.support.stored import State
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.engine import Engine, answer
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.spaces.steps import DEFAULT_STEP, StepControl

FORMAT = 2
_KEY: Any = "swarm"
"""The swarm belongs to all parameters at once. Torch stores a key that is none of them as it is."""


class _Group(dict):
    """Tells a scheduler, which looks for `lr`, why there is none."""

    def __missing__(self, key: str) -> Any:
        if key == "lr":
            raise ValueError("a swarm has no learning rate to schedule: its step adapts by itself")
        raise KeyError(key)


class SwarmOptimizer(torch.optim.Optimizer):
    """Makes one generation for each `step(closure)`. It needs no budget and no gradient.

    The closure returns the loss of the model as it stands, and is called once for each particle.
    If its batch has changed since the last step, the particles' bests are scored again first.
    Within a step, every call sees the same draws from torch's generator, so one dropout mask.

    Args:
        params: Parameters, or groups of them. A group's `step_scale` multiplies its steps.
        algorithm: A name from `list_algorithms()`, or an object from `psotrain.algorithms`.
        particles: The size of the swarm. The default is the algorithm's own.
        seed: Makes the run repeatable.

    Examples:
        >>> weight = torch.nn.Parameter(torch.zeros(2))
        >>> optimizer = SwarmOptimizer([weight], seed=0)
        >>> for _ in range(150):
        ...     loss = optimizer.step(lambda: (weight - 1).abs().max())
        >>> bool(loss < 0.01)
        True
    """

    _given: tuple[str | Algorithm, int | None] = PSO_RANK, None

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[dict[str, Any]],
        algorithm: str | Algorithm = PSO_RANK,
        particles: int | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(params, {"step_scale": 1.0})
        self._given = algorithm, particles
        self._algorithm, self._particles = recall(algorithm, {}, in_training=True), particles
        self._seed = checks.seed(seed)
        self._new_engine(self._trainable()[0], DEFAULT_STEP)  # Refuses bad arguments now.

    def __getstate__(self) -> dict[str, Any]:
        own = {
            name: getattr(self, name) for name in ("_given", "_algorithm", "_particles", "_seed")
        }
        return super().__getstate__() | own

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Make one generation, leave the best weights in the parameters, and return their loss."""
        if not callable(closure):
            raise TypeError("step needs a closure that returns the loss: optimizer.step(closure)")
        (parameters, scale), closure = self._trainable(), without_backward(closure)
        layout, stored = Layout(parameters), self.state.get(_KEY)
        weights = origin = layout.join(parameters)
        steps = stored["steps"] if stored else 0
        step_size = float(stored["engine"]["swarm"]["limit"]) if stored else DEFAULT_STEP
        engine, factors = self._new_engine(parameters, step_size, steps), None
        # Weights or groups that were changed from outside get a new swarm around them.
        if stored and all(map(_same, stored["left"], (weights, scale))):
            engine.restore_swarm(stored["engine"])
            origin, factors = stored["origin"].to(weights), stored["factors"].to(weights)

        def write(flat: Tensor) -> None:
            for name, values in layout.split(flat).items():
                parameters[name].copy_(values)
            torch.clear_autocast_cache()  # It would go on serving the weights from before.

        def losses_at(flats: Iterable[Tensor]) -> Tensor:
            losses, seed = [], hash((self._seed, steps)) % 2**63
            for flat in flats:
                write(flat)
                with seeded(weights.device, seed), torch.autocast(kind, enabled=is_autocast):
                    losses.append(as_loss(closure(), weights, "the closure"))
            return torch.stack(losses)

        def score(points: Tensor) -> Tensor:
            return losses_at(torch.addcmul(origin, point, sizes) for point in points)

        kind = weights.device.type
        is_autocast = torch.is_autocast_enabled(kind)
        try:
            with torch.autocast(kind, enabled=False):  # For the closure, and not for the swarm.
                is_due = engine.swarm.generation % units.REMEASURING == 0 and units.loose(
                    parameters
                )
                if factors is None or is_due:
                    factors, origin = _factors(parameters, factors, losses_at), weights
                sizes = scale * factors
                if is_due and engine.swarm.generation:
                    engine.swarm.shift(-engine.swarm.g)
                    answer(engine.rescore(engine.swarm.gf), score)
                _advance(engine, score)
            if not engine.swarm.gf.isfinite():
                raise ValueError(
                    "the closure's loss was never finite: NaN or inf in all of this step"
                )
            weights = torch.addcmul(origin, engine.swarm.g[0, 0], sizes)
        finally:
            write(weights)
        self.state[_KEY] = {
            "format": FORMAT,
            "identity": self._identity(),
            "engine": engine.swarm_state(),
            "origin": origin,
            "factors": factors,
            "left": [weights, scale],
            "steps": steps + 1,
        }
        return engine.swarm.gf[0, 0].clone()

    def state_dict(self) -> State:
        if stored := self.state.get(_KEY):  # Parameters may have been added or frozen since.
            self.state[_KEY] = stored | {"identity": self._identity()}
        return super().state_dict()

    def load_state_dict(self, state_dict: State) -> None:
        """Resume exactly, once the model has its saved weights too.

        The algorithm, its settings and the swarm's size come from the state, unless you gave them.
        """
        resumed, state_dict = copy.copy(self), copy.deepcopy(state_dict)
        if stored := state_dict["state"].get(_KEY):
            if stored["format"] > FORMAT:
                raise ValueError(
                    f"this state has format {stored['format']}: it needs a newer psotrain"
                )
            if stored["format"] == 1:  # It had the scales of the shapes alone.
                stored |= {"format": 2, "factors": torch.ones_like(stored["origin"])}
            earlier, (algorithm, particles) = completed(stored["identity"]), self._given
            resumed._algorithm = recall(algorithm, earlier, in_training=True)
            resumed._particles, resumed._seed = particles or earlier["particles"], earlier["seed"]
            identity = resumed._identity()
            place = {key: identity.pop(key) for key in ("device", "dtype")}
            check_identity(earlier, identity, "this state")
            if place["device"] != earlier["device"]:  # Each kind has a generator of its own.
                fresh = resumed._new_engine(self._trainable()[0], DEFAULT_STEP, stored["steps"])
                stored["engine"]["random"] = fresh.swarm.random.state()
        elif state_dict["state"] or any("step_scale" not in g for g in state_dict["param_groups"]):
            raise ValueError("this state is not from a SwarmOptimizer")
        super().load_state_dict(state_dict)
        self._algorithm, self._particles = resumed._algorithm, resumed._particles
        self._seed = resumed._seed

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        self.param_groups[-1] = _Group(self.param_groups[-1])

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state | {"param_groups": list(map(_Group, state["param_groups"]))})

    def _identity(self) -> State:
        parameters = self._trainable()[0]
        shapes = [list(parameter.shape) for parameter in parameters.values()]
        return self._new_engine(parameters, DEFAULT_STEP).identity | {"shapes": shapes}

    def _trainable(self) -> tuple[dict[str, Tensor], Tensor]:
        """Return the parameters to search, and the scale of each of their numbers."""
        pairs = [(p, g) for g in self.param_groups for p in g["params"] if p.requires_grad]
        parameters = {f"number {index}": parameter for index, (parameter, _) in enumerate(pairs)}
        check_trainable(parameters)
        if any("lr" in group for group in self.param_groups):
            raise ValueError("a swarm has no learning rate: give a group step_scale in place of lr")
        scales = [
            p.new_full(
                (p.numel(),), default_scale(p) * checks.positive("step_scale", g["step_scale"])
            )
            for p, g in pairs
        ]
        return parameters, torch.cat(scales)

    def _new_engine(self, parameters: dict[str, Tensor], step: float, key: int = 0) -> Engine:
        rule, first = self._algorithm, next(iter(parameters.values()))
        dim = sum(parameter.numel() for parameter in parameters.values())
        space = StepControl(dim, step, rule.usual_success, first.device, first.dtype)
        size, seed = rule.size_in_training(dim, self._particles), (self._seed + key) % 2**63
        return Engine(rule, space, Budget(None, None), size, seed)


def _factors(
    parameters: dict[str, Tensor],
    old: Tensor | None,
    losses_at: Callable[[Iterable[Tensor]], Tensor],
) -> Tensor:
    """Return what multiplies each number's usual scale: one, unless it has units of its own."""
    layout, names = Layout(parameters), units.loose(parameters)
    weights = layout.join(parameters)
    if not names:
        return torch.ones_like(weights)
    marks = {name: torch.full_like(p, name in names) for name, p in parameters.items()}
    which = layout.join(marks).nonzero()[:, 0]

    def loss_at(changes: Tensor) -> Tensor:
        return losses_at(weights.index_add(0, which, change) for change in changes)

    measured = units.measure_units(loss_at, weights[which]) / VECTOR_SCALE
    measured = measured if old is None else units.rebalanced(old[which], measured)
    return torch.ones_like(weights).index_copy(0, which, measured)


def _advance(engine: Engine, score: Callable[[Tensor], Tensor]) -> None:
    swarm = engine.swarm
    if swarm.generation > 0:
        loss = score(swarm.g[0]).nan_to_num(math.inf, math.inf, math.inf)[None]
        # On a plateau, the best point's loss can stay the same although the batch is new.
        if not (is_same := nearly_equal(loss, swarm.gf)) or (swarm.pf == swarm.gf).sum() > 1:
            cast(StepControl, swarm.space).is_steady = is_same
            answer(engine.rescore(loss), score)
    answer(engine.unrecorded_generation(), score)


def _same(stored: Tensor, present: Tensor) -> bool:
    return stored.dtype == present.dtype and stored.to(present.device).equal(present)
