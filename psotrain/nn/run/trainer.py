"""Takes a method through its generations on a task, and stores and resumes both."""

import math
import statistics
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from psotrain.nn.planning.plan import Plan
from psotrain.nn.run.method import Method
from psotrain.nn.run.task import Task
from psotrain.support.stored import State, placed
from psotrain.swarm.accounting.budget import SpentError
from psotrain.swarm.result import Status

_SAME_LOSS, _REPEATS, _DEVIATIONS = 1e-3, 5, 6
_CHANGED = "The checkpoint's best weights get another loss now, so its records are dropped."
_OUTDATED = (
    "The checkpoint's method has changed since, so it starts afresh from the stored weights."
)


class Trainer:
    """What `run_safely` runs. `unit` is what the budget counts."""

    def __init__(self, task: Task, method: Method, unit: str, has_callback: bool = False) -> None:
        self.has_callback = has_callback
        self.task, self.method, self.unit = task, method, unit
        self.name, self.budget, self.notes = method.name, task.budget, tuple[str, ...]()
        self._limit = ""
        self._search: State | None = None
        """The method's state after the last whole generation, once it has begun."""
        self._inherited = list[Tensor]()
        """A checkpoint's weights, until a method that cannot take over its state has begun."""

    def plan(self, *last_notes: str) -> Plan:
        task, method = self.task, self.method
        notes = filter(None, (*method.notes, *task.notes, *self.notes, *last_notes))
        lines = f"{method.name}, on {task.about}", *method.description
        return Plan(method.name, tuple(dict.fromkeys(notes)), lines)

    @property
    def stop_reason(self) -> str | None:
        if self.has_reached_target:
            return "target"
        if not self.task.history.length:
            return None
        limit = self._limit or self.budget.exhausted
        if limit == "max_evals":
            calls, evals = self.task.network.calls, self.budget.max_evals or math.inf
            is_calls = calls.limit < math.inf and calls.left <= evals - self.budget.evals[0]
            return "max_calls" if is_calls else f"max_{self.unit}"
        return limit or (self.method.stop_reason if self._search else None)

    @property
    def has_reached_target(self) -> bool:
        return self.task.selection.reached <= self.task.target

    def advance(self) -> None:
        """Make one generation."""
        task, method = self.task, self.method
        try:
            task.network.calls.is_searching = True
            if self._search is None:
                self._keep_time()
                task.begin(method, self._inherited[0] if self._inherited else task.start)
                self._search, self._inherited = self._search_state(), []
            if not self.has_reached_target:
                with self._seeded():
                    method.step()
                    task.review(method)
                self._search = self._search_state()
        except SpentError as limit:
            self._limit = str(limit)
            task.network.calls.is_searching = False
            self._restore_search()
        finally:
            task.network.calls.is_searching = False
        task.history.add(self._progress(), self.budget)
        self._keep_time()

    def status(self) -> Status:
        task, view = self.task, self.method.view() if self._search else None
        status = task.history.status(self._progress(), self.budget, view)
        if task.has_validation:
            status = replace(status, validation_loss=task.selection.latest)
        return task.status(status)

    def candidates(self) -> list[Tensor]:
        return self.method.candidates() if self._search else self._inherited

    def best_so_far(self) -> Tensor:
        """Return the best weights, as far as that is known without scoring any."""
        if self.task.has_checks or not (candidates := self.candidates()):
            return self.task.selection.weights
        return self.task.completed(candidates[0])

    def state(self) -> State:
        task = self.task
        return {
            "start": task.start,
            "buffers": task.buffers,
            "present": self._inherited,
            "best": vars(task.selection).copy(),
            "evals": int(self.budget.evals[0]),
            "calls": task.network.calls.made,
            "seconds": self.budget.seconds,
            "history": task.history.state(),
            "stage": self.method.stage,
            "notes": self.notes,
            "method": self._search,
        }

    def to_store(self, state: State) -> State:
        """Add the present weights, which cost too much to work out after every generation."""
        return state | {"present": self.candidates()}

    def restore(self, state: State) -> None:
        task, device = self.task, self.task.network.device
        vars(task.selection).update(placed(state["best"], device))
        task.history.restore(state["history"], torch.device("cpu"))
        self.notes, self._search = tuple(state["notes"]), state["method"]
        self._inherited = [] if self._search else placed(state["present"], device)
        self._restore_search()
        self.budget.resume([state["evals"]], state["seconds"])

    def revised(self, state: State) -> State | None:
        """Return a checkpoint's state, less whatever no longer holds. That of another problem gives
        at most the weights to start from."""
        task, search = self.task, state["method"]
        best, present = placed((state["best"], state["present"]), task.network.device)
        has_changed = self._has_changed(best)
        if search and search["format"] == self.method.format and not has_changed:
            return state
        if has_changed and not self.has_callback:  # Or it may be a curriculum, which goes on.
            self.notes, task.network.calls.made = (_CHANGED,), 0
            self._inherited = [
                min(task.start, best["weights"], *map(task.completed, present), key=task.score)
            ]
            return None
        vars(task.selection).update(best)
        if has_changed:
            task.selection.loss = task.selection.reached = math.inf
            present = [best["weights"], *present]
        for weights in map(task.completed, present):
            task.selection.offer(weights, task.score(weights), len(state["history"]["losses"]))
        notes = *state["notes"], _CHANGED if has_changed else _OUTDATED if present else ""
        return state | {"best": vars(task.selection).copy(), "method": None, "notes": notes}

    def _has_changed(self, best: State) -> bool:
        """Whether the stored best weights get another loss than they did, beyond any noise."""
        if not math.isfinite(stored := best["loss"]):
            return False

        def score() -> float:
            loss = self.task.score(best["weights"].clone())
            return self.task.team.from_leader(lambda: loss)

        if math.isclose(first := score(), stored, rel_tol=_SAME_LOSS):
            return False
        losses = [first, *(score() for _ in range(_REPEATS))]
        if not all(map(math.isfinite, losses)):
            return True
        return abs(statistics.fmean(losses) - stored) > _DEVIATIONS * statistics.stdev(losses)

    def _seeded(self) -> AbstractContextManager[None]:
        """A callback may make a model draw random numbers, which at first it did not."""
        seed = hash((self.task.seed, self.task.history.length)) % 2**63
        return self.task.network.seeded(seed) if self.has_callback else nullcontext()

    def _progress(self) -> Tensor:
        """A budget may run out before the method has begun."""
        if self._search is None and not self.task.has_checks:
            return self.task.start.new_full((1,), self.task.score(self.task.start))
        return self.task.progress(self.method)

    def _keep_time(self) -> None:
        if (allowed := self.budget.max_seconds) is not None:
            self.budget.spare_seconds = min(self.task.closing_seconds, allowed / 2)

    def _search_state(self) -> State:
        method = self.method
        return {"format": method.format, "state": method.state(), "task": self.task.state()}

    def _restore_search(self) -> None:
        if self._search is not None:
            self.task.restore(self._search["task"])
            self.method.restore(self._search["state"])
