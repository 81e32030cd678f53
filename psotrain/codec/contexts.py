"""The adaptive model of the codes. It uses whole numbers alone, so that all machines agree.

Nothing here can change without a new format version.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

TOTAL = 2**24
"""What the frequencies of a context's tokens add up to."""
LOWEST = np.array([*range(8), *(2**k for k in range(3, 22))])
"""The lowest magnitude of each token."""
RAW_BITS = np.array([0, *[1] * 7, *range(4, 23)])
"""The bits that follow each token: the rest of the magnitude, and the sign."""
LARGEST = 2**22 - 1

_ONE = 256  # Magnitudes are fixed-point numbers here.
_EDGES = [1, *(base << shift for shift in range(15) for base in (2, 3))]
_CONTEXT_OF = np.searchsorted(_EDGES, np.arange(255 * _ONE + 1), "right")
_TOKEN_OF = np.searchsorted(LOWEST, np.arange(256), "right") - 1
_COUNT = 256  # So are counts.

Channel = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Writes, reads or measures `(values, contexts, frequencies)`, and returns the values."""


def tokens(values: np.ndarray) -> np.ndarray:
    sizes = np.abs(values)
    return _TOKEN_OF[sizes] if sizes.max() < 256 else np.searchsorted(LOWEST, sizes, "right") - 1


def _prior() -> np.ndarray:
    """Return each context's starting counts: geometric, with its lower edge as the mean."""
    tails = [
        [32 * _COUNT * mean**v // (mean + _ONE) ** v if v < 4096 else 0 for v in LOWEST.tolist()]
        for mean in [1, *_EDGES]
    ]
    return np.array([[a - b + 4 for a, b in pairwise([*tail, 0])] for tail in tails], np.int64)


_PRIOR = _prior()


class Model:
    """Predicts a code's size from those around it, and learns what each prediction has meant."""

    def __init__(self, channel: Channel) -> None:
        self.channel, self.counts = channel, np.zeros_like(_PRIOR)

    def transfer(self, codes: np.ndarray, activity: np.ndarray) -> np.ndarray:
        """Pass `[units, rows, columns]` through the channel, filling in whatever it reads.

        `activity` is a running mean of the sizes in each block. Each unit goes as the two halves
        of a chessboard, so that a half is one batch and the second knows its four neighbours.
        """
        is_white = np.indices(activity.shape).sum(axis=0).ravel() % 2 == 1
        black, white = np.flatnonzero(~is_white), np.flatnonzero(is_white)
        for unit in codes:
            flat, expected = unit.reshape(-1), ((18 * activity + _box(activity)) // 27).ravel()
            flat[black] = self._half(flat[black], expected[black])
            if len(white):
                beside = _cross(_sizes(unit)).ravel()[white]
                flat[white] = self._half(flat[white], (4 * expected[white] + beside) // 8)
            activity = (2 * activity + _sizes(unit)) // 3
        return activity

    def _half(self, values: np.ndarray, expected: np.ndarray) -> np.ndarray:
        contexts, counts = _CONTEXT_OF[expected], _PRIOR + self.counts
        frequencies = 1 + counts * (TOTAL - len(LOWEST)) // counts.sum(axis=1, keepdims=True)
        frequencies[:, 0] += TOTAL - frequencies.sum(axis=1)
        values = self.channel(values, contexts, frequencies)
        seen = np.bincount(contexts * len(LOWEST) + tokens(values), minlength=counts.size)
        self.counts += _COUNT * seen.reshape(counts.shape) - self.counts // 4
        return values


def even_activity(size: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.full(shape, size * _ONE, np.int32)


def _sizes(unit: np.ndarray) -> np.ndarray:
    return np.minimum(np.abs(unit), 255) * _ONE


def _bordered(values: np.ndarray) -> np.ndarray:
    padded = np.zeros((values.shape[0] + 2, values.shape[1] + 2), values.dtype)
    padded[1:-1, 1:-1] = values
    return padded


def _box(values: np.ndarray) -> np.ndarray:
    p = _bordered(values)
    rows = p[:-2] + p[1:-1] + p[2:]
    return rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]


def _cross(values: np.ndarray) -> np.ndarray:
    p = _bordered(values)
    return p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:]
