"""Finds a fair learning rate for a gradient baseline."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

from psotrain.nn.baselines.backprop import Descent, Rule
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.supervised.validation import Validation
from psotrain.swarm.accounting.budget import Budget

_PILOT_SHARE, _MIN_STEPS, _MAX_STEPS = 0.05, 20, 150


def tune(
    setup: TrainingSetup, kind: str, max_evals: float, variants: Sequence[dict] = ({},),
    make: Callable[..., Descent] = Descent,
) -> tuple[Rule, float]:  # fmt: skip
    """Return the settings with the lowest training loss after a short pilot run, and that loss.

    The pilots are neither charged nor timed: the baseline is given what a user would find by hand.
    """
    first = make(
        setup, Rule(kind, 0.0, 0.9, **variants[0]), Budget(None, None), Validation(setup, math.inf)
    )
    cost = first.step_cost / first.rule.share
    steps = min(max(_PILOT_SHARE * max_evals / first.step_cost, _MIN_STEPS), _MAX_STEPS)

    def pilot(rule: Rule, rate: float) -> float:
        rule = replace(rule, learning_rate=rate, share=1.0)
        budget = Budget(math.ceil(round(steps) * cost), None)
        with setup.network.preserved(), setup.network.seeded(setup.seed):
            descent = make(setup, rule, budget, Validation(setup, math.inf))
            while descent.stop_reason is None:
                descent.advance()
                if descent.rule != rule:
                    return math.inf
        return descent.best_loss if descent.is_steady else setup.training_loss(descent.best_weights)

    usual_rate, momenta = (0.01, [0.9]) if kind == "adam" else (0.3, [0.9, 0.99])
    rules = (Rule(kind, usual_rate, m, **variant) for m, variant in product(momenta, variants))
    found = {rule: _climb(partial(pilot, rule), usual_rate) for rule in rules}
    best = min(found, key=found.__getitem__)
    return replace(best, learning_rate=found[best][1]), found[best][0]


def _climb(loss_at: Callable[[float], float], rate: float) -> tuple[float, float]:
    """Return the lowest loss found, with its rate."""
    best = loss_at(rate), rate
    for factor in (3, 1 / 3):
        misses, trial_rate = 0, rate
        # Momentum makes the loss uneven in the rate, so one miss does not end the climb.
        while misses < 2 and 1e-12 < (trial_rate := trial_rate * factor) < 1e6:
            loss = loss_at(trial_rate)
            # Rates too high to learn at all tie with each other: keep going down.
            if loss < best[0] or (loss == best[0] and factor < 1):
                best, misses = (loss, trial_rate), 0
            else:
                misses += 1 if math.isfinite(loss) else 2
        if best[1] != rate:
            break
    return best
