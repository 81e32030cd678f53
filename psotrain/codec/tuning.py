"""The swarm's tuning of the quantiser, against the measured error and size. Neither is smooth."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, fields

import numpy as np
from torch import Tensor

from psotrain.codec import stream
from psotrain.codec.content import levels
from psotrain.codec.pyramid import Pyramid
from psotrain.codec.quantiser import Quantiser
from psotrain.codec.worth import squared_error
from psotrain.search import minimize
from psotrain.swarm.result import Status

TUNING_EVALS = 80
MAX_SAMPLES = 200_000
_PARTICLES, _TRIAL_GENERATIONS, _LEAST_GAIN = 8, 3, 0.005


def tune(
    image: Sequence[Pyramid], bases: Sequence[Tensor], step: float, seed: int,
    show: Callable[[float], None],
) -> Quantiser:  # fmt: skip
    """Return the settings with the least error plus the price of their bytes."""
    aims = Quantiser().aims(image, bases, step)

    def measure(quantiser: Quantiser, step: float) -> tuple[float, float]:
        content = quantiser.quantise(aims, bases, step)
        layers = [plane.layers for plane in content.planes]
        # On a sample of the image, the weights would count for too much.
        size = stream.measure(layers, levels(content.shape), with_weights=False)
        return squared_error(content, image), size

    # A byte's price is the error that it would remove by a finer step.
    (fine, large), (coarse, small) = (measure(Quantiser(), step * k) for k in (0.85, 1.15))
    if coarse <= fine or large <= small:
        return Quantiser()
    price, costs = (coarse - fine) / (large - small), list[float]()

    def cost(settings: Tensor) -> float:
        error, size = measure(Quantiser(*settings.tolist()), step)
        costs.append(error + price * size)
        return costs[-1]

    def is_not_paying(status: Status) -> bool:
        show(status.progress)
        is_due = status.generation >= _TRIAL_GENERATIONS
        return is_due and costs[0] - status.best_loss < _LEAST_GAIN * fine

    bounds = np.array([setting.metadata["bounds"] for setting in fields(Quantiser)]).T
    usual = np.array(astuple(Quantiser()))
    result = minimize(
        cost, bounds, x0=usual, start=(3 * usual + bounds) / 4, algorithm="pso-rank",
        particles=_PARTICLES, max_evals=TUNING_EVALS, vectorized=False, seed=seed, progress=False,
        callback=is_not_paying,
    )  # fmt: skip
    has_paid = costs[0] - result.best_loss >= _LEAST_GAIN * fine
    return Quantiser(*result.best_x.tolist()) if has_paid else Quantiser()
