"""Runs the step of an algorithm that was written outside psotrain."""

from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from inspect import GEN_CREATED, getgeneratorstate
from itertools import count
from typing import Any, cast

from torch import Tensor

from psotrain.fusing.graph_breaks import refuse
from psotrain.support.seeding import seeded_everywhere
from psotrain.swarm.state import Request, Step, Swarm

_WITHOUT_YIELD = "{} must say `yield from` before `swarm.fly` and `swarm.probe`"


def guarded(step: Callable[[Swarm], Step], swarm: Swarm, key: tuple[int, ...]) -> Step:
    """It may change tensors in place and draw from the global generators, which `key` seeds."""
    refuse("an algorithm of your own runs as it is written")
    swarm.restore({name: x.clone() for name, x in swarm.state().items()})
    swarm.memory = deepcopy(swarm.memory)
    name, made = getattr(step, "__qualname__", "step"), list[Generator]()
    with _noting(swarm, made):
        yield from _seeded(step, swarm, key, name)
    if any(getgeneratorstate(each) == GEN_CREATED for each in made):
        raise TypeError(_WITHOUT_YIELD.format(name))


@contextmanager
def _noting(swarm: Swarm, made: list[Generator]) -> Iterator[None]:
    """Keep what `fly` and `probe` return, since without `yield from` they silently do nothing."""

    def noted(method: Callable[..., Any], *args: Any, **kwargs: Any) -> Generator:
        made.append(method(swarm, *args, **kwargs))
        return made[-1]

    vars(swarm).update(fly=partial(noted, Swarm.fly), probe=partial(noted, Swarm.probe))
    try:
        yield
    finally:
        vars(swarm).pop("fly", None)
        vars(swarm).pop("probe", None)


def _seeded(step: Callable[[Swarm], Step], swarm: Swarm, key: tuple[int, ...], name: str) -> Step:
    losses = cast(Any, None)
    for turn in count():
        best = swarm.g, swarm.gf  # They are the engine's, and what the run reports.
        swarm.g, swarm.gf = (x.clone() for x in best)
        with seeded_everywhere(swarm.space.device, hash((*key, turn)) % 2**32):
            if turn == 0 and not isinstance(asking := step(swarm), Generator):
                raise TypeError(f"{name} must move the swarm with `yield from swarm.fly(v)`")
            try:
                request = asking.send(losses)
            except StopIteration:
                return
            finally:
                swarm.g, swarm.gf = best
        _check(name, request, swarm)
        losses = yield request


def _check(name: str, request: object, swarm: Swarm) -> None:
    if not isinstance(request, Request):
        raise TypeError(_WITHOUT_YIELD.format(name))
    points: Tensor = request.points
    if points.ndim != 3 or (len(points), points.shape[2]) != (swarm.runs, swarm.dim):
        raise ValueError(
            f"{name} asked for points of shape {list(points.shape)}, where [runs, n, dim] is "
            f"[{swarm.runs}, n, {swarm.dim}]"
        )
    if points.dtype != swarm.space.dtype:
        raise TypeError(
            f"{name} made points of {points.dtype} in a swarm of {swarm.space.dtype}: make "
            "tensors like the swarm's, as `torch.rand_like(swarm.x)` does"
        )
