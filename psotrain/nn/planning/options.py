"""What the caller asked for, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from psotrain.algorithms.pso_rank import PSORank
from psotrain.algorithms.registry import PSO_RANK, recall
from psotrain.nn.planning.names import ENSEMBLE, split_name
from psotrain.nn.planning.settings import GuideSettings
from psotrain.running.workers import count_of
from psotrain.support import checks
from psotrain.support.stored import State
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.rules.algorithm import Algorithm

DEFAULT_BOX = (-1.0, 1.0)


@dataclass(frozen=True, kw_only=True)
class Options:
    """None leaves a choice to the planner.

    Attributes:
        backprop: Whether the guide may use the chain rule.
        asked: The words for whatever settled `guide`.
        may_switch: Whether the caller named no algorithm, so that another may take its place.
        is_open: Whether the caller left the whole choice open, so that a plan may fall back.
        ensemble: Whether the ensemble runs.
        max_evals: No more than `max_calls`.
        keeps_batches: Whether the data's batches are settled, even if that is all the rows.
    """

    algorithm: Algorithm = field(default_factory=PSORank)
    may_switch: bool = True
    is_open: bool = False
    guide: bool | None = None
    backprop: bool = False
    ensemble: bool | None = False
    particles: int | None = None
    max_calls: int | None = None
    asked: str = ""
    solves: bool | None = None
    subspace: int | None = None
    box: tuple[float, ...] = ()
    batch_size: int | None = None
    max_evals: int | None = None
    max_seconds: float | None = None
    workers: int = 1
    settings: GuideSettings = field(default_factory=GuideSettings)
    keeps_batches: bool = False
    has_validation: bool = False

    @property
    def may_batch(self) -> bool:
        return self.batch_size is None and not self.keeps_batches


def read_options(
    given: Mapping[str, Any], budget: Budget, earlier: State, max_calls: int | None
) -> Options:
    """`given` holds the arguments of `fit`, and `earlier` the identity of a run that it resumes."""
    (algorithm, helper) = split_name(given["algorithm"])
    guide = given["guide"]
    readout = given["readout"]
    settings, subspace = GuideSettings(), given["subspace"]
    if subspace is not None:
        subspace = checks.count("subspace", subspace, least=0)
    if isinstance(guide, GuideSettings):
        settings, guide = guide, True
    if not isinstance(guide, bool) and guide not in ("auto", "backprop"):
        raise ValueError(f"guide must be True, False, 'auto' or 'backprop', not {guide!r}")
    checks.one_of("readout", readout, ("auto", "solve", "search"))
    guide = _agreed("guide", guide, {"+guide": True, "+backprop": "backprop"}, helper)
    readout = _agreed("readout", readout, {"+readout": "solve"}, helper)
    box = _box(earlier.get("bounds") if given["bounds"] is None else given["bounds"])
    box = box or (DEFAULT_BOX if helper == "+box" else ())
    rival = "readout='solve'" if readout == "solve" else "subspace" if subspace is not None else ""
    if box and rival:
        raise ValueError(f"with bounds the swarm searches every weight, so not with {rival}")
    is_open = algorithm == guide == "auto" and not (rival or helper)
    ensemble = None if is_open and not earlier else algorithm == ENSEMBLE
    if ensemble or (is_open and earlier.get("algorithm") == ENSEMBLE):
        if rival or guide not in ("auto", False):
            other = rival or "the guide"
            raise ValueError(f"the ensemble moves all the weights itself, so not with {other}")
        ensemble, algorithm = True, PSORank()
    rival = "bounds" if box else rival
    if guide in (True, "backprop") and rival:
        raise ValueError(f"the guide moves all the weights itself, so it cannot go with {rival}")
    asked = "you asked for it" if guide else "you passed guide=False"
    if guide == "auto" and (rival or algorithm != "auto"):
        guide, asked = False, f"you passed {rival}" if rival else "you named an algorithm"
    if guide == "auto" and "guide" in earlier:
        guide, asked = earlier["guide"], "the checkpoint's run began so"
    return Options(
        algorithm=recall(PSO_RANK if algorithm == "auto" else algorithm, earlier, not box),
        may_switch=algorithm == "auto" and not earlier,
        is_open=is_open,
        guide=None if guide == "auto" else bool(guide),
        backprop=guide == "backprop",
        ensemble=ensemble,
        particles=given["particles"] or (earlier.get("particles") if ensemble else None),
        max_calls=max_calls,
        asked=asked,
        solves=earlier.get("readout") if readout == "auto" else readout == "solve",
        subspace=earlier.get("subspace") if subspace is None else subspace,
        box=box,
        batch_size=given["batch_size"],
        keeps_batches=bool(earlier) and not ensemble,
        max_evals=min(filter(None, (budget.max_evals, max_calls)), default=None),
        max_seconds=budget.max_seconds,
        workers=count_of(given["workers"]),
        settings=settings,
        has_validation=given["validation"] is not None or bool(earlier.get("validation")),
    )


def _agreed(name: str, given: object, meanings: Mapping[str, object], helper: str) -> object:
    """Return an argument, which the helper in the algorithm's name may have settled."""
    if helper in meanings and given not in ("auto", meanings[helper]):
        raise ValueError(f"an algorithm with {helper} cannot go with {name}={given!r}")
    return meanings.get(helper, given)


def _box(bounds: Any) -> tuple[float, ...]:
    if bounds is None:
        return ()
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 < high - low < math.inf:
        raise ValueError(f"bounds must be two finite numbers, (low, high), not {bounds!r}")
    return low, high
