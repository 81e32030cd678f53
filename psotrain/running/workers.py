"""Spreads the calls of a slow function over processes."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import torch

from psotrain.support import checks
from psotrain.support.nested import map_tensors

Workers = int | Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_MOST_ON_WINDOWS, _MESSAGES_PER_WORKER = 61, 16


@dataclass(frozen=True)
class _OnArrays:
    """Arrays travel between the processes: a pickled tensor would take a shared-memory file."""

    f: Callable[[Any], Any]

    def __call__(self, item: Any) -> Any:
        return _as_arrays(
            self.f(map_tensors(lambda x: torch.from_numpy(x.copy()), item, np.ndarray))
        )

    def __reduce__(self) -> tuple:
        """A spawned process gets `f` by pickle, which by itself refuses a lambda or a closure."""
        return _unpickled, (cloudpickle.dumps(self.f),)


def _as_arrays(item: Any) -> Any:
    return map_tensors(lambda x: x.numpy(force=True), item)


def _unpickled(pickled: bytes) -> _OnArrays:
    return _OnArrays(cloudpickle.loads(pickled))


_installed: _OnArrays


def _install(f: _OnArrays) -> None:
    global _installed
    _installed = f
    torch.set_num_threads(1)  # A forked process can hang on its parent's thread pool.


def _call_installed(item: Any) -> Any:
    return _installed(item)


def count_of(workers: Workers | None) -> int:
    """Return the number of processes. That behind a map is unknown, and taken to be the cores'."""
    cores = os.cpu_count() or 1
    wanted = max(cores, 2) if callable(workers) else cores if workers == -1 else workers
    count = checks.count("workers", 1 if wanted is None else wanted)
    return min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count


@contextmanager
def mapping(
    f: Callable[[Any], Any], workers: Workers | None
) -> Iterator[Callable[[Any], list] | None]:
    """Yield a function that returns `f` of each item, if there are `workers`, as in SciPy."""
    if callable(workers):
        yield lambda items: list(workers(_OnArrays(f), list(map(_as_arrays, items))))
        return
    if (count := count_of(workers)) == 1:
        yield None
        return
    pool = ProcessPoolExecutor(count, initializer=_install, initargs=(_OnArrays(f),))

    def each(items: Any) -> list:
        together = len(items) // (_MESSAGES_PER_WORKER * count) + 1
        return list(pool.map(_call_installed, map(_as_arrays, items), chunksize=together))

    try:
        yield each
    finally:
        pool.shutdown(cancel_futures=True)
