"""The rules for how many rows and probes the guide takes, from what they cost.

A loss's measured seconds count only in a run that time alone limits, so that any other repeats.
"""

import math
from dataclasses import replace

from psotrain.nn.planning.options import Options
from psotrain.nn.planning.plan import Stage
from psotrain.nn.planning.swarm_rules import minibatches
from psotrain.nn.tracing.facts import Facts, SiteFacts

_MOST_ROWS_TO_JUDGE_ON, _FEWEST_ROWS_TO_JUDGE_ON = 2048, 16


def sized(facts: Facts, options: Options, stage: Stage) -> Stage:
    """Return a stage of the guide's with its probes, its batch, its rounds and its first rate."""
    if not stage.follows:
        return stage
    settings = options.settings
    stage = replace(stage, probes=tuple(_probes(facts, options, stage, x) for x in facts.sites))
    stage = replace(stage, batch_size=_batch_size(facts, options, stage))
    stage = replace(stage, price=_price(facts, options, stage))
    # A short run has to go as far in fewer updates, and has no time to mend its rate.
    haste = min(
        max(settings.usual_updates / max(updates(facts, options, stage), 1), 1) ** 0.5,
        settings.haste,
    )
    scorings = settings.guide_share * settings.particles * settings.generations
    fewest = scorings / _update_cost(facts, options, stage)
    if seconds := _update_seconds(facts, options, stage):
        fewest = max(fewest, scorings * _seconds(facts, options, _judged(facts, options)) / seconds)
    return replace(stage, rate=settings.first_rate * haste, round_updates=round(fewest))


def updates(facts: Facts, options: Options, stage: Stage, spare: int = 0) -> float:
    """Return how many a stage can pay for, after `spare` evaluations."""
    share = stage.end - stage.begin
    if seconds := _update_seconds(facts, options, stage):
        return share * (options.max_seconds or 0) / seconds
    return (share * (options.max_evals or math.inf) - spare) / _update_cost(facts, options, stage)


def usual_evals(facts: Facts, options: Options, stage: Stage) -> int:
    settings, rows = options.settings, facts.rows if math.isfinite(facts.rows) else 0
    epochs = settings.usual_epochs * rows // max(stage.batch_size, settings.batch_size)
    return round(max(settings.usual_updates, epochs) * _update_cost(facts, options, stage))


def judged_batch(facts: Facts, options: Options) -> int | None:
    """The swarm's batch. A slow loss gets a small one, so that a round takes little of the time."""
    size = minibatches(facts, options) if facts.rows > _MOST_ROWS_TO_JUDGE_ON else facts.batch_size
    if (row := _seconds(facts, options, 2) - _seconds(facts, options, 1)) and options.may_batch:
        calls = options.settings.particles * options.settings.generations
        rows = max(int((options.max_seconds or 0) / 100 / calls / row), _FEWEST_ROWS_TO_JUDGE_ON)
        rows = max(rows, options.settings.tied_rows * (facts.loss == "tied"))
        return rows if facts.can_batch and rows < (size or facts.rows) / 2 else size
    return size


def last_passes(facts: Facts, options: Options) -> float:
    """Return the seconds that judging the start and the end on all the rows spends in the loss."""
    return 2 * _seconds(facts, options, facts.rows if math.isfinite(facts.rows) else 0)


def _judged(facts: Facts, options: Options) -> int:
    return judged_batch(facts, options) or int(facts.rows)


def _calls_loss(stage: Stage, site: SiteFacts) -> bool:
    return stage.follows == "outputs" and site.role != "relayed"


def _probes(facts: Facts, options: Options, stage: Stage, site: SiteFacts) -> int:
    """More probes than numbers would add nothing, and a Hadamard matrix has a power of two."""
    (fewest, most), settings = options.settings.probes, options.settings
    numbers = facts.count(site.names) if site.kind in ("kernel", "weights") else site.outputs
    if _calls_loss(stage, site) and facts.loss != "traced":
        is_slow = _seconds(
            facts, options, settings.batch_size * most
        ) * settings.usual_updates > 10 * (options.max_seconds or 0)
        fewest, most = 2, most if facts.loss == "rows" and not is_slow else settings.called_probes
    wanted = min(2 * numbers, most, settings.most_work // site.work)
    return 2 ** (max(wanted, fewest).bit_length() - 1)


def _batch_size(facts: Facts, options: Options, stage: Stage) -> int:
    """The guide does best with many small batches, and the swarm with a few large ones."""
    settings, judged = options.settings, _judged(facts, options)
    if not facts.can_draw:
        return judged
    size, least = settings.batch_size, settings.smallest_batch
    if (probes := _probes_on_loss(facts, stage)) and facts.loss in ("mean", "tied"):
        size = min(max(settings.calls // probes, settings.tied_rows), size)
        least = settings.tied_rows if facts.loss == "tied" else least
    usual = replace(stage, batch_size=size)
    count = updates(facts, options, replace(usual, price=_price(facts, options, usual)))
    if math.isfinite(count):
        is_timed = bool(_update_seconds(facts, options, usual))
        fewest, most = (
            (min(settings.timed_updates, 30 * (options.max_seconds or 0)), math.inf)
            if is_timed
            else settings.updates
        )
        grown = int(size * count / most) * (facts.loss != "tied" or not probes)
        size = max(min(size, int(size * count / fewest)), grown, least)
    return min(
        size, int(facts.rows) if _seconds(facts, options, 1) and options.may_batch else judged
    )


def _probes_on_loss(facts: Facts, stage: Stage) -> int:
    return sum(n for x, n in zip(facts.sites, stage.probes, strict=True) if _calls_loss(stage, x))


def _price(facts: Facts, options: Options, stage: Stage) -> float:
    """Return the rows that one probe of one row counts as, where it calls the loss."""
    if stage.follows != "outputs" or facts.loss in ("traced", "rows"):
        return 1.0
    least = 0 if facts.is_traceable else options.settings.call_cost * _judged(facts, options)
    return max(least, stage.batch_size if facts.loss == "tied" else 1)


def _update_cost(facts: Facts, options: Options, stage: Stage) -> float:
    """In evaluations. A probe runs only what follows its site, but counts in full."""
    passes = 1 + sum(stage.probes) + _probes_on_loss(facts, stage) * (stage.price - 1)
    return passes * stage.batch_size / _judged(facts, options)


def _update_seconds(facts: Facts, options: Options, stage: Stage) -> float:
    """Return those that an update spends in the loss, or zero if they do not count."""
    moved = _probes_on_loss(facts, stage) * stage.batch_size
    if facts.loss == "rows":
        return _seconds(facts, options, moved) * bool(moved)
    return moved * _seconds(facts, options, stage.batch_size if facts.loss == "tied" else 1)


def _seconds(facts: Facts, options: Options, rows: float) -> float:
    """Return those of one call, shared out among the workers, or zero if they do not count."""
    is_timed = options.max_seconds is not None and options.max_evals is None
    return is_timed * (facts.seconds[0] + facts.seconds[1] * rows) / options.workers
