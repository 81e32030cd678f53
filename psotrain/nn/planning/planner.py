"""The planner. Each rule makes one choice, and gives its reason in words for the user."""

import math
from dataclasses import replace
from types import ModuleType

from psotrain.nn.planning import ensemble_rules, guide_rules, swarm_rules
from psotrain.nn.planning.options import Options
from psotrain.nn.planning.plan import Choices, Stage
from psotrain.nn.planning.settings import PARTICLES
from psotrain.nn.planning.sizes import Sizes
from psotrain.nn.tracing.facts import Facts

_MAX_FOR_A_SWARM = 1100
"""Up to so many weights, a swarm can do without the guide."""
_MIN_UPDATES, _CALLS_IN_A_SOLVER = 5, 4
_MAX_FOR_ALL_SLOPES, _EVALS_PER_WEIGHT, _MANY_OUTPUTS = 600, 8, 6


def make_plan(facts: Facts, options: Options) -> Choices:
    if options.workers > 1 and facts.has_penalty:
        raise ValueError("workers cannot serve a loss that reads the model, which they do not have")
    rules, why = _rung(facts, options)
    is_slow = rules is swarm_rules or (rules is ensemble_rules and bool(facts.obstacle))
    warning = _cost_of_fallback(facts, options) if is_slow else ""
    base = Choices(algorithm=options.algorithm, warning=warning)
    choices = rules.choose(facts, options, base, why)
    if options.is_open and rules is not swarm_rules and not options.box:
        choices = _with_fallback(facts, options, choices)
    choices = replace(choices, notes=_notes(facts, options, choices.stages[0]) + choices.notes)
    choices = _with_time_to_close(choices, Sizes(facts, options).last_passes, options.max_seconds)
    # The default budget is for a caller who gave no limit, unless one evaluation does it all.
    is_limited = (options.max_evals or options.max_seconds) and choices.max_evals != 1
    return replace(choices, max_evals=options.max_evals) if is_limited else choices


def _with_fallback(facts: Facts, options: Options, choices: Choices) -> Choices:
    if choices.fallback or choices.stages[1:]:
        return choices
    why = choices.stages[0].ensemble and not _hindrance(facts) and _disadvantage(facts, options)
    if why == _beyond_one_equation(facts, options) != "":
        return guide_rules.guarded(facts, options, choices)
    return replace(choices, fallback=Stage(words="the swarm searches all weights on your loss."))


def _with_time_to_close(choices: Choices, needed: float, allowed: float | None) -> Choices:
    if allowed is None:
        return choices
    note = (
        f"Judging the start and the end on all rows takes about {needed:.0f} s, so max_seconds "
        "will be passed. Fewer rows would help, and so would workers for a slow loss."
    )
    notes = (*choices.notes, note) if needed > max(allowed / 2, 1) else choices.notes
    return replace(choices, closing_seconds=needed, notes=notes)


def _rung(facts: Facts, options: Options) -> tuple[ModuleType, str]:
    """Use all that a forward pass shows: each layer's outputs, else the model's, else its loss."""
    if options.ensemble:
        return ensemble_rules, "you asked for it"
    if options.guide and facts.obstacle:
        raise ValueError(f"the guide cannot train this model: {facts.obstacle}")
    if options.box and options.ensemble is None and facts.evaluator == "loop":
        return (ensemble_rules if _suits_ensemble(facts) else swarm_rules), "you passed bounds"
    if options.guide is not None:
        return (guide_rules if options.guide else swarm_rules), options.asked
    if set(facts.readout) == set(facts.sizes) and swarm_rules.solves(facts, options):
        return swarm_rules, "least squares finds all the weights"
    if not (why := _hindrance(facts) or _disadvantage(facts, options)):
        return guide_rules, "each row tells it how to move every layer"
    is_open = options.ensemble is None and _suits_ensemble(facts)
    return (ensemble_rules if is_open else swarm_rules), why


def _hindrance(facts: Facts) -> str:
    if facts.obstacle or any(layer.kind != "weights" for layer in facts.layers):
        return facts.obstacle
    return "the model has no layer whose outputs can be probed"


