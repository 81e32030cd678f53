"""The rules for the ensemble."""

import math
from dataclasses import dataclass, replace

from psotrain.nn.planning.options import Options
from psotrain.nn.planning.plan import Choices, Stage
from psotrain.nn.planning.swarm_rules import minibatches
from psotrain.nn.tracing.facts import Facts
from psotrain.support import checks

PATHS = {True: (0.0, 0.6, 0.9), False: (0.5, 0.9, 0.97, 0.99)}
"""What running sums of past moves keep of themselves, by whether slopes are remembered."""
_MAX_TO_REMEMBER, _MAX_SLOPES = 2048, 2**24
"""The most weights whose slopes are remembered, and the most weights times outputs."""
_PARTICLES, _MAX_PARTICLES, _GENERATIONS = 12, 256, 500
_OUTPUTS_PER_PARTICLE, _OUTPUTS_IN_A_COSTLY_CALL = 16, 2**15
"""A batch has so many, or else its own minimum is mostly noise."""
_SURROGATE_SHARE, _DEFAULT_EVALS = 0.8, (6000, 24_000)


@dataclass(frozen=True)
class EnsembleSize:
    """What a generation of the ensemble takes.

    Attributes:
        particles: The fresh directions of a generation.
        rows: Those of a batch, and `is_whole` whether that is all of them.
        remembers: Whether the outputs' slopes are kept from one generation to the next.
    """

    particles: int
    rows: int
    is_whole: bool
    remembers: bool

    @classmethod
    def of(
        cls, weights: int, rows: float, outputs: int, calls: float, row_limits: tuple[float, float],
        particles: int | None,
    ) -> "EnsembleSize":  # fmt: skip
        """Each row has so many `outputs`, and the budget pays for so many `calls` on all rows."""
        fewest, most = row_limits
        fits = weights <= _MAX_TO_REMEMBER and weights * rows * outputs <= _MAX_SLOPES
        if fits and most >= rows:
            return cls(particles or max(_PARTICLES, weights // 32), int(rows), True, True)
        # Both the particles and the rows of a generation grow with the root of the budget.
        wanted = math.sqrt(calls * outputs / (_OUTPUTS_PER_PARTICLE * _GENERATIONS))
        particles = particles or int(max(min(wanted, _MAX_PARTICLES, weights), _PARTICLES))
        batch = int(min(max(_OUTPUTS_PER_PARTICLE * particles / outputs, fewest, 2), most, rows))
        return cls(particles, batch, batch >= rows, False)

    def words(self, loss: str) -> str:
        rows = "all rows" if self.is_whole else f"fresh batches of {self.rows:,} rows"
        memory = "remembered slopes" if self.remembers else "no remembered slopes"
        return f"the ensemble follows {loss}, with {self.particles} particles, {rows} and {memory}"


def choose(facts: Facts, options: Options, base: Choices, why: str) -> Choices:
    low, high = _DEFAULT_EVALS
    default = min(max(40 * facts.count(), low), high)
    size, batch_size = _size(facts, options, options.max_evals or default)
    own = Stage(
        words=f"{size.words('your loss')}, because {why}.",
        ensemble=(*vars(size).values(),),
        box=options.box,
    )
    stages: tuple[Stage, ...] = (own,)
    if facts.surrogate and (facts.is_piecewise_constant or not facts.loss):
        words = f"{size.words(facts.surrogate[0])}, because {why}, and your loss has no slope."
        first = replace(own, words=words, end=_SURROGATE_SHARE, has_surrogate=True)
        stages = first, replace(own, words="the ensemble follows your loss.", begin=first.end)
    return replace(base, stages=stages, batch_size=batch_size, max_evals=default)


def remembers(facts: Facts, options: Options) -> bool:
    return _size(facts, options, 1)[0].remembers


def _size(facts: Facts, options: Options, evals: float) -> tuple[EnsembleSize, int | None]:
    """Return it, with the batch that counts as an evaluation."""
    weights, outputs, rows = facts.count(), max(facts.outputs, 1), facts.rows
    if options.particles is not None:
        checks.count("particles", options.particles, len(PATHS[False]) + 1)
    is_open = facts.can_batch and options.may_batch
    if not is_open:
        given = facts.batch_size or rows
        calls = evals * _OUTPUTS_PER_PARTICLE / outputs
        size = EnsembleSize.of(weights, rows, outputs, calls, (given, given), options.particles)
        return size, facts.batch_size
    if facts.evaluator == "loop" or options.max_calls:  # A call costs the same for fewer rows.
        limits = _OUTPUTS_IN_A_COSTLY_CALL / outputs, math.inf
        size = EnsembleSize.of(weights, rows, outputs, evals, limits, options.particles)
        return size, None if size.is_whole else size.rows
    judged = minibatches(facts, options) if rows > 2048 else None
    size = EnsembleSize.of(
        weights, rows, outputs, evals * (judged or rows), (0, math.inf), options.particles
    )
    return size, None if size.is_whole else judged
