"""A plan: as the phases take it, and as a user reads it."""

from dataclasses import dataclass, replace

from psotrain.nn.planning.settings import GuideSettings
from psotrain.swarm.algorithm import Algorithm


@dataclass(frozen=True, repr=False)
class Plan:
    """What `fit` runs, on which loss, with what share of the budget, and why. Print it to read it.

    Attributes:
        method: The full name of what runs, such as "pso-rank+guide".
        notes: What else you should know: a fallback, weights that can only learn slowly, or a
            change during the run.
    """

    method: str
    notes: tuple[str, ...]
    _lines: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n  ".join([*self._lines, *(f"Note: {note}" for note in self.notes)])


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One phase of a run. Checkpoints store these fields.

    Attributes:
        words: What it does, and why.
        end: The share of the budget that is spent when it ends.
        follows: What the guide follows, "own rows" or "stand-in"; nothing for a swarm alone.
        names: The only parameters to search, in a model that is already trained.
        subspace: The weights that are searched along `directions` directions at a time.
    """

    words: str = ""
    end: float = 1.0
    follows: str = ""
    names: tuple[str, ...] = ()
    subspace: tuple[str, ...] = ()
    directions: int = 0


@dataclass(frozen=True, kw_only=True)
class Choices:
    """All that the planner chose.

    Attributes:
        about: The size of the problem, in words.
        fallback: What takes over from a stand-in that does harm.
        probes: Those of each site.
        warning: Is set if a fallback will cost the user much.
    """

    algorithm: Algorithm
    stages: tuple[Stage, ...] = ()
    about: str = ""
    max_evals: int | None = None
    batch_size: int | None = None
    solves: bool = False
    fallback: Stage | None = None
    guide_batch_size: int | None = None
    probes: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    changes: tuple[str, ...] = ()
    warning: str = ""
    settings: GuideSettings = GuideSettings()  # noqa: RUF009

    def ended(self, index: int, spent: float, why_early: str) -> "Choices":
        """Return the plan once a stage has ended, with the share `spent` of the budget."""
        stages = [replace(x, end=spent) if i == index else x for i, x in enumerate(self.stages)]
        change = [f"{why_early}, at {spent:.0%} of the budget."] * bool(why_early)
        return replace(self, stages=tuple(stages), changes=(*self.changes, *change))

    def stopped(self, index: int, stall: str) -> "Choices":
        """Return the plan once the run has stopped in a stage."""
        unrun = [f"The run stopped before stage {index + 2}."] * (index + 1 < len(self.stages))
        return replace(self, changes=(*self.changes, *unrun, *[stall] * bool(stall)))

    @property
    def plan(self) -> Plan:
        method = self.algorithm.name + "+guide" * bool(self.probes) + "+readout" * self.solves
        lines, begun = [f"{method}, on {self.about}"], 0
        for number, stage in enumerate(self.stages, 1):
            share, begun = round(100 * stage.end) - begun, round(100 * stage.end)
            lines.append(f"{number}. {share}% of the budget: {stage.words}")
        return Plan(method, self.notes + self.changes, tuple(lines))
