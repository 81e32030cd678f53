"""The one reader and the one writer of image files."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from psotrain.swarm.files import atomic

SAMPLE = Path(__file__).with_name("camera.png")
MAX_PIXELS = 150_000_000

_GRAY_MODES = ("1", "L", "LA", "La")
_TIFF_BITS_PER_SAMPLE = 258
_FORMATS = {".png": "PNG", ".bmp": "BMP", ".tif": "TIFF", ".tiff": "TIFF", ".webp": "WEBP"}
_FORMATS |= {".pgm": "PPM", ".ppm": "PPM", ".jpg": "JPEG", ".jpeg": "JPEG"}
_OPTIONS: dict[str, Any] = {"WEBP": {"lossless": True}, "JPEG": {"quality": 95, "subsampling": 0}}

Source = str | os.PathLike[str] | Image.Image | np.ndarray


@dataclass(frozen=True, eq=False)
class Picture:
    """An upright 8-bit image, `[height, width]` if gray and `[height, width, 3]` if not."""

    name: str
    pixels: np.ndarray
    dropped: tuple[str, ...] = ()
    """What the file held that the pixels do not."""

    def gray(self) -> "Picture":
        if self.pixels.ndim == 2:
            return self
        levels = np.array(Image.fromarray(self.pixels).convert("L"))
        return Picture(self.name, levels, (*self.dropped, "colour"))

    @property
    def note(self) -> str | None:
        return f"{self.name}: dropped {', '.join(self.dropped)}" if self.dropped else None


def read_image(path: str | os.PathLike[str]) -> Picture:
    """Read any image that Pillow can, going by its content and not by its extension."""
    path = Path(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About size, checked here, and about odd metadata.
            # Given a name, Pillow maps a plain TIFF into memory, and scrambles it if it is rotated.
            with path.open("rb") as file, Image.open(file) as image:
                if image.width * image.height > MAX_PIXELS:
                    raise ValueError(f"it has more than {MAX_PIXELS:,} pixels")
                return _picture(path.name, image)
    except UnidentifiedImageError:
        cause = "it is not an image, or is damaged"
    except OSError as error:
        cause = error.strerror or str(error)
    except Exception as error:  # Pillow's decoders report damage with many types.
        cause = str(error)
    raise ValueError(f"cannot read the image {path}: {cause}")


def as_picture(image: Source) -> Picture:
    """Take a file, a Pillow image, or an array of bytes with one or three channels."""
    if isinstance(image, str | os.PathLike):
        return read_image(image)
    if isinstance(image, Image.Image):
        return _picture("the image", image.copy())
    pixels = np.asarray(image)
    if pixels.dtype != np.uint8 or pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,)):
        raise ValueError(
            "an image must be a path, a Pillow image, or uint8 values [height, width] or "
            f"[height, width, 3], not {pixels.dtype} {list(pixels.shape)}"
        )
    if pixels.size == 0:
        raise ValueError(f"the image has no pixels: its shape is {list(pixels.shape)}")
    return Picture("the image", pixels)


def image_format(path: Path) -> str:
    """Return Pillow's name for the format that an output's extension asks for."""
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"cannot write {path}: its name must end in {', '.join(_FORMATS)}")
    return _FORMATS[path.suffix.lower()]


def write_image(path: Path, pixels: np.ndarray) -> None:
    """Write without loss, unless the name asks for JPEG."""
    kind = image_format(path)
    with atomic(path) as file:
        Image.fromarray(pixels).save(file, kind, **_OPTIONS.get(kind, {}))


def _picture(name: str, image: Image.Image) -> Picture:
    is_deep = image.mode.startswith(("I", "F"))
    # Pillow narrows 16-bit colour as it loads, so ask before that.
    was_narrowed = any(";16" in str(tile.args) for tile in getattr(image, "tile", []))
    losses = {
        "alpha": image.has_transparency_data,
        "depth beyond 8 bits": is_deep or (was_narrowed and image.format != "BMP"),
        "later frames": getattr(image, "is_animated", False),
        "CMYK inks (now RGB)": image.mode == "CMYK",
        "the colour profile": not _is_srgb(image.info.get("icc_profile")),
    }
    bits = getattr(image, "tag_v2", {}).get(_TIFF_BITS_PER_SAMPLE, (16,))[0]
    ImageOps.exif_transpose(image, in_place=True)
    if is_deep:
        pixels = _eight_bits(np.asarray(image), bits)
    else:
        pixels = np.array(image.convert("L" if image.mode in _GRAY_MODES else "RGB"))
    if pixels.ndim == 3 and all(np.array_equal(pixels[..., 0], pixels[..., c]) for c in (1, 2)):
        pixels = pixels[..., 0].copy()
    return Picture(name, pixels, tuple(loss for loss, happened in losses.items() if happened))


def _is_srgb(profile: bytes | None) -> bool:
    """A picture with no profile is shown as sRGB. A profile names itself in ASCII or UTF-16."""
    return not profile or b"sRGB" in profile.replace(b"\0", b"")


def _eight_bits(values: np.ndarray, bits: int) -> np.ndarray:
    """Scale gray levels down, never clipping. Floats and 32 bits have no set white: guess one."""
    whites = [1, 255, 65535] if values.dtype.kind == "f" else [255, 65535]
    if values.dtype.kind != "f" and bits <= 16:
        whites = [2**bits - 1]
    if not np.isfinite(values).all():
        raise ValueError("it holds NaN or infinity")
    black, highest = min(float(values.min()), 0), float(values.max())
    white = next((white for white in whites if highest <= white and black == 0), highest)
    return np.rint((values.astype(np.float32) - black) * (255 / (white - black or 1))).astype("u1")