def _disadvantage(facts: Facts, options: Options) -> str:
    """Return why the guide would do worse than the next way, if it would."""
    stage, sizes = guide_rules.stages(facts, options, "")[0], Sizes(facts, options)
    if sizes.updates(stage, 2 * PARTICLES) < _MIN_UPDATES:
        return "the budget pays for too few of the guide's updates"
    if facts.has_penalty and facts.count() <= swarm_rules.MAX_FOR_CMA:
        return "there are few weights, with a penalty on them"
    is_smooth = not (facts.has_steps or facts.is_piecewise_constant)
    if is_smooth and _suits_ensemble(facts) and ensemble_rules.remembers(facts, options):
        if all(layer.calls >= _CALLS_IN_A_SOLVER for layer in facts.layers if layer.outputs):
            return "a small network is called many times in each pass"
        if facts.is_mse and facts.rows < guide_rules.MIN_ROWS:
            return "there are few rows"
        if options.max_calls:
            return "max_calls would pay for few of the guide's updates"
        return _beyond_one_equation(facts, options)
    return ""


def _beyond_one_equation(facts: Facts, options: Options) -> str:
    """Return why the guide's one equation for each row says too little of a tiny regression."""
    is_affordable = (options.max_evals or math.inf) >= _EVALS_PER_WEIGHT * facts.count()
    is_whole = facts.can_draw and facts.batch_size is None and not facts.is_random
    if not (facts.is_mse and is_whole and is_affordable and facts.count() <= _MAX_FOR_ALL_SLOPES):
        return ""
    repeated = (layer.names for layer in facts.layers if layer.calls >= _CALLS_IN_A_SOLVER)
    has_rows = facts.rows * facts.outputs >= 2 * facts.count()  # None can be held out of a batch.
    has_many = facts.outputs >= _MANY_OUTPUTS and facts.rows < 3 * facts.count()
    reasons = {
        "there are few rows, each with many outputs": has_many,
        "the batch's statistics tie the rows together": facts.has_statistics and has_rows,
        "most of the weights are recurrent": 2 * sum(map(facts.count, repeated)) > facts.count(),
    }
    return next((why for why, applies in reasons.items() if applies), "")


def _suits_ensemble(facts: Facts) -> bool:
    """The loss must follow from the outputs alone, and have slopes there or a surrogate."""
    has_slopes = facts.surrogate or (facts.loss and not facts.is_piecewise_constant)
    return bool(facts.outputs and has_slopes and not facts.has_penalty)


def _cost_of_fallback(facts: Facts, options: Options) -> str:
    searched = facts.count() - facts.count(facts.readout) * swarm_rules.solves(facts, options)
    if options.guide is not None or searched <= _MAX_FOR_A_SWARM or not _hindrance(facts):
        return ""
    return (
        f"{searched:,} weights are learnt slowly without the guide, which cannot help, because "
        f"{_hindrance(facts)}. Change that, or freeze some layers; guide=False accepts it"
    )


def _notes(facts: Facts, options: Options, stage: Stage) -> tuple[str, ...]:
    is_guided = bool(stage.follows)
    probed = (x for i, x in enumerate(facts.layers) if i not in stage.backprop)
    slow = next((layer.names for layer in probed if layer.kind == "weights" and is_guided), ())
    is_spread = bool(stage.ensemble) and facts.evaluator == "loop"
    are_workers_idle = options.workers > 1 and facts.is_traceable and not is_spread
    notes = {
        f"{', '.join(slow)} ({facts.count(slow):,} weights) can only be probed for all rows at "
        "once, and will learn slowly.": slow,
        f"Training starts from random values of {', '.join(facts.symmetric)}, since zeros and "
        "equal rows would stall.": facts.symmetric and not options.box,
        "Particles are scored one at a time, which is slow, since vmap cannot batch this model "
        "with this loss.": facts.evaluator == "loop"
        and not (is_guided and facts.has_penalty)
        and not is_spread,
        "The model's outputs have noise that no seed reaches.": facts.is_noisy,
        "The workers are not used, since vmap batches your loss.": are_workers_idle,
    }
    return tuple(note for note, applies in notes.items() if applies)
