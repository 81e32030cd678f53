"""An image as psotrain holds it, and the steps that bring any other to that form."""

import io
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image

_MIN_LEVELS = 16
_SAME_COLOUR = 2
"""Profiles that all mean sRGB differ by up to this many levels."""


@dataclass(frozen=True, eq=False)
class Picture:
    """An upright 8-bit image, `[height, width]` if gray and `[height, width, 3]` if not."""

    name: str
    pixels: np.ndarray
    dropped: tuple[str, ...] = ()
    """What the file held that the pixels do not."""
    changes: tuple[str, ...] = ()
    """What was done to the picture that may show."""
    file_size: int | None = None

    def gray(self) -> "Picture":
        if self.pixels.ndim == 2:
            return self
        return self.then(np.array(Image.fromarray(self.pixels).convert("L")), dropped="colour")

    def then(self, pixels: np.ndarray, dropped: str = "", change: str = "") -> "Picture":
        lost, changes = self.dropped + (dropped,) * bool(dropped), (change,) * bool(change)
        return replace(self, pixels=pixels, dropped=lost, changes=self.changes + changes)

    @property
    def note(self) -> str | None:
        lost = [f"dropped {', '.join(self.dropped)}"] if self.dropped else []
        return f"{self.name}: {'; '.join(parts)}" if (parts := [*lost, *self.changes]) else None


def in_eight_bits(picture: Picture, full_scale: int | None = None) -> Picture:
    """Scale the levels, never clipping. Data often fill only a part of their type, so guess white.

    `full_scale` is the largest value that the file's samples can hold, if that is known.
    """
    values = picture.pixels.astype(np.int16) if picture.pixels.dtype == np.int8 else picture.pixels
    if not np.isfinite(values).all():
        raise ValueError("it holds NaN or infinity")
    lowest, highest = float(values.min()), float(values.max())
    black, white = min(lowest, 0), highest
    if values.dtype.kind == "f":  # Resampling leaves values a little outside their range.
        usual = [x for x in (1, 255, 65535) if highest <= 1.2 * x]
    elif full_scale == 65535 and not (values % 257).any():  # Eight bits, spread over sixteen.
        usual = [full_scale]
    else:
        usual = [
            x for x in sorted({255, 1023, 4095, 16383, 65535, full_scale or 255}) if highest <= x
        ]
    is_visible = usual and (255 * highest >= _MIN_LEVELS * usual[0] or lowest == highest)
    if is_visible and black >= -0.1 * highest:
        white = max(usual[0], highest)
    is_exact = values.dtype.kind != "f" and (white <= 255 or not (values % 257).any())
    if 0 < 255 * (highest - lowest) < _MIN_LEVELS * (white - black) and not is_exact:
        black, white = lowest, highest
    levels = np.rint((values - np.float64(black)) * (255 / (white - black or 1))).astype(np.uint8)
    is_plain = black == 0 and white in (
        (0, 1, 255) if values.dtype.kind == "f" else (0, full_scale)
    )
    change = "" if is_plain else f"scaled {black:g} to black and {white:g} to white"
    is_lossless = values.dtype.kind != "f" and white - black <= 255
    return picture.then(levels, "" if is_lossless else "depth beyond 8 bits", change)


def in_srgb(picture: Picture, profile: bytes | None) -> Picture:
    """Convert gray, RGB or CMYK pixels by their colour profile, whatever it calls itself."""
    from PIL import ImageCms

    pixels = picture.pixels
    mode = "L" if pixels.ndim == 2 else "RGB" if pixels.shape[2] == 3 else "CMYK"
    image = Image.frombytes(mode, pixels.shape[1::-1], pixels.tobytes())
    if mode == "CMYK":
        picture = picture.then(np.array(image.convert("RGB")), "CMYK inks (now RGB)")
    if not profile:
        return picture
    try:
        source, srgb = ImageCms.getOpenProfile(io.BytesIO(profile)), ImageCms.createProfile("sRGB")
        converted = np.array(ImageCms.profileToProfile(image, source, srgb, outputMode="RGB"))
    except (ImageCms.PyCMSError, OSError):
        return picture.then(picture.pixels, "a colour profile that does not fit it")
    converted, before = converted[..., 1] if mode == "L" else converted, picture.pixels
    if (np.maximum(converted, before) - np.minimum(converted, before)).max() <= _SAME_COLOUR:
        return picture
    return picture.then(converted, change="converted its colours to sRGB")


def on_a_ground(picture: Picture, alpha: np.ndarray | None) -> Picture:
    """Lay what is transparent on white, or on black if white would hide the picture."""
    if alpha is None:
        return picture
    if alpha.min() == 255:
        return picture.then(picture.pixels, "alpha")
    image, mask = Image.fromarray(picture.pixels), Image.fromarray(alpha)
    grounds = {name: Image.new(image.mode, image.size, name) for name in ("white", "black")}
    laid = {name: np.array(Image.composite(image, x, mask)) for name, x in grounds.items()}
    contrast = {name: np.ptp(pixels, axis=(0, 1)).max() for name, pixels in laid.items()}
    name = "black" if contrast["white"] < contrast["black"] / 4 else "white"
    return picture.then(laid[name], "alpha", f"laid its transparent parts on {name}")


def as_alpha(values: np.ndarray) -> np.ndarray:
    """Return it in 8 bits. Beside 12-bit data, say, 4095 is opaque."""
    if values.dtype == np.uint8:
        return values
    most = values.max()
    is_full = most in (1023, 4095, 16383, 32767) or (values.dtype == np.int8 and most == 127)
    opaque = most if is_full else next((x for x in (1, 255, 65535) if most <= x), most)
    return np.rint(np.nan_to_num(values / opaque).clip(0, 1) * 255).astype(np.uint8)


def from_samples(
    name: str, values: np.ndarray, full_scale: int | None = None, profile: bytes | None = None
) -> Picture:
    """Take numbers of any type, `[height, width]`, or with one to four channels last."""
    values, alpha = np.atleast_3d(values * np.uint8(255) if values.dtype == bool else values), None
    if values.shape[2] in (2, 4):
        values, alpha = values[..., :-1], as_alpha(values[..., -1])
    picture = Picture(name, values[..., 0] if values.shape[2] == 1 else values)
    is_plain = values.dtype == np.uint8 and (full_scale or 255) >= 255
    picture = picture if is_plain else in_eight_bits(picture, full_scale)
    return on_a_ground(in_srgb(picture, profile), alpha)
