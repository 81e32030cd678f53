"""Compress an image to a `.psoz` file, and get it back."""

import io
import numbers
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from PIL import Image

from psotrain.codec import container
from psotrain.codec.decoder import decode
from psotrain.image.autoencoder import errors, hidden_units
from psotrain.image.files import Source, as_picture, image_format, write_image
from psotrain.running.progress import bar
from psotrain.support import checks
from psotrain.support.files import atomic, check_output
from psotrain.support.memory import require_memory
from psotrain.support.text import printable

DEFAULT_QUALITY = 75
_BPP_TOLERANCE = 0.05
_BYTES_PER_SAMPLE = 50


@dataclass(frozen=True, eq=False)
class Compressed:
    """The outcome of `compress`.

    Attributes:
        data: The whole file.
        bpp: Its bits per pixel, counting every byte.
        psnr: In dB, over all channels, measured by decoding `data`. Infinite for an exact copy.
        hidden_units: Those of each plane: one for a gray image, and three for a colour one.
        notes: What reading did to the image, whether `bpp` could not be met, and whether the
            result is larger than the file that it came from.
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
    """Code an image's blocks with a decoder of its own or with cosines, whichever does better.

    Args:
        image: An image file, by name, open or as bytes; a Pillow image; or an array or tensor,
            `[height, width]` or with 1, 3 or 4 channels first or last. Floats may end at 1 or 255.
        output: The file to write, if any. It is never the input.
        quality: From 1 to 100, much as for JPEG. The default is 75.
        bpp: In place of `quality`, the size to aim for in bits per pixel.
        ratio: 2, 4, 8, 16, 32 or 64, to fix the hidden units at 64 / `ratio`. By default they
            follow from the quality.
        tune: Whether the swarm tunes the quantiser. It is faster without.
        seed: The same seed gives the same file, on one machine with one number of threads.
        progress: Whether to show a bar. The default shows one in a terminal or notebook.

    Examples:
        >>> ramp = np.add.outer(np.arange(64), np.arange(96)).astype(np.uint8)
        >>> result = compress(ramp, quality=90, tune=False)
        >>> len(result.data) < 300, result.psnr > 45
        (True, True)
    """
    from psotrain.codec.encoder import encode, step_of_quality  # A decoder need not load these.

    quality, bpp = check_aim(quality, bpp)
    units = None if ratio is None else hidden_units(checks.count("ratio", ratio))
    seed, picture = checks.seed(seed), as_picture(image)
    height, width = picture.pixels.shape[:2]
    container.check_shape((height, width))
    if output is not None:
        source = getattr(image, "filename" if isinstance(image, Image.Image) else "name", None)
        check_output(Path(output), image if isinstance(image, str | os.PathLike) else source)
        if Path(output).suffix.lower() in Image.registered_extensions():
            raise ValueError(f"cannot write {output}: that is an image's name; end it in .psoz")

    step = step_of_quality(quality)
    size = None if bpp is None else min(max(bpp * height * width / 8, 1), 2**32)
    require_memory(_BYTES_PER_SAMPLE * picture.pixels.size, f"{width}x{height} pixels")
    with _plain_torch(), bar(printable(picture.name), progress) as move:
        show = move or (lambda done, stage: None)
        data = container.pack(
            encode(picture.pixels, step, size, units, tune=tune, seed=seed, show=show)
        )
        show(0.95, "checking")
        content = container.unpack(io.BytesIO(data))
        psnr = errors(picture.pixels, decode(content))["psnr"]
        reached = 8 * len(data) / height / width
    notes = [picture.note] if picture.note else []
    if picture.changes:
        notes[0] += "; the PSNR is against the picture after that"
    if picture.file_size is not None and len(data) > picture.file_size:
        notes.append(
            f"{picture.name} has {picture.file_size} bytes, and the .psoz is larger, with "
            f"{len(data)}: keep the original, or lower the quality"
        )
    if bpp is not None and abs(reached / bpp - 1) > _BPP_TOLERANCE:
        notes.append(f"could not come within 5% of {bpp:g} bits per pixel: it took {reached:.4g}")
    if output is not None:
        with atomic(Path(output)) as file:
            file.write(data)
    hidden = tuple(len(plane.layers[-1].codes) for plane in content.planes)
    return Compressed(data, reached, psnr, hidden, tuple(notes))


def check_aim(quality: float | None, bpp: float | None) -> tuple[float, float | None]:
    if quality is not None and bpp is not None:
        raise ValueError("give a quality or a bpp, not both")
    quality = DEFAULT_QUALITY if quality is None else quality
    if not (isinstance(quality, numbers.Real) and 1 <= float(quality) <= 100):
        raise ValueError(f"quality must be from 1 to 100, not {quality!r}")
    return quality, None if bpp is None else checks.positive("bpp", bpp)


def decompress(
    source: str | os.PathLike[str] | bytes, output: str | os.PathLike[str] | None = None
) -> np.ndarray:
    """Return the image in a `.psoz` file as uint8, `[height, width]` or `[height, width, 3]`.

    A file that is damaged, foreign, of a newer format or too large raises `ValueError`.

    Args:
        source: The file, or its bytes.
        output: An image file to write, if any, in the format that its extension names.

    Examples:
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
    with _plain_torch():
        pixels = decode(content)
    if output is not None:
        write_image(Path(output), pixels)
    return pixels


def _open(source: str | os.PathLike[str] | bytes) -> BinaryIO:
    if isinstance(source, str | os.PathLike):
        return open(source, "rb")
    if not isinstance(source, bytes | bytearray | memoryview):
        raise TypeError(f"source must be a path or bytes, not {type(source).__name__}")
    return io.BytesIO(source)


@contextmanager
def _plain_torch() -> Iterator[None]:
    """Work on the CPU at full precision, whatever the caller has set for their own models."""
    on_cpu = nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")
    with on_cpu, torch.autocast("cpu", enabled=False):
        yield
