"""From pixels to a file's content, at a given step or a given size."""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy.optimize import brentq
from torch import Tensor

from psotrain.codec import container, tuning
from psotrain.codec.basis import best_basis, cosine_basis
from psotrain.codec.container import COARSEST_STEP, FINEST_STEP
from psotrain.codec.content import Content
from psotrain.codec.decoder import decode
from psotrain.codec.pyramid import Pyramid, pyramids, sample_of
from psotrain.codec.quantiser import Quantiser
from psotrain.codec.worth import cost
from psotrain.image.autoencoder import errors
from psotrain.running.progress import Show

_SMALL = 5000
"""Below this many bytes, the few by which a measure is out would matter."""
_WORTH_A_SCAN, _SAME_SIZE = 0.035, 0.01
_MAX_SAMPLES_TO_CHOOSE_ON = 2_000_000


def step_of_quality(quality: float) -> float:
    """Return the step, in gray levels. It follows JPEG's scale, so that qualities feel alike."""
    return FINEST_STEP + 20 * (50 / quality if quality < 50 else 2 - quality / 50) ** 0.7


def encode(
    pixels: np.ndarray,
    step: float,
    size: float | None = None,
    units: int | None = None,
    *,
    learn: bool = True,
    tune: bool = True,
    seed: int = 0,
    show: Show = lambda done, stage: None,
) -> Content:
    """Encode at `step` or, if a `size` in bytes is given, search from there for the step."""
    image, usual = pyramids(pixels), Quantiser()
    is_large = pixels.size > _MAX_SAMPLES_TO_CHOOSE_ON
    sample = pyramids(sample_of(pixels, _MAX_SAMPLES_TO_CHOOSE_ON, seed)) if is_large else image

    def cosines(step: float) -> list[Tensor]:
        return [cosine_basis(plane.details[-1], step, units) for plane in image]

    if size is not None:  # The step sets the number of units, so it is needed before training.
        show(0, "finding the step")
        step = _step_of_size(lambda x: usual.quantise(image, cosines(x), x), step, size, near=0.03)
    show(0.1, "choosing the decoder")
    bases = plain = cosines(step)
    flags = [_filter_pays(*pair, step) for pair in zip(sample, plain, strict=True)]

    def flagged(planes: list[Pyramid]) -> list[Pyramid]:
        return [replace(x, is_filtered=flag) for x, flag in zip(planes, flags, strict=True)]

    def finished(quantiser: Quantiser, bases: list[Tensor]) -> Content:
        aims = quantiser.aims(flagged(image), bases, step)
        at_step = lru_cache(1)(partial(quantiser.quantise, aims, bases))
        return at_step(step if size is None else _step_of_size(at_step, step, size, near=0.004))

    def shortfall(content: Content) -> tuple[float, float]:
        if size is None:
            return 0, cost(content, image)
        miss = abs(math.log(container.measure(content) / size))
        return max(miss, _SAME_SIZE), errors(pixels, decode(content))["mse"]

    if learn:
        bases = [
            best_basis(*pair, step, units) for pair in zip(flagged(sample), plain, strict=True)
        ]
    quantiser = usual
    if tune:
        few = flagged(pyramids(sample_of(pixels, tuning.MAX_SAMPLES, seed)))
        quantiser = tuning.tune(few, bases, step, seed, lambda x: show(0.3 + 0.5 * x, "tuning"))
    show(0.8, "coding")
    content = finished(quantiser, bases)
    if is_large or (quantiser == usual and all(map(operator.is_, bases, plain))):
        return content
    return min(content, finished(usual, plain), key=shortfall)


def _filter_pays(plane: Pyramid, basis: Tensor, step: float) -> bool:
    usual, rough = Quantiser(), replace(plane, is_filtered=False)
    filtered = usual.quantise(usual.aims([plane], [basis], step), [basis], step)
    return cost(filtered, [plane]) < cost(usual.quantise([rough], [basis], step), [plane])


def _step_of_size(
    at_step: Callable[[float], Content], step: float, size: float, near: float
) -> float:
    """Return a step that gives `size` to within the share `near`, or else the nearest one tried."""
    misses = dict[float, float]()

    def miss(log_step: float) -> float:
        if log_step not in misses:
            content = at_step(math.exp(log_step))
            found = len(container.pack(content)) if size < _SMALL else container.measure(content)
            misses[log_step] = math.log(found / size)
        return 0 if abs(misses[log_step]) < near else misses[log_step]

    def nearest() -> float:
        return min(misses, key=lambda tried: abs(misses[tried]))

    # The size falls about as fast as the step rises. Stride further each time, until it is passed.
    lowest, highest = math.log(FINEST_STEP), math.log(COARSEST_STEP)
    here, stride = math.log(step), 1.0
    while miss(here) and (there := min(max(here + stride * miss(here), lowest), highest)) != here:
        if miss(here) * miss(there) < 0:
            here = brentq(miss, here, there, xtol=1e-4)
            break
        here, stride = there, 2 * stride
    if min(misses.values()) < 0 < max(misses.values()):
        # On a regular pattern many codes change at once, and the size jumps. Look around the jump.
        for offset in sorted(np.linspace(-0.8, 0.8, 64), key=abs):
            if abs(misses[nearest()]) > _WORTH_A_SCAN:
                miss(min(max(here + offset, lowest), highest))
    return math.exp(nearest())
