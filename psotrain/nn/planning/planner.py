"""The planner. Each rule makes one choice, and gives its reason in words for the user."""

import math
from dataclasses import replace

from psotrain.nn.planning import guide_rules, swarm_rules
from psotrain.nn.planning.options import Options
from psotrain.nn.planning.plan import Choices, Stage
from psotrain.nn.planning.settings import PARTICLES
from psotrain.nn.planning.sizes import Sizes
from psotrain.nn.tracing.facts import Facts

_MAX_FOR_A_SWARM = 1100
"""Up to so many weights, a swarm can do without the guide."""
_MIN_UPDATES = 5


def make_plan(facts: Facts, options: Options) -> Choices:
    if options.workers > 1 and facts.has_penalty:
        raise ValueError("workers cannot serve a loss that reads the model, which they do not have")
    is_guided, why = _takes_guide(facts, options)
    base = Choices(algorithm=options.algorithm, warning=_cost_of_fallback(facts, options))
    choices = (guide_rules if is_guided else swarm_rules).choose(facts, options, base, why)
    choices = replace(choices, notes=_notes(facts, options, choices.stages[0]) + choices.notes)
    choices = _with_time_to_close(choices, Sizes(facts, options).last_passes, options.max_seconds)
    # The default budget is for a caller who gave no limit, unless one evaluation does it all.
    is_limited = (options.max_evals or options.max_seconds) and choices.max_evals != 1
    return replace(choices, max_evals=options.max_evals) if is_limited else choices


def _with_time_to_close(choices: Choices, needed: float, allowed: float | None) -> Choices:
    if allowed is None:
        return choices
    note = (
        f"Judging the start and the end on all rows takes about {needed:.0f} s, so max_seconds "
        "will be passed. Fewer rows would help, and so would workers for a slow loss."
    )
    notes = (*choices.notes, note) if needed > max(allowed / 2, 1) else choices.notes
    return replace(choices, closing_seconds=needed, notes=notes)


def _takes_guide(facts: Facts, options: Options) -> tuple[bool, str]:
    if options.guide and facts.obstacle:
        raise ValueError(f"the guide cannot train this model: {facts.obstacle}")
    if options.guide is not None:
        return options.guide, options.asked
    if hindrance := _hindrance(facts):
        return False, hindrance
    if _is_readout_better(facts, options):
        return False, "a swarm with a solved last layer does better on so few weights"
    if facts.has_penalty and facts.count() <= swarm_rules.MAX_FOR_CMA:
        return False, "a swarm does better on so few weights, with a penalty on them"
    stage = guide_rules.stages(facts, options, "")[0]
    if Sizes(facts, options).updates(stage, 2 * PARTICLES) < _MIN_UPDATES:
        return False, "the budget pays for too few of its updates"
    return True, "each row tells it how to move every layer"


def _hindrance(facts: Facts) -> str:
    has_layers = any(layer.kind != "weights" for layer in facts.layers)
    return facts.obstacle or "the model has no layer whose outputs can be probed" * (not has_layers)


def _is_readout_better(facts: Facts, options: Options) -> bool:
    """A swarm needs some evaluations for each weight, unless the solved layer is much of it all."""
    solved = facts.count(facts.readout)
    most = min(max(100, (options.max_evals or math.inf) / 8, 3 * solved), _MAX_FOR_A_SWARM)
    is_small = facts.count() - solved <= (0 if facts.has_steps else most)
    return is_small and swarm_rules.solves(facts, options)


def _cost_of_fallback(facts: Facts, options: Options) -> str:
    searched = facts.count() - facts.count(facts.readout) * swarm_rules.solves(facts, options)
    if options.guide is not None or searched <= _MAX_FOR_A_SWARM or not _hindrance(facts):
        return ""
    return (
        f"a swarm alone learns {searched:,} weights slowly, and the guide cannot help, because "
        f"{_hindrance(facts)}. Change that, or freeze some layers; guide=False accepts it"
    )


def _notes(facts: Facts, options: Options, stage: Stage) -> tuple[str, ...]:
    is_guided, probed = (
        bool(stage.follows),
        (x for i, x in enumerate(facts.layers) if i not in stage.backprop),
    )
    slow = next((layer.names for layer in probed if layer.kind == "weights" and is_guided), ())
    are_workers_idle = options.workers > 1 and facts.is_traceable
    notes = {
        f"{', '.join(slow)} ({facts.count(slow):,} weights) can only be probed for all rows at "
        "once, and will learn slowly.": slow,
        f"Training starts from random values of {', '.join(facts.symmetric)}, since zeros and "
        "equal rows would stall.": facts.symmetric and not options.box,
        "Particles are scored one at a time, which is slow, since vmap cannot batch this model "
        "with this loss.": facts.evaluator == "loop" and not (is_guided and facts.has_penalty),
        "The workers are not used, since vmap batches your loss.": are_workers_idle,
    }
    return tuple(note for note, applies in notes.items() if applies)
