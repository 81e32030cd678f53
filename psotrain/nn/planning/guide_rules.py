"""The rules for a run with the guide."""

from dataclasses import replace

from psotrain.nn.planning import sizes
from psotrain.nn.planning.options import Options
from psotrain.nn.planning.plan import Choices, Stage
from psotrain.nn.tracing.facts import SQUARED_ERROR, Facts

_MOST_FOR_A_LAST_SEARCH = 3000
_CALLED = {
    "traced": "",
    "rows": " It calls your loss on all probes at once.",
    "mean": " It calls your loss on one row at a time.",
    "tied": " Your loss ties its rows together, so it is called with one row moved at a time.",
}


def choose(facts: Facts, options: Options, base: Choices, why: str) -> Choices:
    found = stages(facts, options, why)
    return replace(
        base,
        stages=found,
        max_evals=sizes.usual_evals(facts, options, found[0]),
        batch_size=sizes.judged_batch(facts, options),
        spare_seconds=min(sizes.last_passes(facts, options), (options.max_seconds or 0) / 2),
    )


def stages(facts: Facts, options: Options, why: str) -> tuple[Stage, ...]:
    found = _with_stand_in(facts, options) if facts.stand_in else (own_loss(facts, why),)
    return tuple(sizes.sized(facts, options, stage) for stage in found)


def own_loss(facts: Facts, why: str, begin: float = 0.0) -> Stage:
    """A smooth loss that vmap can trace is probed from every layer, which costs little."""
    whose = "your loss and its penalty on the weights" if facts.has_penalty else "your loss"
    if facts.loss == "traced" and not facts.is_staircase:
        return Stage(words=f"the guide follows {whose}, because {why}.", follows="own rows")
    words = f"the guide follows {whose}, by noise at the model's outputs.{_CALLED[facts.loss]}"
    return Stage(words=words, begin=begin, follows="outputs")


def _with_stand_in(facts: Facts, options: Options) -> tuple[Stage, ...]:
    """A stand-in only makes a start, and the user's loss decides whether that is kept.

    Thresholds come next, since a stand-in puts them where its own loss wants them.
    """
    why = "is a staircase" if facts.is_staircase else "is costly to probe"
    why = why if facts.loss else "does not run on small batches"
    name, settings = (facts.stand_in or "?")[0], options.settings
    first = Stage(words=f"the guide follows {name}, because your loss {why}.", follows="stand-in")
    last = ([site for site in facts.sites if site.kind != "weights"] or facts.sites)[-1]
    names = (min(last.names, key=facts.sizes.__getitem__),)
    if not facts.loss and facts.count() <= _MOST_FOR_A_LAST_SEARCH:
        last_search = Stage(
            words="the swarm searches all weights on your loss.", names=tuple(facts.sizes)
        )
        return replace(first, end=0.8), replace(last_search, begin=0.8)
    search = Stage(words=f"the swarm searches {names[0]} on your loss.", names=names)
    if not facts.loss:
        return replace(first, end=0.95), replace(search, begin=0.95)
    if name == SQUARED_ERROR:
        end, later = settings.trial_share, settings.stand_in_share
        words = "the guide starts afresh on your own loss, to test the stand-in."
        rival = Stage(words=words, begin=end, end=2 * end, follows="outputs", is_rival=True)
        words = "the stand-in goes on, if it has done better than that."
        again = replace(first, words=words, begin=2 * end, end=later)
        return replace(first, end=end), rival, again, own_loss(facts, "", later)
    end, later = settings.stand_in_share, settings.stand_in_share + settings.threshold_share
    first = replace(
        first, end=end, decay=min(settings.decay_rows / facts.rows, settings.most_decay)
    )
    return first, replace(search, begin=end, end=later), own_loss(facts, "", later)
