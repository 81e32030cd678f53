"""Runs a step that is made again and again: from its capture, wherever that is safe."""

import operator
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from torch import Tensor

from psotrain.fusing import replayed
from psotrain.fusing.capture import BRANCHES, captured
from psotrain.fusing.compiled import Compiled
from psotrain.fusing.graph import Graph, Part

T = TypeVar("T")
Saver = Callable[[], Callable[[], None]]
"""Notes what a step changes on the host, and returns a function that puts it back."""

_MAX_IN_VAIN, _MAX_SHAPES, _REPEATS_TO_FORGIVE = 6, 4, 8
_BETWEEN_CHECKS = 16
_FIRST_REST, _LONGEST_REST = 32, 512
"""A step that branches may settle, as when units begin to spike. So it is tried again later."""
_VARIES = "it does something else each time"


class CapturedStep:
    """A capture is trusted once two in a row are alike. With no `save`, a step may not branch.

    It is then repeated as it is, or compiled, and on a GPU either of those in a CUDA graph.

    Attributes:
        is_users: Whether it runs a user's code, whose Python may do something else at any time.
            It is then captured anew every few repeats, and given up at the first difference.
        obstacle: Why the step runs as it is written, from now on.
    """

    def __init__(
        self, what: str, compiles: bool, save: Saver | None, is_users: bool = False
    ) -> None:
        self.is_users, self._unchecked = is_users, 0
        self.what, self.compiles, self.save, self.obstacle = what, compiles, save, ""
        self._graphs, self._trusted = dict[tuple, Graph](), set[tuple]()
        self._compiled, self._compiled_for = dict[str, Compiled](), None
        self._in_vain, self._failure, self._repeats = 0.0, "", 0
        self._resting, self._rest = 0, _FIRST_REST
        self._replayed, self._no_graph = dict[tuple, replayed.Replayed](), ""

    @property
    def note(self) -> str:
        """The words for a fallback, if there has been one."""
        is_resting = self._rest > _FIRST_REST and not self._repeats
        obstacle = self.obstacle or (BRANCHES if is_resting else "")
        if self.compiles and (reason := self._failure or obstacle):
            return f"{self.what} is not compiled, and runs eagerly, since {reason}."
        if obstacle:
            return f"{self.what} cannot be recorded, and is slower, since {obstacle}."
        reason = self._no_graph
        return reason and f"{self.what} runs with no CUDA graph, and is slower, since {reason}."

    def doubt(self) -> None:
        """Capture the next step again, since Python values that it reads may have changed."""
        self._trusted.clear()

    def give_up(self, reason: str) -> None:
        self.obstacle = reason
        self._fall_back(reason)

    def __call__(self, step: Callable[[], T], inputs: Sequence[Tensor]) -> T:
        """`inputs` are all the tensors that `step` reads and that others take the place of."""
        if self.obstacle or self._resting:
            self._resting = max(self._resting - 1, 0)
            return step()
        self._unchecked += 1
        is_check = self.is_users and self._unchecked > _BETWEEN_CHECKS and bool(self._trusted)
        if is_check:
            self.doubt()
        ids = [id(x) for x in inputs]
        key = tuple((x.shape, x.stride(), x.dtype, ids.index(id(x))) for x in inputs)
        if key in self._trusted and (found := self._repeat(key, inputs)) is not None:
            self._in_vain = max(self._in_vain - 1 / _REPEATS_TO_FORGIVE, 0)
            return found
        result, graph = captured(step, inputs, self.compiles)
        if isinstance(graph, str) or (graph.guards and self.save is None):
            self._count(graph if isinstance(graph, str) else BRANCHES)
        else:
            self._keep(key, graph, is_check)
        return result

    def _keep(self, key: tuple, graph: Graph, is_check: bool) -> None:
        self._unchecked = 0
        before, self._graphs[key] = self._graphs.pop(key, None), graph
        if before is not None and graph.is_like(before):
            self._trusted.add(key)
        elif is_check and before is not None and not graph.guards:
            self.give_up(_VARIES)
        elif before is not None or len(self._graphs) > _MAX_SHAPES:  # A few shapes are no fault.
            self._replayed = {}
            self._count(BRANCHES if graph.guards and before else _VARIES)
        if len(self._graphs) > _MAX_SHAPES:
            del self._graphs[oldest := next(iter(self._graphs))]
            self._trusted.discard(oldest)

    def _repeat(self, key: Any, inputs: Sequence[Tensor]) -> Any:
        graph = self._graphs[key]
        undo = self.save() if graph.guards and self.save else None
        self._repeats += 1
        is_settled = not graph.guards or self._repeats > _REPEATS_TO_FORGIVE
        if self.compiles and self._compiled_for is None and is_settled:
            self._compiled_for = key
            self._compiled = {x.source: Compiled(x.function) for x in graph.parts if x.source}
        is_compiled = self._compiled_for == key and not self._failure
        form = self._compiled_form if is_compiled else lambda part: part.function
        if not self._no_graph and replayed.has_graphs(inputs[0].device):
            found = graph.run(inputs, partial(self._replayed_form, key, form, is_compiled))
            self._no_graph = next((x.failure for x in self._replayed.values() if x.failure), "")
        else:
            found = graph.run(inputs, form)
        if failure := next((x.failure for x in self._compiled.values() if x.failure), ""):
            self._fall_back(failure)
        if found is None and undo is not None:
            undo()
            self._trusted.discard(key)
            self._repeats = 0
        return found

    def _compiled_form(self, part: Part) -> Callable:
        if part.source not in self._compiled:
            self._fall_back("it has changed since it was compiled")
        return self._compiled.get(part.source, part.function)

    def _replayed_form(self, key: tuple, form: Callable, is_compiled: bool, part: Part) -> Callable:
        """A CUDA graph outlasts a new capture that is alike, and has the very same constants."""
        constants, name = self._graphs[key].constants_of(part), (key, is_compiled, part.source)
        known = self._replayed.get(name)
        if known is None or not all(map(operator.is_, known.constants, constants)):
            self._replayed[name] = replayed.Replayed(form(part), constants)
        return self._replayed[name]

    def _count(self, reason: str) -> None:
        self._in_vain += 1
        if self._in_vain < _MAX_IN_VAIN:
            return
        self._graphs, self._trusted, self._in_vain = {}, set(), 0
        if reason == BRANCHES and self.save and self._rest <= _LONGEST_REST:
            self._resting, self._rest, self._repeats = self._rest, 2 * self._rest, 0
            if self.compiles and self._resting == _FIRST_REST:
                warnings.warn(self.note, stacklevel=2)
        else:
            self.give_up(reason)

    def _fall_back(self, reason: str) -> None:
        if self.compiles and not self._failure:
            self._failure, self._compiled = reason, {}
            warnings.warn(self.note, stacklevel=2)
