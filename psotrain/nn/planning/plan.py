"""A plan: as the phases take it, and as a user reads it."""

from dataclasses import dataclass, replace

from psotrain.swarm.algorithm import Algorithm

LINKING_PASSES = 2
"""What it counts as, to pass credit back through the whole model."""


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
        begin: The share of the budget that is spent when it begins, and `end` when it ends.
        follows: What the guide follows: each row's loss from every site, "own rows"; the same from
            the last layer, "outputs"; a "tape" of the loss; or a "stand-in". Nothing for a swarm.
        probes: Those of each site, on batches of `batch_size` rows.
        linked: The sites whose credit is passed back to them, and that need no probes.
        price: The rows that one probe of one row counts as, if it calls the loss.
        round_updates: The fewest in a round.
        rate: The first rate, beside the weights' `decay`.
        is_rival: Whether it begins afresh, to be set against the stage before.
        names: The only parameters to search, in a model that is already trained.
        subspace: The weights that are searched along `directions` directions at a time.
    """

    words: str = ""
    begin: float = 0.0
    end: float = 1.0
    follows: str = ""
    probes: tuple[int, ...] = ()
    linked: tuple[int, ...] = ()
    batch_size: int = 0
    price: float = 1.0
    round_updates: int = 0
    rate: float = 0.0
    decay: float = 0.0
    is_rival: bool = False
    names: tuple[str, ...] = ()
    subspace: tuple[str, ...] = ()
    directions: int = 0


@dataclass(frozen=True, kw_only=True)
class Choices:
    """All that the planner chose.

    Attributes:
        about: The size of the problem, in words.
        spare_seconds: Those of `max_seconds` that the last passes over all the rows need.
        warning: Is set if a fallback will cost the user much.
    """

    algorithm: Algorithm
    stages: tuple[Stage, ...] = ()
    about: str = ""
    max_evals: int | None = None
    batch_size: int | None = None
    solves: bool = False
    spare_seconds: float = 0.0
    notes: tuple[str, ...] = ()
    changes: tuple[str, ...] = ()
    warning: str = ""

    def ended(self, index: int, spent: float) -> "Choices":
        """Return the plan once a stage has ended. The last one gets what that leaves over."""
        stages, saved = list(self.stages), self.stages[index].end - spent
        stages[index] = replace(stages[index], end=spent)
        for later, stage in enumerate(self.stages[index + 1 :], index + 1):
            end = min(stage.end - saved, 1.0) if stage.end < 1 else 1.0
            stages[later] = replace(stage, begin=stages[later - 1].end, end=end)
        return replace(self, stages=tuple(stages))

    def without_stand_in(self, index: int) -> "Choices":
        """Return the plan with no stand-in after this stage."""
        kept = (x for i, x in enumerate(self.stages) if i <= index or x.follows != "stand-in")
        note = "The stand-in did not earn its place, and what it learnt was dropped."
        return replace(self, stages=tuple(kept)).noting(note)

    def noting(self, *changes: str) -> "Choices":
        return replace(self, changes=(*self.changes, *filter(None, changes)))

    @property
    def plan(self) -> Plan:
        method = (
            self.algorithm.name + "+guide" * bool(self.stages[0].follows) + "+readout" * self.solves
        )
        lines, begun = [f"{method}, on {self.about}"], 0
        for number, stage in enumerate(self.stages, 1):
            share, begun = round(100 * stage.end) - begun, round(100 * stage.end)
            lines.append(f"{number}. {share}% of the budget: {stage.words}")
        return Plan(method, self.notes + self.changes, tuple(lines))
