"""The bytes of a `.psoz` file: a header, the stream and a checksum."""

import os
import struct
import zlib
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from psotrain.codec import stream
from psotrain.codec.content import Content, Layer, Level, Plane, Shape, levels
from psotrain.image.blocks import SIDE
from psotrain.image.readers import MAX_PIXELS
from psotrain.support.memory import require_memory

MAGIC = b"PSOZ"
FORMAT = 1
FINEST_STEP, COARSEST_STEP = 0.25, 4096.0

_HEADER = struct.Struct("<4sBBIIIf")  # Magic, format, planes, file size, width, height, step.
_CHECKSUM = struct.Struct("<I")
_MAX_BYTES_PER_SAMPLE = 6  # A token and its raw bits take at most 46 bits.
_MAX_OTHER_BYTES = 100_000
_BYTES_TO_DECODE = {1: 56, 3: 72}
"""For a pixel, by the number of planes. A file of a few bytes can ask for all of that."""


def check_shape(shape: Shape) -> None:
    """A thin image is padded to whole blocks, and the padding takes memory too."""
    height, width = (-(-length // SIDE) * SIDE for length in shape)
    if height * width > MAX_PIXELS:
        raise ValueError(
            f"{shape[1]}x{shape[0]} is over the limit of {MAX_PIXELS:,} pixels in whole 8x8 blocks"
        )


def measure(content: Content) -> float:
    """Return the size that `pack` gives, to within a few bytes."""
    found = levels(content.shape)
    fixed = _HEADER.size + len(content.planes) * _plane_header(found).size + _CHECKSUM.size
    return fixed + stream.measure([plane.layers for plane in content.planes], found)


def pack(content: Content) -> bytes:
    found, (height, width) = levels(content.shape), content.shape
    body = b"".join(
        _plane_header(found).pack(p.mean, p.smoothing, *(len(layer.codes) for layer in p.layers))
        for p in content.planes
    )
    body += stream.write([plane.layers for plane in content.planes], found)
    size = _HEADER.size + len(body) + _CHECKSUM.size
    head = _HEADER.pack(MAGIC, FORMAT, len(content.planes), size, width, height, content.step)
    return head + body + _CHECKSUM.pack(zlib.crc32(head + body))


def unpack(file: BinaryIO) -> Content:
    """Read a file, having checked all that can be checked before anything large is made."""
    head = file.read(_HEADER.size)
    if not head or not MAGIC.startswith(head[: len(MAGIC)]):
        raise ValueError("it is not a .psoz file" if head else "it is empty")
    if (version := int.from_bytes(head[4:5])) > FORMAT:  # Its header may be of another length.
        raise ValueError(f"it has format {version}, which needs a newer psotrain")
    if len(head) < _HEADER.size:
        raise ValueError("it is truncated")
    _, _, count, size, width, height, step = _HEADER.unpack(head)
    check_shape((height, width))
    samples = count * (width + SIDE) * (height + SIDE)
    if not (
        version == FORMAT
        and count in (1, 3)
        and min(width, height) > 0
        and FINEST_STEP <= step <= COARSEST_STEP
        and _HEADER.size + _CHECKSUM.size < size
        and size <= _MAX_BYTES_PER_SAMPLE * samples + _MAX_OTHER_BYTES
    ):
        raise ValueError("its header is damaged")
    if (actual := file.seek(0, os.SEEK_END)) != size:
        fault = "truncated" if actual < size else "damaged"
        raise ValueError(f"it is {fault}: it has {actual:,} bytes, and should have {size:,}")
    file.seek(0)
    data, (checksum,) = file.read(size - _CHECKSUM.size), _CHECKSUM.unpack(file.read())
    if zlib.crc32(data) != checksum:
        raise ValueError("it is damaged: its checksum does not match")
    needed = _BYTES_TO_DECODE[count] * width * height
    require_memory(needed, f"its {width}x{height} pixels")
    try:
        return Content((height, width), step, _planes(data, count, levels((height, width))))
    except (ValueError, struct.error) as error:
        raise ValueError(f"it is damaged: {error}") from None


def _planes(data: bytes, count: int, found: Sequence[Level]) -> list[Plane]:
    header, planes = _plane_header(found), []
    for index in range(count):
        mean, smoothing, *units = header.unpack_from(data, _HEADER.size + index * header.size)
        if not (abs(mean) <= 512 and 0 <= smoothing <= 1):
            raise ValueError("a plane's mean or smoothing is out of range")
        planes.append(Plane(mean, list(map(_empty_layer, units, found)), smoothing))
    stream.read(data[_HEADER.size + count * header.size :], [p.layers for p in planes], found)
    return planes


def _empty_layer(units: int, level: Level) -> Layer:
    if units >= level.side**2:
        raise ValueError("a layer has too many units")
    shapes = level.grid, (level.side, level.side)
    return Layer(*(np.zeros((units, *shape), np.int32) for shape in shapes))


def _plane_header(found: Sequence[Level]) -> struct.Struct:
    return struct.Struct(f"<fe{len(found)}B")  # The mean, the smoothing, and each layer's units.
