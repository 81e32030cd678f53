"""From pixels to a file's content, at a given step or a given size."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq
from torch import Tensor

from psotrain.codec import container, tuning
from psotrain.codec.basis import cosine_basis, learn_basis
from psotrain.codec.container import COARSEST_STEP, FINEST_STEP
from psotrain.codec.content import Content
from psotrain.codec.decoder import restore_planes, smooth
from psotrain.codec.pyramid import Pyramid, pyramids
from psotrain.codec.quantiser import Quantiser

_SMALL = 5000
"""Below this many bytes, the few by which a measure is out would matter."""
_WORTH_A_SCAN = 0.035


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
    progress: bool | None = False,
) -> Content:
    """Encode at `step` or, if a `size` in bytes is given, search from there for the step."""
    image, quantiser = pyramids(pixels), Quantiser()

    def with_cosines(step: float) -> Content:
        return quantiser.quantise(image, cosines(step), step)

    def cosines(step: float) -> list[Tensor]:
        return [cosine_basis(plane.details[-1], step, units) for plane in image]

    if size is not None:  # The step sets the number of units, so it is needed before training.
        step = _step_of_size(with_cosines, step, size, near=0.03)
    bases = (
        [learn_basis(plane.details[-1], step, units, seed, progress) for plane in image]
        if learn
        else cosines(step)
    )
    if tune:
        quantiser = tuning.tune(pixels, bases, step, seed, progress)
    at_step = partial(quantiser.quantise, image, bases)
    if size is not None:
        step = _step_of_size(at_step, step, size, near=0.004)
    return _smoothed_where_it_helps(at_step(step), image)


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


def _smoothed_where_it_helps(content: Content, image: Sequence[Pyramid]) -> Content:
    """The filter suits photographs, and can harm noise, drawings and very fine steps."""
    rough = [replace(plane, smoothing=0.0) for plane in content.planes]
    restored, planes = restore_planes(replace(content, planes=rough)), []
    for plane, unsmoothed, samples, pyramid in zip(
        content.planes, rough, restored, image, strict=True
    ):
        smoothed = smooth(samples, plane.smoothing * content.step)
        helps = (smoothed - pyramid.samples).norm() < (samples - pyramid.samples).norm()
        planes.append(plane if helps else unsmoothed)
    return replace(content, planes=planes)
