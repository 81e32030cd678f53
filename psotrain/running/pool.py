"""Processes that call one function, and that may die or hang without harm to the others."""

import enum
import gc
import math
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import loky
import numpy as np
import psutil  # type: ignore[import-untyped]
import torch
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

_MESSAGES_PER_WORKER, _SECONDS_BETWEEN_LOOKS, _FIRST_PATIENCE = 16, 0.05, 10
_MAX_IN_VAIN = 30


class Lost(enum.Enum):
    """Stands in the place of a result."""

    DIED = "killed its worker"
    TIMED_OUT = "took longer than timeout"
    OVERDUE = "was still running after max_seconds"


class Casualties:
    """Warns of the first call that is lost, and gives up if no call ever returns."""

    def __init__(self, name: str) -> None:
        self.name, self.first, self.lost, self.returned = name, "", 0, 0

    def count(self, results: list, place: Callable[[int], str] = lambda _: "") -> None:
        lost = [index for index, result in enumerate(results) if isinstance(result, Lost)]
        self.lost, self.returned = self.lost + len(lost), self.returned + len(results) - len(lost)
        is_first = bool(lost) and not self.first
        if is_first:
            self.first = f"{self.name} {results[lost[0]].value}{place(lost[0])}"
        if self.lost >= _MAX_IN_VAIN:
            self.require_any()
        if is_first:
            words = f"{self.first}. Such a call counts as worst, and no more are reported"
            warnings.warn(words, RuntimeWarning, stacklevel=2)

    def require_any(self) -> None:
        if self.lost and not self.returned:
            raise RuntimeError(
                f"all {self.lost} calls in workers were lost. The first: {self.first}"
            )


_installed: Callable[[Any], Any]


def _install(f: Callable[[Any], Any], parent: int) -> None:
    global _installed
    _installed = f
    torch.set_num_threads(1)
    threadpool_limits(1)  # A forked process would hang on its parent's pools of threads.
    np.random.seed()  # It would also repeat the draws of every other.
    torch.default_generator.seed()
    gc.freeze()  # loky collects garbage, which would copy all of a forked parent's objects.
    # A simulator may grow large. loky would take that for a leak, and restart it again and again.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
    signal.signal(signal.SIGINT, lambda *_: None)  # The parent decides when to stop.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    with suppress(psutil.NoSuchProcess):
        while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
    os._exit(1)


def _call_installed(items: list) -> list:
    return list(map(_installed, items))


def _bytes(item: Any) -> int:
    return sum(map(_bytes, item)) if isinstance(item, tuple | list) else getattr(item, "nbytes", 0)


@dataclass
class _Worker:
    """It has an executor to itself, so that it is known whose call a death was."""

    executor: loky.ProcessPoolExecutor
    future: Future
    indices: Sequence[int] = ()
    """Those of the items that it is busy with. It has none while it starts."""
    since: float = math.inf
    size: int = 1
    """The bytes in those items."""


class Pool:
    """`timeout` limits each call, and once the run `is_overdue`, one that hangs ends them all."""

    def __init__(
        self, f: Callable[[Any], Any], size: int, timeout: float | None,
        is_overdue: Callable[[], bool],
    ) -> None:  # fmt: skip
        self.f, self.size, self.timeout, self.is_overdue = f, size, timeout, is_overdue
        self._workers, self._longest, self._largest = list[_Worker](), 0.0, 1

    def map(self, items: list) -> list:
        """Return each item's result, or how it was lost. An exception of `f` is passed on."""
        together = 1 if self.timeout else len(items) // (_MESSAGES_PER_WORKER * self.size) + 1
        everything, results = range(len(items)), [Lost.OVERDUE] * len(items)
        waiting = deque[Sequence[int]](everything[i : i + together] for i in everything[::together])
        try:
            while waiting or any(worker.indices for worker in self._workers):
                self._hand_out(waiting, items)
                busy = [x.future for x in self._workers if x.indices or not x.future.done()]
                wait(busy, _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED)
                for worker in [worker for worker in self._workers if worker.indices]:
                    self._collect(worker, waiting, results)
                if self.is_overdue() and any(map(self._hangs, self._workers)):
                    self.close()
                    break
        except BaseException:
            self.close()
            raise
        return results

    def close(self) -> None:
        while self._workers:
            self._end(self._workers[-1])

    def _hand_out(self, waiting: deque, items: list) -> None:
        while waiting and len(self._workers) < self.size:
            # The platform's own way to start, since a forked `f` sees all that its program set up.
            context, arguments = multiprocessing.get_context(), (self.f, os.getpid())
            executor = loky.ProcessPoolExecutor(1, None, None, None, context, _install, arguments)
            self._workers.append(_Worker(executor, executor.submit(_call_installed, [])))
        for worker in [x for x in self._workers if not x.indices and x.future.done()]:
            if waiting:
                worker.future.result()  # A worker that cannot even start is no fault of an item.
                try:
                    worker.future = worker.executor.submit(
                        _call_installed, [items[i] for i in waiting[0]]
                    )
                except loky.BrokenProcessPool:  # It died while it was idle.
                    self._end(worker)
                else:
                    worker.indices, worker.since = waiting.popleft(), time.monotonic()
                    worker.size = 1 + sum(_bytes(items[index]) for index in worker.indices)

    def _collect(self, worker: _Worker, waiting: deque, results: list) -> None:
        indices, future = worker.indices, worker.future
        if not future.done():
            if time.monotonic() - worker.since > (self.timeout or math.inf):
                results[indices[0]] = Lost.TIMED_OUT
                self._end(worker)
        elif isinstance(future.exception(), loky.process_executor.TerminatedWorkerError):
            results[indices[0]] = Lost.DIED
            waiting.extend([index] for index in indices if len(indices) > 1)
            self._end(worker)
        else:
            results[indices[0] : indices[-1] + 1], worker.indices = future.result(), ()
            self._longest = max(self._longest, time.monotonic() - worker.since)
            self._largest = max(self._largest, worker.size)

    def _hangs(self, worker: _Worker) -> bool:
        expected = self._longest * max(worker.size / self._largest, 1)
        patience = 3 * expected + 1 if expected else _FIRST_PATIENCE
        return bool(worker.indices) and time.monotonic() - worker.since > patience

    def _end(self, worker: _Worker) -> None:
        """An idle one leaves in good order, so that what it has printed is not lost."""
        self._workers = [other for other in self._workers if other is not worker]
        worker.executor.shutdown(kill_workers=not worker.future.done())
