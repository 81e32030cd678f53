"""Runs a tape again under autograd.

A tape holds only calls of torch. So nothing in the model's own Python can stop or bend the
gradient: not a `no_grad`, a `detach`, a change in place, or an `autograd.Function`.
"""

from collections.abc import Collection, Container, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn import Parameter

from psotrain.nn.backprop.slopes import Ramp, Sloped
from psotrain.nn.kernels.modes import call_quickly
from psotrain.nn.recording.tape import Node, Tape
from psotrain.nn.scaling.statistics import robust_std
from psotrain.swarm.random import Random

_UNCHANGED = frozenset("detach data requires_grad".split())
_STEPS = frozenset(
    "sign sgn heaviside round floor ceil trunc fix floor_divide floordiv ifloordiv bernoulli "
    "poisson".split()
)
_ORDERINGS = frozenset("sort argsort topk cummax cummin".split())
"""Their indices are shaped like their input, though each depends on a whole axis of it."""
_SELECTIONS = frozenset("nonzero argwhere masked_select masked_scatter unique".split())


@dataclass(frozen=True)
class Steps:
    """Slopes are measured `width` standard deviations to either side of a step.

    Attributes:
        has_jumps: Whether masks and indices make steps. In `where(x > 0, x, 0)` they make none.
        widenings: A factor for that width, by the slots of a step's input and result. Finding
            them reads values on the host, so only a rerun that `widens` does.
    """

    width: float
    has_jumps: bool
    random: Random
    widenings: dict[str, int]
    widens: bool = False


