"""Decides when a search restarts, with low and high noise in turn.

The swarm judges noise by the next rollouts alone, so it would never leave a local optimum.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

_LOW_NOISE, _HIGH_NOISE = (0.14, 0.3), (0.7, 3.0)
_LEAST_GAIN, _CATCHING_UP = 0.05, 0.3
"""A record must be better by these shares of its whole gain, and of what it lacks to the best."""
_PATIENT_SHARE, _PATIENT_CHECKS, _LEADERS_PATIENCE = 0.1, 12, 1.5
_FIRST_SHARE, _CLEAR_GAIN = 0.15, 5.0
"""A crawl can go on for ever. So the first try ends there, unless it has gained so many stds."""
LAST_SHARE = 0.25
"""That of the budget which goes to the leader."""


@dataclass(frozen=True)
class Restart:
    """A stretch of the run, which lasts while its checks set records. Odd numbers have high noise.

    Attributes:
        since: The share of the budget that was spent at its last record.
        checks: Those made since then.
        first: The mean score of its first check, whose rollouts had that `std`.
        leader: The number of the restart that had the `best` score of the run.
    """

    number: int = 0
    since: float = 0.0
    leader: int = 0
    best: float = -math.inf
    record: float = -math.inf
    first: float | None = None
    std: float = 0.0
    checks: int = 0

    @property
    def has_high_noise(self) -> bool:
        return self.number % 2 == 1

    @property
    def noises(self) -> tuple[float, float]:
        """The least and the most. After high noise in vain, the next is higher."""
        if not self.has_high_noise:
            return _LOW_NOISE
        factor = 2 ** (max(self.number - self.leader - 1, 0) // 2 % 3)
        return _HIGH_NOISE[0] * factor, _HIGH_NOISE[1] * factor

    def scored(self, scores: np.ndarray, spent: float) -> "Restart":
        score = float(scores.mean())
        first, std = (score, scores.std()) if self.first is None else (self.first, self.std)
        restart = replace(self, first=first, std=float(std), checks=self.checks + 1)
        if score > self.best:
            restart = replace(restart, best=score, leader=self.number)
        gain, lack = abs(score - first), restart.best - score
        if score > self.record + max(_LEAST_GAIN * gain, _CATCHING_UP * lack):
            restart = replace(restart, record=score, since=spent, checks=0)
        return restart

    def following(self, spent: float) -> "Restart":
        """Return itself, or the one that takes over."""
        leads = self.leader == self.number
        if spent > 1 - LAST_SHARE:
            return self if leads else Restart(self.leader, spent, self.leader, self.best)
        waited = max((spent - self.since) / _PATIENT_SHARE, self.checks / _PATIENT_CHECKS)
        has_stalled = self.checks > 1 and waited > (_LEADERS_PATIENCE if leads else 1)
        crawls = self.record - (self.first or 0) < _CLEAR_GAIN * self.std
        if has_stalled or (self.number == 0 and spent > _FIRST_SHARE and crawls):
            return Restart(self.number + 1, spent, self.leader, self.best)
        return self
