"""The guide's numbers that the planner needs too, and those that an experiment varies."""

from dataclasses import dataclass

PARTICLES, GENERATIONS = 12, 4
"""Those of the swarm, in each of its rounds."""
DEFAULT_BATCH, DEFAULT_UPDATES = 128, 3000
CALL_COST = 1 / 8
"""The least share of an evaluation that a call of a loss which leaves torch counts as."""


@dataclass(frozen=True, kw_only=True)
class GuideSettings:
    """An experiment may pass its own as `fit(guide=...)`. docs/plans.md says what they are worth.

    Attributes:
        haste: What a short run may multiply the first rate by.
        few_rows: On fewer, weak directions serve a classifier to learn them by heart.
        newton: Whether Gauss-Newton steps may be taken.
    """

    first_rate: float = 0.03
    haste: float = 6.0
    few_rows: int = 3000
    newton: bool = True

    def rate_for(self, updates: float) -> float:
        """A short run has to go as far in fewer updates, and has no time to mend its rate."""
        haste = max(DEFAULT_UPDATES / max(updates, 1), 1) ** 0.5
        return self.first_rate * min(haste, self.haste)