class Rerun:
    """Runs what follows the slots `starts`. No gradient passes back through those that are `cut`.

    Without `steps`, it is plain autograd, which gives a step no slope.
    """

    def __init__(
        self, tape: Tape, starts: Collection[int], cut: Container[int] = (),
        steps: Steps | None = None,
    ) -> None:  # fmt: skip
        self.tape, self.steps, self.starts = tape, steps, starts
        self._before_cut, self._makers = dict[int, Tensor](), dict[int, int]()
        with torch.inference_mode(False), torch.enable_grad():
            self._now = {slot: _plain(tape.values[slot]).requires_grad_() for slot in starts}
            # Buffers are put back after each pass, which autograd would take for a change.
            foreign = ((slot, tape.values[slot]) for slot in tape.foreign)
            self._now |= {s: x.detach().clone() for s, x in foreign if not isinstance(x, Parameter)}
            for index in tape.reached(starts):
                if (node := tape.nodes[index]).function is None:
                    continue
                for slot, y in zip(node.writes, self._results(node), strict=True):
                    if slot in cut:
                        self._before_cut[slot], y = y, y.detach()
                    elif slot in starts and not y.requires_grad:
                        y = y.detach().requires_grad_()
                    if not (y.is_floating_point() or y.is_complex()):
                        self._makers[slot] = index
                    self._now[slot] = y

    def value(self, slot: int) -> Tensor:
        return _plain(self._now.get(slot, self.tape.values[slot]))

    def gradients(self, given: Collection[tuple[int, Tensor]]) -> dict[int, Tensor]:
        """Return the gradient at each of the starts, from those `given` at later slots."""
        made = self._now | self._before_cut
        ends = [(made[slot], x) for slot, x in given if slot in made and made[slot].requires_grad]
        starts = [self._now[slot] for slot in self.starts]
        found: Any = map(torch.zeros_like, starts)
        if ends:
            outputs, gradients = [y for y, _ in ends], [x.to(y.dtype) for y, x in ends]
            # A slope may draw random numbers, and be captured. Both belong to this thread.
            with torch.inference_mode(False), torch.autograd.set_multithreading_enabled(False):
                found = torch.autograd.grad(outputs, starts, gradients, materialize_grads=True)
        return {slot: x.detach() for slot, x in zip(self.starts, found, strict=True)}

    def _results(self, node: Node) -> list[Tensor]:
        given = [self._now[x] if x in self._now else self.value(x) for x in node.reads]
        if node.name in _UNCHANGED:
            return given[:1]
        if self.steps and (node.name in _STEPS or node.arguments[1].get("rounding_mode")):
            between, sources = [], self._moving(node)
            results = self.tape.again(node, [x.detach() for x in given])
        else:
            between = self._behind_indices(node) if self.steps and self.steps.has_jumps else []
            sources = [x for index in between for x in self._moving(self.tape.nodes[index])]
            results = self.tape.again(node, given, _call)
        nodes = [*(self.tape.nodes[index] for index in between), node]
        for source in dict.fromkeys(sources):
            for place, y in enumerate(results):
                if y.is_floating_point():
                    step = self._step(nodes, source, sources, place)
                    results[place] = Sloped.apply(y, self._now[source], step)
        return results

    def _moving(self, node: Node) -> list[int]:
        return [x for x in node.reads if x in self._now and self._now[x].requires_grad]

    def _behind_indices(self, node: Node) -> list[int]:
        """A mask or an index has no gradient. Return the nodes that make it from what has one."""
        waiting, found = [node], set[int]()
        while waiting:
            if _is_selection(self.tape, last := waiting.pop()):
                return []  # Its result would change its shape.
            makers = {self._makers[x] for x in last.reads if x in self._makers} - found
            waiting += (self.tape.nodes[index] for index in makers)
            found |= makers
        return sorted(found)

    def _step(self, nodes: list[Node], source: int, sources: list[int], place: int) -> Ramp:
        steps = cast(Steps, self.steps)
        known = {slot: self.value(slot) for node in nodes for slot in node.reads}
        made = [self.tape.values[slot] for node in nodes for slot in node.writes]
        x, orders = known[source], any(node.name in _ORDERINGS for node in nodes)
        apart = None
        if orders or len({y.shape for y in made}) > 1 or made[0].numel() < x.numel():
            apart = min(x.ndim - orders, *(_common_axes(x, y) for y in made))
        has_indices = any(not y.is_floating_point() and y.dtype != torch.bool for y in made)
        # A threshold is measured in the units of what it is compared with.
        size = robust_std([max((known[slot] for slot in sources), key=Tensor.numel)])
        run = partial(self._with_source, nodes, known, source, place)
        is_bounded = has_indices or any(node.name in ("bernoulli", "poisson") for node in nodes)
        step = Ramp(run, x, steps.width * size, apart, is_bounded, steps.random)
        key = f"{source} {nodes[-1].writes[place]}"
        if steps.widens and apart is None:
            steps.widenings[key] = step.widening()
        return replace(step, reach=step.reach * steps.widenings.get(key, 1))

    def _with_source(
        self, nodes: list[Node], known: Mapping[int, Tensor], source: int, place: int, x: Tensor
    ) -> Tensor:
        """Only the masks and the indices see `x`. Autograd has the other ways to the result."""
        *between, last = nodes
        moved = {**known, source: x}
        for node in between:
            made = self.tape.again(node, [moved[slot] for slot in node.reads])
            moved |= {s: y for s, y in zip(node.writes, made, strict=True) if s in self._makers}
        moved[source] = known[source] if between else x
        return self.tape.again(last, [moved[slot] for slot in last.reads])[place]


def _plain(x: Tensor) -> Tensor:
    return x.clone() if x.is_inference() else x.detach()


def _call(function: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
    """The quick kernels have no gradients. But what they have laid out may need their `view`."""
    if function in (Tensor.view, Tensor.view_as):
        return call_quickly(function, args, kwargs)
    return function(*args, **kwargs)


def _is_selection(tape: Tape, node: Node) -> bool:
    """Whether it picks out, or fills in, as many entries as a mask has set."""
    first, *others = [tape.values[slot] for slot in node.reads] or [torch.empty(0)]
    is_masked = any(x.dtype == torch.bool for x in others)
    if node.name in ("setitem", "index_put"):
        return is_masked and others[-1].is_floating_point() and others[-1].numel() > 1
    is_nonzero = node.name == "where" and first.dtype == torch.bool and len(node.arguments[0]) == 1
    return node.name in _SELECTIONS or is_nonzero or (node.name == "getitem" and is_masked)


def _common_axes(x: Tensor, y: Tensor) -> int:
    return len([*takewhile(lambda pair: pair[0] == pair[1], zip(x.shape, y.shape, strict=False))])
