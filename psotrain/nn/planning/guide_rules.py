"""The rules for a run with the guide."""

from dataclasses import replace

from psotrain.nn.planning.options import Options
from psotrain.nn.planning.plan import Choices, Stage
from psotrain.nn.planning.sizes import Sizes
from psotrain.nn.planning.swarm_rules import MAX_FOR_CMA
from psotrain.nn.tracing.facts import SQUARED_ERROR, Facts

_MAX_FOR_A_LAST_SEARCH, _LONG_MINUTES = 3000, 10
_CLASSES_SHARE, _THRESHOLD_SHARE = 0.7, 0.05
"""Of the budget. No probe of an error rate reaches a row that is confidently wrong."""
_TRIAL_SHARE, _TESTED_SHARE = 0.15, 0.5
"""Any other surrogate and the true loss each get the first. A winner goes on to the second."""
_DECAY_ROWS, _MAX_DECAY = 200, 0.15
"""Cross-entropy decays the weights, so that it leaves the true loss something to learn from."""
_MAX_PROBES, _MAX_WEIGHTS, _MAX_OUTPUTS = {True: 64, False: 128}, 10_000, 16
"""For Gauss-Newton steps. The first is by whether a layer's units are probed, or its weights."""
_MIN_NEWTON_UPDATES = {False: 25, True: 300}
"""By whether the targets are classes. With fewer, the first-order step is ahead."""
MIN_ROWS, _ROWS_PER_WEIGHT, _HELD_OUT, _HELD_OUT_ROWS = 40, 6, 0.1, (12, 128)
"""With fewer targets for each weight, some are held out to show if it learns the rest by heart."""
_CALLED = {
    "traced": "",
    "rows": " It calls your loss on all probes at once.",
    "mean": " It calls your loss on one row at a time.",
    "tied": " Your loss ties its rows together, so it is called with one row moved at a time.",
}


def choose(facts: Facts, options: Options, base: Choices, why: str) -> Choices:
    sizes, found = Sizes(facts, options), stages(facts, options, why)
    usual = sizes.default_evals(found[0])
    last = found[-1]
    minutes = sizes.loss_seconds(last, options.max_evals or usual) / 60 if last.follows else 0
    notes = {
        "Your loss is a mean over rows. Return each row's value in place of their mean, and all "
        "probes go in one call, which is far faster.": facts.loss == "mean"
        and not facts.is_differentiable,
        "Your loss depends on the order of the rows, so the guide takes runs of consecutive "
        "rows.": facts.is_ordered,
        "Autograd has no way to any layer here, so all are probed.": options.backprop
        and not any(stage.differentiates for stage in found),
        "Some layers have far more outputs than probes. If the run need not be gradient-free, "
        "guide='backprop' may learn much faster.": not options.backprop
        and sizes.is_wide(found[0])
        and all(layer.leads_to != "exit" for layer in facts.layers),
        f"This budget takes over {minutes:.0f} minutes in your loss. Give max_seconds alone, and "
        "the batches are sized to its speed.": minutes > _LONG_MINUTES and not options.max_seconds,
    }
    choices = replace(
        base,
        stages=found,
        guide="backprop" if options.backprop else True,
        findings=(*(layer.names for layer in facts.layers), facts.surrogate and facts.surrogate[0]),
        max_evals=usual,
        batch_size=sizes.judged_batch,
        notes=(*base.notes, *(note for note, applies in notes.items() if applies)),
    )
    return guarded(facts, options, choices) if found[0].is_newton else choices


def stages(facts: Facts, options: Options, why: str) -> tuple[Stage, ...]:
    sizes = Sizes(facts, options)
    if _takes_newton(facts, options):
        stage = sizes.sized(_newton(facts, options, why))
        if sizes.whole_updates(stage) >= _MIN_NEWTON_UPDATES[facts.has_labels]:
            return (stage,)
    found = _with_surrogate(facts) if facts.surrogate else (own_loss(facts, why),)
    return tuple(map(sizes.sized, found))


def _takes_newton(facts: Facts, options: Options) -> bool:
    """Whether probes can resolve each row's slopes, and one equation says much of a row."""
    is_smooth = facts.loss not in ("", "tied") and not (
        facts.is_piecewise_constant or facts.has_steps
    )
    is_steady = not (facts.is_random or facts.has_statistics or facts.has_penalty)
    is_small = facts.count() <= _MAX_WEIGHTS and 0 < facts.outputs <= _MAX_OUTPUTS
    is_resolved = all(facts.numbers(x) <= _MAX_PROBES[x.is_plain] for x in facts.layers)
    has_rows = facts.rows >= MIN_ROWS and (facts.can_draw or not _holds_out(facts, options))
    # A simulator may refuse outputs that the model cannot give, as off a softmax's simplex.
    is_smooth &= facts.loss == "traced" or any(layer.is_output for layer in facts.layers)
    # A score over classes may hide its steps from a trial. Its surrogate is the safer start.
    is_smooth &= facts.surrogate is None or facts.surrogate[0] == SQUARED_ERROR
    is_wanted = options.settings.newton and any(layer.is_plain for layer in facts.layers)
    return is_smooth and is_steady and is_small and is_resolved and has_rows and is_wanted


