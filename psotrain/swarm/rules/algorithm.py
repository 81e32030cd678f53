"""What the engine needs from an algorithm."""

import math
import numbers
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from inspect import signature
from typing import ClassVar, Self

import numpy as np
from torch import Tensor

from psotrain.support import checks
from psotrain.support.stored import State
from psotrain.swarm.particles import ranks
from psotrain.swarm.rules.initialisers import INITIALISERS
from psotrain.swarm.rules.schedules import Ramp, ends
from psotrain.swarm.spaces.boundaries import BOUNDARIES
from psotrain.swarm.state import Request, Step, Swarm

_DEFAULT_NUMBERS = 2**23
_OUR_NAMES = set[str]()

GRADES = {
    "A": "checked against the original paper or its authors' code",
    "B": "checked against third-party code; the original paper was not read",
    "C": "reconstructed from an abstract or a summary; says little about the published method",
    "-": "a baseline that follows no one paper",
}


@dataclass(frozen=True, kw_only=True)
class Algorithm(ABC):
    """An update rule and its settings. To write one, subclass it with a `name` and a `step`.

    It holds no state, so one object can serve many runs: use `swarm.memory` for that.

    Args:
        boundary: What a particle does at the bounds: "reflect", "clamp" or "skip".
        max_speed: The velocity limit, as a share of each dimension's range. In training, step
            control sets the limit instead.
        initialiser: How the swarm starts: "uniform"; "chaotic", as in MPSO-CIS; or "outward", with
            velocities drawn from the same box as the positions, as in PSO-rank's benchmarks.

    Examples:
        >>> from psotrain import minimize
        >>> class Social(Algorithm):
        ...     name = "social"
        ...     def step(self, swarm):
        ...         yield from swarm.fly(swarm.accelerate(0.7, (1.5, swarm.g)))
        >>> f = lambda x: x.square().sum(dim=1)
        >>> minimize(f, (-5, 5), dim=2, algorithm=Social(), seed=0).best_loss < 1e-6
        True
    """

    name: ClassVar[str]
    """What tables and results call it."""
    citation: ClassVar[str] = ""
    grade: ClassVar[str] = "-"
    """How faithful it is: a key of `GRADES`."""
    fewest_particles: ClassVar[int] = 2
    usual_particles: ClassVar[int] = 30
    most_particles_in_training: ClassVar[int] = 64
    is_pairwise: ClassVar[bool] = False
    """Whether it holds a number for each pair of particles."""
    usual_success: ClassVar[float] = 0.45
    """The share of moves that better a particle's best when the step is right: what step control
    aims for. It is lower for a rule that keeps its particles far apart."""

    unused: ClassVar[tuple[str, ...]] = ()
    """Those of the three settings below that play no part in this rule."""

    boundary: str = "reflect"
    max_speed: float = 0.5
    initialiser: str = "uniform"

    _given: ClassVar[frozenset[str]]
    """The settings that the caller named. A resumed run takes the others from its file."""

    is_foreign: ClassVar[bool] = False
    """Whether it was written outside psotrain, so that nothing may be assumed of its code."""

    def __init_subclass__(cls) -> None:
        cls.is_foreign = not cls.__module__.startswith("psotrain.")
        if cls.is_foreign:  # A parent's paper does not vouch for it.
            cls.name = getattr(cls, "name", cls.__name__)
            cls.citation, cls.grade = vars(cls).get("citation", ""), vars(cls).get("grade", "-")
        elif "name" in vars(cls):
            _OUR_NAMES.add(cls.name)

    def __new__(cls, *args: object, **settings: object) -> Self:
        algorithm = super().__new__(cls)
        object.__setattr__(algorithm, "_given", frozenset(settings))
        return algorithm

    def __post_init__(self) -> None:
        checks.one_of("boundary", self.boundary, BOUNDARIES)
        checks.one_of("initialiser", self.initialiser, INITIALISERS)
        checks.positive("max_speed", self.max_speed)
        for field in fields(self):
            _check_setting(field.name, field.type, getattr(self, field.name))

    def _at_least(self, least: float, *names: str) -> None:
        for name in names:
            if getattr(self, name) < least:
                raise ValueError(f"{name} must be at least {least}, not {getattr(self, name)}")

    @property
    def identity(self) -> State:
        """The name and the settings, as plain values."""
        settings = {f"setting {name}": _plain(x) for name, x in self._settings.items()}
        return {"algorithm": self.name, **settings}

    @property
    def _settings(self) -> State:
        """Its fields, and whatever an `__init__` of its own has set."""
        own = {name: x for name, x in vars(self).items() if not name.startswith("_")}
        return {field.name: getattr(self, field.name) for field in fields(self)} | own

    @property
    def label(self) -> str:
        """The name, with any settings that are not the defaults: a row's heading in a table."""
        kind = type(self)
        defaults = {p.name: p.default for p in signature(kind.__init__).parameters.values()}
        changed = [
            f"{name}={_plain(x)}"
            for name, x in self._settings.items()
            if name != "name" and _plain(x) != _plain(defaults.get(name, getattr(kind, name, None)))
        ]
        name = kind.__name__ if self.is_foreign and self.name in _OUR_NAMES else self.name
        return f"{name}({', '.join(changed)})" if changed else name

    def warn_of_unused(self, is_in_box: bool) -> None:
        """Warn of any setting that was changed in vain."""
        why = dict.fromkeys(self.unused, f"{self.name} has no use for it")
        if not is_in_box:
            words = "training has no bounds and controls the step itself, but for fit(bounds=...)"
            why = dict.fromkeys(("boundary", "max_speed"), words) | why
        for name in why:
            if getattr(self, name) != getattr(type(self), name):
                warnings.warn(f"{name} is ignored: {why[name]}", stacklevel=2)

    def swarm_size(self, dim: int) -> int:
        """Return the number of particles to use when the caller names none."""
        return self.usual_particles

    def size(self, dim: int, particles: int | None) -> int:
        """Return the number of particles: the caller's, checked, or else the algorithm's own."""
        if particles is None:  # A published size that grows with the dimension must stop somewhere.
            return min(self.swarm_size(dim), max(_DEFAULT_NUMBERS // dim, 64))
        return checks.count(f"particles for {self.name}", particles, self.fewest_particles)

    def size_in_training(self, dim: int, particles: int | None) -> int:
        size = self.size(dim, particles)
        return min(size, self.most_particles_in_training) if particles is None else size

    def for_training(self) -> "Algorithm":
        """Return the settings that suit a network, whose dimensions run to thousands."""
        return self

    def start(self, swarm: Swarm) -> Step:
        """Make the first generation."""
        yield from INITIALISERS[self.initialiser](swarm)

    def rescore(self, swarm: Swarm) -> Step:
        """Replace the losses that the rule remembers, after the objective has changed."""
        swarm.pf = yield Request(swarm.p)

    def centre(self, swarm: Swarm) -> Tensor:
        """Return the swarm's best guess, `[runs, 1, dim]`: the better half's rank-weighted mean."""
        weights = (swarm.size / 2 - ranks(swarm.pf).to(swarm.p.dtype)).clamp_(min=0)
        return (weights / weights.sum(dim=1, keepdim=True))[:, None] @ swarm.p

    @abstractmethod
    def step(self, swarm: Swarm) -> Step:
        """Make one more generation, yielding a request whenever losses are needed."""


def _plain(setting: object) -> object:
    if isinstance(setting, Tensor | np.ndarray | np.generic):
        return setting.tolist()
    if isinstance(setting, tuple | list):
        return [_plain(item) for item in setting]
    is_plain = isinstance(setting, str | int | float | None)
    return setting if is_plain else getattr(setting, "__name__", repr(setting))


def _check_setting(name: str, kind: object, value: Ramp) -> None:
    """Check a setting by its annotation, so that no algorithm has to."""
    if kind is bool and not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    if kind is int and (not isinstance(value, numbers.Integral) or value < 0):
        raise ValueError(f"{name} must be a whole number of at least 0, not {value!r}")
    if kind in (float, Ramp) or (kind == float | None and value is not None):
        is_pair = kind == Ramp and isinstance(value, tuple | list) and len(value) == 2
        values = ends(value) if is_pair else (value,)
        if not all(isinstance(v, numbers.Real) and math.isfinite(v) for v in values):
            pair = " or a pair (first, last)" if kind == Ramp else ""
            raise ValueError(f"{name} must be a finite number{pair}, not {value!r}")
