"""A plan: as the methods take it, and as a user reads it."""

from dataclasses import dataclass, replace

from psotrain.nn.planning.names import ENSEMBLE
from psotrain.swarm.rules.algorithm import Algorithm

_SWARM = (
    "Gradient-free. {} moves a swarm by its losses alone, in coordinates that are standardised or "
    "whitened by each layer's inputs, and with its step controlled by how often it succeeds."
)
_GUIDED = (
    "The direction is whitened by each layer's inputs, and followed with momentum. {} then "
    "chooses, on fresh rows, how much of each layer's move to keep, which also controls the step."
)
_NEWTON = (
    "Each row's own gradient gives one equation, and a damped Gauss-Newton step with momentum "
    "meets a batch's equations. {} then chooses how much of each layer's move to keep, which also "
    "controls the damping."
)
_METHODS = {
    "": _SWARM,
    "+readout": f"{_SWARM} Least squares solves the last layer for each particle.",
    "+box": "Gradient-free. {} runs as it was published: a particle is the weights themselves, "
    "which start uniformly in a box, with the rule's own limit on their speed.",
    "+guide": "Gradient-free. Node perturbation estimates each layer's gradient from forward "
    f"passes alone. {_GUIDED}",
    ENSEMBLE: "Gradient-free. Each generation runs the model with a few sets of weights near the "
    "present ones, and keeps all their outputs. A damped Gauss-Newton step then takes the best "
    "mixture of their offsets. The loss is only ever called on outputs.",
    "+backprop": "Not gradient-free. Backpropagation gives the gradient, with slopes through steps "
    "that are measured. Node perturbation gives it where values leave torch, and for a narrow "
    f"layer before a step. {_GUIDED}",
}
"""What a paper's methods section would say, by the helper's name."""


def describe_method(algorithm: str, helper: str = "", is_newton: bool = False) -> str:
    words = _METHODS[ENSEMBLE if algorithm == ENSEMBLE else helper]
    return f"Method: {(words.replace(_GUIDED, _NEWTON) if is_newton else words).format(algorithm)}"


@dataclass(frozen=True, repr=False)
class Plan:
    """What a training runs, on which loss, with what share of the budget, and why. Print it.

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
    """A part of a run. Checkpoints store these fields.

    Attributes:
        words: What it does, and why.
        begin: The share of the budget that is spent when it begins, and `end` when it ends.
        follows: What the guide follows: each row's loss from every layer, "own rows"; the same from
            the last layer, "outputs"; the loss's "gradient"; or a "surrogate". Nothing for a
            swarm.
        probes: Those of each layer, on batches of `batch_size` rows.
        backprop: The layers that get their gradient by the chain rule, and need no probes.
        price: The rows that one probe of one row counts as, if it calls the loss.
        round_updates: The fewest in a round.
        rate: The first rate, beside the weights' `decay`.
        is_newton: Whether the guide takes Gauss-Newton steps.
        holds_out: The share of the rows that it never sees.
        is_rival: Whether it begins afresh, to be set against the stage before.
        names: The only parameters to search, in a model that is already trained.
        subspace: The weights that are searched along `directions` directions at a time.
        is_plain: Whether it began because a short cut had failed, and so takes none.
        box: The bounds of every weight. A swarm then runs as it was published.
        ensemble: The fields of its `EnsembleSize`, if the ensemble runs. It may follow the
            surrogate too, if it `has_surrogate`.
    """

    words: str = ""
    begin: float = 0.0
    end: float = 1.0
    follows: str = ""
    probes: tuple[int, ...] = ()
    backprop: tuple[int, ...] = ()
    batch_size: int = 0
    price: float = 1.0
    round_updates: int = 0
    rate: float = 0.0
    decay: float = 0.0
    is_rival: bool = False
    names: tuple[str, ...] = ()
    subspace: tuple[str, ...] = ()
    directions: int = 0
    box: tuple[float, ...] = ()
    is_plain: bool = False
    ensemble: tuple = ()
    has_surrogate: bool = False
    is_newton: bool = False
    holds_out: float = 0.0

    @property
    def backward_passes(self) -> int:
        """What the chain rule counts as, in forward passes."""
        return 2 * bool(self.backprop)

    @property
    def differentiates(self) -> bool:
        return bool(self.backprop) or self.follows == "gradient"


@dataclass(frozen=True, kw_only=True)
class Choices:
    """All that the planner chose.

    Attributes:
        guide: False, True or "backprop".
        findings: What the stages' numbers refer to, such as the guide's layers.
        fallback: What takes over if the present stage gives up.
        closing_seconds: Those that the last passes over all the rows need.
        warning: Is set if a fallback will cost the user much.
    """

    algorithm: Algorithm
    stages: tuple[Stage, ...] = ()
    guide: bool | str = False
    findings: tuple = ()
    fallback: Stage | None = None
    max_evals: int | None = None
    batch_size: int | None = None
    solves: bool = False
    closing_seconds: float = 0.0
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

    def after(self, spent: float) -> "Choices":
        """Return the plan for what is left of the budget, once a share of it is spent."""
        left = 1 - spent
        stages = (
            replace(x, begin=1 - left * (1 - x.begin), end=1 - left * (1 - x.end))
            for x in self.stages
        )
        return replace(self, stages=tuple(stages))

    def without_surrogate(self, index: int) -> "Choices":
        """Return the plan with no surrogate after this stage."""
        kept = (x for i, x in enumerate(self.stages) if i <= index or x.follows != "surrogate")
        note = "The surrogate loss did not help, and what it learnt was dropped."
        return replace(self, stages=tuple(kept)).noting(note)

    def replanned(self, index: int, spent: float, last: Stage) -> "Choices":
        """Return the plan with one stage in place of all after this one."""
        last = replace(last, begin=spent, end=1.0)
        ended = replace(self.stages[index], end=spent)
        return replace(self, stages=(*self.stages[:index], ended, last), fallback=None)

    def noting(self, *changes: str) -> "Choices":
        return replace(self, changes=(*self.changes, *filter(None, changes)))

    @property
    def helper(self) -> str:
        if self.stages[0].ensemble:
            return ""
        if self.stages[0].follows:
            return "+backprop" if any(stage.differentiates for stage in self.stages) else "+guide"
        return "+readout" if self.solves else "+box" if self.stages[0].box else ""

    @property
    def name(self) -> str:
        return ENSEMBLE if self.stages[0].ensemble else self.algorithm.name

    @property
    def method(self) -> str:
        return self.name + self.helper

    @property
    def description(self) -> tuple[str, ...]:
        lines, begun = [], 0
        for number, stage in enumerate(self.stages, 1):
            share, begun = round(100 * stage.end) - begun, round(100 * stage.end)
            lines.append(f"{number}. {share}% of the budget: {stage.words}")
        return *lines, describe_method(self.name, self.helper, self.stages[0].is_newton)
