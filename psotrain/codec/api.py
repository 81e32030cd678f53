"""Compress an image to a `.psoz` file, and get it back."""

import io
import numbers
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np

from psotrain.codec import container
from psotrain.codec.decoder import decode
from psotrain.image.autoencoder import errors, hidden_units
from psotrain.image.files import Source, as_picture, image_format, write_image
from psotrain.swarm import checks
from psotrain.swarm.files import atomic, check_output

DEFAULT_QUALITY = 75
_BPP_TOLERANCE = 0.05


@dataclass(frozen=True, eq=False)
class Compressed:
    """The outcome of `compress`.

    Attributes:
        data: The whole file.
        bpp: Its bits per pixel, counting every byte.
        psnr: In dB, over all channels, measured by decoding `data`. Infinite for an exact copy.
        hidden_units: Those of each plane: one for a gray image, and three for a colour one.
        notes: What was dropped from the image, and whether `bpp` was out of reach.
    """

    data: bytes = field(repr=False)
    bpp: float
    psnr: float
    hidden_units: tuple[int, ...]
    notes: tuple[str, ...]


def compress(
    image: Source,
    output: str | os.PathLike[str] | None = None,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    ratio: int | None = None,
    tune: bool = True,
    seed: int = 0,
    progress: bool | None = None,
) -> Compressed:
    """Train an autoencoder on an image, and store its codes and its decoder.

    Args:
        image: An image file, a Pillow image, or a uint8 array, `[height, width]` or
            `[height, width, 3]`.
        output: The file to write, if any. It is never the input.
        quality: From 1 to 100, much as for JPEG. The default is 75.
        bpp: In place of `quality`, the size to aim for in bits per pixel.
        ratio: Fixes the hidden units at 64 / `ratio`. By default they follow from the quality.
        tune: Whether the swarm tunes the quantiser. It is faster without.
        seed: The same seed gives the same file, on one machine with one number of threads.
        progress: Whether to show bars. The default shows them in a terminal or notebook.

    Example:
        >>> ramp = np.add.outer(np.arange(64), np.arange(96)).astype(np.uint8)
        >>> result = compress(ramp, quality=90, tune=False)
        >>> len(result.data) < 300, result.psnr > 45
        (True, True)
    """
    from psotrain.codec.encoder import encode, step_of_quality  # A decoder need not load these.

    if quality is not None and bpp is not None:
        raise ValueError("give a quality or a bpp, not both")
    quality = DEFAULT_QUALITY if quality is None else quality
    if not (isinstance(quality, numbers.Real) and 1 <= float(quality) <= 100):
        raise ValueError(f"quality must be from 1 to 100, not {quality!r}")
    bpp = None if bpp is None else checks.positive("bpp", bpp)
    units = None if ratio is None else hidden_units(checks.count("ratio", ratio))
    seed, picture = checks.seed(seed), as_picture(image)
    height, width = picture.pixels.shape[:2]
    container.check_shape((height, width))
    if output is not None:
        check_output(Path(output), image)

    size, step = None if bpp is None else bpp * height * width / 8, step_of_quality(quality)
    content = encode(picture.pixels, step, size, units, tune=tune, seed=seed, progress=progress)
    data = container.pack(content)
    psnr, reached = errors(picture.pixels, decompress(data))["psnr"], 8 * len(data) / height / width
    notes = [picture.note] if picture.note else []
    if bpp is not None and abs(reached / bpp - 1) > _BPP_TOLERANCE:
        which = "this image" if ratio is None else f"this image at ratio {ratio}"
        notes.append(f"{bpp:g} bits per pixel is out of reach for {which}: it took {reached:.4g}")
    if output is not None:
        with atomic(Path(output)) as file:
            file.write(data)
    hidden = tuple(len(plane.layers[-1].codes) for plane in content.planes)
    return Compressed(data, reached, psnr, hidden, tuple(notes))


def decompress(
    source: str | os.PathLike[str] | bytes, output: str | os.PathLike[str] | None = None
) -> np.ndarray:
    """Return the image in a `.psoz` file as uint8, `[height, width]` or `[height, width, 3]`.

    A file that is damaged, foreign, of a newer format or too large raises `ValueError`.

    Args:
        source: The file, or its bytes.
        output: An image file to write, if any, in the format that its extension names.

    Example:
        >>> decompress(compress(np.full((1, 3), 200, np.uint8)).data).tolist()
        [[200, 200, 200]]
    """
    if output is not None:
        image_format(Path(output))
    name = Path(source) if isinstance(source, str | os.PathLike) else "the data"
    try:
        with _open(source) as file:
            content = container.unpack(file)
    except (ValueError, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"cannot read {name}: {cause}") from None
    if output is not None:
        check_output(Path(output), source)
    pixels = decode(content)
    if output is not None:
        write_image(Path(output), pixels)
    return pixels


def _open(source: str | os.PathLike[str] | bytes) -> BinaryIO:
    return open(source, "rb") if isinstance(source, str | os.PathLike) else io.BytesIO(source)
