"""Rows that a precise method never sees, so that they show if it learns the rest by heart."""

import math

from torch import Tensor

from psotrain.nn.data.batch import Batch
from psotrain.nn.data.splitting import held_out_rows
from psotrain.nn.supervised.task import DataTask

_ROWS_TO_CHECK, _PATIENCE, _GAP, _PRECISE = 1024, 2, 0.25, 0.01


def split(rows: Batch, share: float, seed: int) -> tuple[Batch, Batch]:
    """Return the rows to train on, and those that are held out."""
    is_held = held_out_rows(len(rows), share, seed)
    return rows[(~is_held).nonzero()[:, 0]], rows[is_held.nonzero()[:, 0]]


class HeldOut:
    """Its `record` has the count of checks, the first loss, and the lowest with its check and its
    weights."""

    def __init__(self, task: DataTask, share: float) -> None:
        seen, held = split(task.setup.source.sample, share, task.seed)
        self.task = task
        self.parts = [*map(task.setup.traits.aligned, (held, seen[:_ROWS_TO_CHECK]))]
        self.record = 0, 0.0, math.inf, 0, task.start

    def best_if_overfitted(self, weights: Tensor) -> Tensor | None:
        """They are once the held-out rows have long stopped gaining, and lag well behind."""
        each = self.task.network.layout.split(weights[None])
        held, seen = (float(self.task.evaluator(each, rows, 1)) for rows in self.parts)
        checks, first, lowest, at, best = self.record
        if held < lowest:
            lowest, at, best = held, checks + 1, weights
        self.record = (checks := checks + 1), (first := first or held), lowest, at, best
        # A fit that is already precise has little noise left to learn, and gains only now and then.
        is_stale = checks >= at * (1 + (abs(lowest) < _PRECISE * abs(first))) + _PATIENCE
        return best if is_stale and held - seen > _GAP * abs(seen) else None
