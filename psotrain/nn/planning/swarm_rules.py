"""The rules for a swarm alone."""

from dataclasses import replace

from psotrain.algorithms.pso_rank_cma import PSORankCMA
from psotrain.nn.data.sources import DEFAULT_BATCH
from psotrain.nn.planning.options import Options
from psotrain.nn.planning.plan import Choices, Stage
from psotrain.nn.tracing.facts import Facts

DEFAULT_EVALS = {"search": 60_000, "solve": 24_000}
_DEFAULT_DIRECTIONS, _WIDE_INPUTS, _WIDE_WEIGHTS = 16, 200, 3000
MAX_FOR_CMA = 50
"""CMA-ES can learn the shape of a steady loss over so few weights."""


def choose(facts: Facts, options: Options, base: Choices, why: str) -> Choices:
    if options.box:
        words = "the swarm searches all weights on your loss, between {:g} and {:g}."
        stages = (Stage(words=words.format(*options.box), box=options.box),)
        evals = DEFAULT_EVALS["search"]
        return replace(base, stages=stages, batch_size=facts.batch_size, max_evals=evals)
    solved = facts.readout * (is_solved := solves(facts, options))
    stage, searched = _search(facts, options, solved, why), facts.count() - facts.count(solved)
    size = minibatches(facts, options) if stage.subspace and not solved else facts.batch_size
    is_steady = size is None and not facts.is_random
    is_open = options.may_switch and options.subspace is None
    if is_open and is_steady and not facts.is_piecewise_constant and 0 < searched <= MAX_FOR_CMA:
        base = replace(base, algorithm=PSORankCMA())
    evals = DEFAULT_EVALS["solve" if solved else "search"] if searched or not is_steady else 1
    return replace(base, stages=(stage,), solves=is_solved, batch_size=size, max_evals=evals)


def solves(facts: Facts, options: Options) -> bool:
    """By default, the last layer is solved wherever least squares is exact."""
    is_exact = facts.is_mse and facts.batch_size is None and not facts.is_random
    return is_exact and bool(facts.readout) if options.solves is None else options.solves


def minibatches(facts: Facts, options: Options) -> int | None:
    is_open = facts.can_batch and options.may_batch and facts.rows > DEFAULT_BATCH
    return DEFAULT_BATCH if is_open else facts.batch_size


def _search(facts: Facts, options: Options, solved: tuple[str, ...], why: str) -> Stage:
    names, directions = _subspace(facts, options, solved)
    words = "the swarm searches all weights on your loss"
    if solved:
        words += ", but for the last layer, which least squares solves"
    if names:
        words += f", with {', '.join(names)} along {directions} directions at a time"
    words += f". There is no guide, because {why}."
    return Stage(words=words, subspace=names, directions=directions * bool(names))


def _subspace(facts: Facts, options: Options, solved: tuple) -> tuple[tuple[str, ...], int]:
    """By default, the layers that are wide enough for a moving subspace to pay."""
    given = options.subspace
    widths = {n: x for n, x in facts.linear_inputs.items() if n not in solved}
    if given is None:
        wide = (
            n for n, x in widths.items() if x >= _WIDE_INPUTS and facts.sizes[n] >= _WIDE_WEIGHTS
        )
        return tuple(wide), _DEFAULT_DIRECTIONS
    if not (names := tuple(name for name, x in widths.items() if 0 < given < x)) and given:
        raise ValueError(f"subspace={given} needs an nn.Linear with more than {given} inputs")
    return names, given
