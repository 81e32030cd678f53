"""Gets the samples out of a file: by Pillow, or by the extra `images` where Pillow cannot."""

import io
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from psotrain.image import tiff
from psotrain.image.picture import Picture, from_samples, in_srgb

MAX_PIXELS = 150_000_000

_GRAY_MODES = ("1", "L", "LA", "La")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HEIF_BRANDS = (b"heic", b"heix", b"hevc", b"heim", b"heis", b"mif1", b"msf1")
_JPEG_END = b"\xff\xd9"
_EXTRA = "needs psotrain's extra `images`"


def read(name: str, file: BinaryIO) -> Picture:
    head = file.read(12)
    file.seek(0)
    try:
        with Image.open(file) as image:
            tags = getattr(image, "tag_v2", None) if image.format == "TIFF" else None
            if tags is not None and not tiff.is_plain(tags):
                with suppress(*[ValueError] * tiff.is_safe_in_pillow(tags)):
                    return _tiff(name, file)
            elif image.format == "PNG" and _is_narrowed(image):
                return _deep_png(name, file)
            return from_pillow(name, image)
    except (OSError, SyntaxError) as error:
        if head[:4] in _TIFF_MARKS:
            return _tiff(name, file)
        if head[4:8] == b"ftyp" and head[8:] in _HEIF_BRANDS:
            return _heif(name, file)
        if isinstance(error, UnidentifiedImageError):
            raise ValueError("it is not an image, or is damaged") from None
        if head[:2] == b"\xff\xd8" and (whole := _unended_jpeg(name, file)):
            return whole
        raise


def from_pillow(name: str, image: Image.Image) -> Picture:
    _check_size(image.width * image.height)
    lost = {"depth beyond 8 bits": _is_narrowed(image), "later frames": _has_frames(image)}
    tags, profile = dict(getattr(image, "tag_v2", {})), image.info.get("icc_profile")
    image = _upright(image.copy())
    if image.mode == "CMYK":
        picture = in_srgb(Picture(name, np.array(image)), profile)
    elif image.mode.startswith(("I", "F")):
        picture = _deep_gray(name, image, tags, profile)
    else:
        mode = ("L" if image.mode in _GRAY_MODES else "RGB") + "A" * image.has_transparency_data
        picture = from_samples(name, np.array(image.convert(mode)), profile=profile)
    return replace(picture, dropped=(*picture.dropped, *(loss for loss in lost if lost[loss])))


def _check_size(pixels: int) -> None:
    if pixels > MAX_PIXELS:
        raise ValueError(f"it has more than {MAX_PIXELS:,} pixels")


def _has_frames(image: Image.Image) -> bool:
    return getattr(image, "is_animated", False)


def _upright(image: Image.Image) -> Image.Image:
    with suppress(Exception):  # Damaged metadata must not cost the pixels.
        ImageOps.exif_transpose(image, in_place=True)
    return image


def _is_narrowed(image: Image.Image) -> bool:
    """Whether Pillow cuts deep colour to 8 bits. It can tell only before it loads them."""
    tiles = [] if image.mode.startswith(("I", "F")) else getattr(image, "tile", [])
    if image.format == "PPM":
        return any(
            tile.codec_name != "raw" and tile.args[-1] in range(256, 2**16) for tile in tiles
        )
    return image.format != "BMP" and any(";16" in str(tile.args) for tile in tiles)


def _deep_gray(name: str, image: Image.Image, tags: dict, profile: bytes | None) -> Picture:
    values, bits = np.asarray(image), tags.get(ExifTags.Base.BitsPerSample, (16,))[0]
    is_signed = tags.get(ExifTags.Base.SampleFormat, (1,))[0] == 2
    if bits == 32 and values.dtype.kind == "i" and not is_signed:  # Pillow reads them as signed.
        values = values.view(np.uint32)
    if isinstance(hidden := image.info.get("transparency"), int):
        values = np.dstack([values, values != hidden])
    picture = from_samples(name, values, 2 ** (bits - is_signed) - 1, profile)
    is_negative = tags.get(ExifTags.Base.PhotometricInterpretation) == 0
    return picture.then(255 - picture.pixels) if is_negative else picture


def _deep_png(name: str, file: BinaryIO) -> Picture:
    """Pillow keeps the first byte of each sample. Told the other order, it gives the second."""

    def read_as(change: Callable[[str], str]) -> np.ndarray:
        image: Any = Image.open(file)
        image.tile = [tile._replace(args=change(tile.args)) for tile in image.tile]
        return np.array(_upright(image.copy()), np.uint16)

    image: Any = Image.open(file)
    _check_size(image.width * image.height)
    if image.tile[0].args == "LA;16B":  # It has no other order, but its four bytes fit RGBA.
        every = read_as(lambda _: "RGBA")
        values = every[..., ::2] << 8 | every[..., 1::2]
    else:
        values = read_as(str) << 8 | read_as(lambda mode: mode.replace(";16B", ";16L"))
    if (hidden := image.info.get("transparency")) is not None:
        values = np.dstack([values, (values != hidden).any(axis=2)])
    return from_samples(name, values, 65535, image.info.get("icc_profile"))


def _tiff(name: str, file: BinaryIO) -> Picture:
    try:
        import tifffile
    except ImportError:
        raise ValueError(f"it is a TIFF that is damaged, or is of a kind that {_EXTRA}") from None
    file.seek(0)
    with tifffile.TiffFile(file, name=name) as opened:
        page, *frames = tiff.main_pages(opened)
        _check_size(page.imagewidth * page.imagelength * -(-page.samplesperpixel // 4))
        image = Image.fromarray((picture := tiff.read_page(name, page)).pixels)
        image.getexif()[ExifTags.Base.Orientation] = int(page.tags.valueof("Orientation", 1))
    return picture.then(np.array(_upright(image)), "later frames" if frames else "")


def _heif(name: str, file: BinaryIO) -> Picture:
    try:
        import pi_heif
    except ImportError:
        raise ValueError(f"it is HEIC, which {_EXTRA}") from None
    file.seek(0)
    heif = pi_heif.open_heif(file)
    _check_size(heif.size[0] * heif.size[1])
    picture = from_pillow(name, heif.to_pillow())
    return picture.then(picture.pixels, "later frames" * (len(heif) > 1))


def _unended_jpeg(name: str, file: BinaryIO) -> Picture | None:
    """Read a JPEG that lacks only its end marker: then nothing that follows changes its pixels."""
    file.seek(0)
    data = file.read().removesuffix(b"\xff")
    endings = (filler + _JPEG_END for filler in (b"", b"\xb5" * 64))
    first, second = (from_pillow(name, Image.open(io.BytesIO(data + end))) for end in endings)
    is_whole = np.array_equal(first.pixels, second.pixels)
    return first.then(first.pixels, change="its end marker was missing") if is_whole else None