def _newton(facts: Facts, options: Options, why: str) -> Stage:
    words = f"the guide takes Gauss-Newton steps on your loss, because {why}.{_CALLED[facts.loss]}"
    return replace(own_loss(facts, why), words=words, is_newton=True)


def guarded(facts: Facts, options: Options, choices: Choices) -> Choices:
    """Have first-order steps take over if a plan's one stage learns the rows by heart."""
    fewest, most = _HELD_OUT_ROWS
    rows = min(max(_HELD_OUT * facts.rows, fewest), most) if _holds_out(facts, options) else 0
    first = replace(choices.stages[0], holds_out=rows / facts.rows)
    fallback = Sizes(facts, options).sized(own_loss(facts, "it needs no precise slopes"))
    return replace(choices, stages=(first,), fallback=fallback)


def _holds_out(facts: Facts, options: Options) -> bool:
    targets = facts.rows * (1 if facts.has_labels else facts.outputs)
    is_few = targets < _ROWS_PER_WEIGHT * facts.count()
    return is_few and not (options.has_validation or facts.has_statistics)


def own_loss(facts: Facts, why: str, begin: float = 0.0) -> Stage:
    """A smooth loss that vmap can trace is probed from every layer, which costs little."""
    whose = "your loss and its penalty on the weights" if facts.has_penalty else "your loss"
    if facts.loss == "traced" and not facts.is_piecewise_constant:
        return Stage(words=f"the guide follows {whose}, because {why}.", follows="own rows")
    if facts.is_differentiable:
        return Stage(words=f"the guide follows {whose}, because {why}.", follows="gradient")
    words = f"the guide follows {whose}, by noise at the model's outputs.{_CALLED[facts.loss]}"
    return Stage(words=words, begin=begin, follows="outputs")


def _with_surrogate(facts: Facts) -> tuple[Stage, ...]:
    """A surrogate only makes a start, and the user's loss decides whether that is kept.

    The two are raced, but for a staircase over classes, which is slow to show its worth. There
    the thresholds come next, since the surrogate puts them where its own loss wants them.
    """
    why = "is piecewise constant" if facts.is_piecewise_constant else "is costly to probe"
    why = why if facts.loss else "cannot be called on small batches"
    name = (facts.surrogate or "?")[0]
    first = Stage(words=f"the guide follows {name}, because your loss {why}.", follows="surrogate")
    last = ([layer for layer in facts.layers if layer.kind != "weights"] or facts.layers)[-1]
    names = (min(last.names, key=facts.sizes.__getitem__),)
    if not facts.loss and facts.count() <= _MAX_FOR_A_LAST_SEARCH:
        last_search = Stage(
            words="the swarm searches all weights on your loss.", names=tuple(facts.sizes)
        )
        return replace(first, end=0.8), replace(last_search, begin=0.8)
    search = Stage(words=f"the swarm searches {names[0]} on your loss.", names=names)
    if not facts.loss:
        return replace(first, end=0.95), replace(search, begin=0.95)
    if facts.is_piecewise_constant and facts.rows < facts.count() <= MAX_FOR_CMA:
        words = "the swarm searches all weights afresh, since so few are easily trapped."
        return replace(first, end=2 * _TRIAL_SHARE), Stage(
            words=words, begin=2 * _TRIAL_SHARE, is_rival=True
        )
    if name == SQUARED_ERROR or not facts.is_piecewise_constant:
        end, later = _TRIAL_SHARE, _TESTED_SHARE
        words = "the guide starts afresh on your own loss, to test the surrogate loss."
        rival = Stage(words=words, begin=end, end=2 * end, follows="outputs", is_rival=True)
        words = "the surrogate loss goes on, if it has done better than that."
        again = replace(first, words=words, begin=2 * end, end=later)
        return replace(first, end=end), rival, again, own_loss(facts, "", later)
    end, later = _CLASSES_SHARE, _CLASSES_SHARE + _THRESHOLD_SHARE
    first = replace(first, end=end, decay=min(_DECAY_ROWS / facts.rows, _MAX_DECAY))
    return first, replace(search, begin=end, end=later), own_loss(facts, "", later)
