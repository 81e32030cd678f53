"""Spreads the calls of a slow function over processes."""

import os
import pickle
import re
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle
import loky
import numpy as np
import torch

from psotrain.running.pool import Pool
from psotrain.support import checks
from psotrain.support.nested import map_tensors

Workers = int | Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_MAX_ON_WINDOWS = 61
_USES_GPU = re.compile(r"initialize CUDA|CUDA (error|driver)|cuda:\d")


@dataclass(frozen=True)
class _OnArrays:
    """Arrays travel between the processes: a pickled tensor would take a shared-memory file."""

    f: Callable[[Any], Any]
    owner: tuple[int, int] | None = None
    """The process and the thread that made it, if no other thread there may call it."""

    def __call__(self, item: Any) -> Any:
        if self.owner and os.getpid() == self.owner[0] and threading.get_ident() != self.owner[1]:
            raise ValueError(
                "workers is a map over threads, which would share one model and one random "
                "generator: give a number of processes, or a map over processes"
            )
        tensors = map_tensors(lambda x: torch.from_numpy(x.copy()), item, np.ndarray)
        try:
            return _as_arrays(self.f(tensors))
        except Exception as error:
            if not (isinstance(error, RuntimeError) and _USES_GPU.search(str(error))):
                _make_portable(error)
                raise
            raise ValueError(
                "workers run on the CPU, and this function uses a GPU: move what it holds to the "
                f"CPU, or leave workers out ({str(error).splitlines()[0]})"
            ) from error

    def __reduce__(self) -> tuple:
        """A spawned process gets `f` by pickle, which by itself refuses a lambda or a closure."""
        return _unpickled, (cloudpickle.dumps(self.f),)


def _make_portable(error: Exception) -> None:
    """An exception with arguments of its own does not unpickle. Its type and its text can."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        plain = {k: x for k, x in vars(error).items() if isinstance(x, int | float | str)}
        reduced = _rebuilt, (cloudpickle.dumps(type(error)), str(error)), plain
        vars(error)["__reduce_ex__"] = lambda _: reduced


def _rebuilt(pickled_type: bytes, text: str) -> Exception:
    error: Exception = (kind := pickle.loads(pickled_type)).__new__(kind)
    error.args = (text,)
    return error


def _as_arrays(item: Any) -> Any:
    return map_tensors(lambda x: x.numpy(force=True), item)


def _unpickled(pickled: bytes) -> _OnArrays:
    return _OnArrays(cloudpickle.loads(pickled))


def count_of(workers: Workers | None) -> int:
    """Return the number of processes. That behind a map is unknown, and taken to be the cores'."""
    cores = loky.cpu_count()
    wanted = max(cores, 2) if callable(workers) else cores if workers == -1 else workers
    count = checks.count("workers", 1 if wanted is None else wanted)
    return min(count, _MAX_ON_WINDOWS) if sys.platform == "win32" else count


@contextmanager
def mapping(
    f: Callable[[Any], Any], workers: Workers | None, is_overdue: Callable[[], bool] = bool,
    timeout: float | None = None, has_state: bool = False,
) -> Iterator[Callable[[Any], list] | None]:  # fmt: skip
    """Yield a function that returns `f` of each item, if there are `workers`, as in SciPy.

    Where a worker of ours dies or is given up on, the result is a `Lost`. An `f` that `has_state`,
    such as a model to load weights into, is refused to threads.
    """
    if callable(workers):
        if timeout is not None:
            raise ValueError("timeout needs workers to be a number, since a map cannot be stopped")
        each = _OnArrays(f, (os.getpid(), threading.get_ident()) if has_state else None)
        yield lambda items: list(workers(each, list(map(_as_arrays, items))))
    elif (count := count_of(workers)) == 1 and timeout is None:
        yield None
    else:
        with closing(Pool(_OnArrays(f), count, timeout, is_overdue)) as pool:
            yield lambda items: pool.map(list(map(_as_arrays, items)))
