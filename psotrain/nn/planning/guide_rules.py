"""The rules for a run with the guide."""

import math
from dataclasses import replace

from psotrain.nn.planning.options import Options
from psotrain.nn.planning.plan import Choices, Stage
from psotrain.nn.planning.swarm_rules import minibatches, search
from psotrain.nn.tracing.facts import Facts

_MOST_ROWS_TO_JUDGE_ON, _MOST_FOR_A_LAST_SEARCH = 2048, 3000


def choose(facts: Facts, options: Options, base: Choices, why: str) -> Choices:
    settings, size = options.settings, _batch_size(facts, options)
    stages = (Stage(words=f"the guide follows your loss, because {why}.", follows="own rows"),)
    epochs = settings.usual_epochs * facts.rows // size if math.isfinite(facts.rows) else 0
    # A short run has to go as far in fewer updates, and has no time to mend its rate.
    haste = min(max(settings.usual_updates / updates(facts, options), 1) ** 0.5, settings.haste)
    return replace(
        base,
        settings=replace(settings, first_rate=settings.first_rate * haste),
        stages=_with_stand_in(facts, facts.stand_in[0]) if facts.stand_in else stages,
        fallback=search(facts, options, (), "the stand-in was dropped"),
        max_evals=round(max(settings.usual_updates, epochs) * size * _row_cost(facts, options)),
        batch_size=_judged_batch(facts, options),
        guide_batch_size=size,
        probes=_probes(facts, options),
    )


def updates(facts: Facts, options: Options, spare: int = 0) -> float:
    """Return how many the budget pays for, after `spare` evaluations."""
    cost = _batch_size(facts, options) * _row_cost(facts, options)
    return ((options.max_evals or math.inf) - spare) / cost


def _with_stand_in(facts: Facts, name: str) -> tuple[Stage, ...]:
    """The swarm has the last word: on all of a small model, or on a large one's thresholds."""
    names, end, what = tuple(facts.sizes), 0.8, "all weights"
    if facts.count() > _MOST_FOR_A_LAST_SEARCH:
        last = ([site for site in facts.sites if site.kind != "weights"] or facts.sites)[-1]
        what = min(last.names, key=facts.sizes.__getitem__)
        names, end = (what,), 0.95
    why = "is a staircase" if facts.is_staircase else "gives no value for one row"
    words = f"the guide follows {name}, because your loss {why}. The swarm judges by your loss."
    last_search = Stage(words=f"the swarm searches {what} on your loss.", names=names)
    return Stage(words=words, end=end, follows="stand-in"), last_search


def _probes(facts: Facts, options: Options) -> tuple[int, ...]:
    """More probes than numbers would add nothing, and a Hadamard matrix has a power of two."""
    (fewest, most), counts = options.settings.probes, []
    for site in facts.sites:
        numbers = facts.count(site.names) if site.kind in ("kernel", "weights") else site.outputs
        wanted = min(2 * numbers, most, options.settings.most_work // site.work)
        counts.append(2 ** (max(wanted, fewest).bit_length() - 1))
    return tuple(counts)


def _judged_batch(facts: Facts, options: Options) -> int | None:
    return minibatches(facts, options) if facts.rows > _MOST_ROWS_TO_JUDGE_ON else facts.batch_size


def _row_cost(facts: Facts, options: Options) -> float:
    """In evaluations. A probe runs only what follows its site, but counts in full."""
    return (1 + sum(_probes(facts, options))) / (_judged_batch(facts, options) or facts.rows)


def _batch_size(facts: Facts, options: Options) -> int:
    """The guide does best with many small batches, and the swarm with a few large ones."""
    settings, judged = options.settings, _judged_batch(facts, options) or int(facts.rows)
    if not facts.can_draw or options.earlier.get("guide"):
        return options.earlier.get("guide batch size") or judged
    if options.max_evals is None:
        return min(settings.batch_size, judged)
    most, least = (int(options.max_evals / _row_cost(facts, options) / n) for n in settings.updates)
    return min(max(min(settings.batch_size, most), least, settings.smallest_batch), judged)
