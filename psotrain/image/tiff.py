"""Reads a TIFF by tifffile, and knows which ones Pillow can be trusted with."""

from typing import Any

import numpy as np
from PIL import ExifTags

from psotrain.image.picture import Picture, as_alpha, from_samples, on_a_ground

_PREMULTIPLIED, _SEPARATE_PLANES, _UNSIGNED, _WHITE_IS_ZERO = 1, 2, 1, 0
_TAGS = ExifTags.Base


def is_plain(tags: Any) -> bool:
    """Whether its samples are unsigned and of a depth that Pillow scales, and it is no preview."""
    has_extra_planes = _has_planes(tags) and tags.get(_TAGS.ExtraSamples)
    is_usual = _bits(tags) in (1, 2, 4, 8) and _format(tags) == _UNSIGNED
    return is_usual and not has_extra_planes and not _is_preview(tags)


def is_safe_in_pillow(tags: Any) -> bool:
    """Pillow scrambles deep planes and signed bytes, and swaps the bytes of some others twice."""
    is_packed = tags.prefix == b"MM" and tags.get(_TAGS.Compression, 1) != 1
    is_swapped = is_packed and (_bits(tags) > 16 or _format(tags) != _UNSIGNED)
    is_signed_byte = _bits(tags) <= 8 and _format(tags) != _UNSIGNED
    return not (_has_planes(tags) or is_swapped or is_signed_byte or _is_preview(tags))


def main_pages(file: Any) -> list[Any]:
    """Return the pages that are not previews. TIFF/EP and DNG put the image below its preview."""
    pages = [page.aspage() for top in file.pages[:3] for page in (top, *(top.aspage().pages or ()))]
    whole = [page for page in pages if not (page.is_reduced or page.is_mask)]
    if not whole and len(pages) > 1:
        raise ValueError("it is a TIFF that holds only previews")
    return whole or pages


def read_page(name: str, page: Any) -> Picture:
    if page.photometric > 2 or page.imagedepth > 1:
        raise ValueError("it is a TIFF whose channels are neither gray nor RGB")
    values = np.moveaxis(page.asarray(), 0, -1) if page.axes[0] == "S" else page.asarray()
    values, count = np.atleast_3d(values), 3 if page.photometric == 2 else 1
    colours, extras, kind = values[..., :count], values[..., count:], values.dtype.kind
    # A lone extra sample that has no tag is alpha by custom.
    meanings = list(page.extrasamples) or [2] * (extras.shape[2] == 1)
    index = next((i for i, meaning in enumerate(meanings[: extras.shape[2]]) if meaning), None)
    alpha = None if index is None else as_alpha(extras[..., index])
    full_scale = 2 ** (np.max(page.bitspersample) - (kind == "i")) - 1 if kind in "iu" else None
    if alpha is not None and index is not None and meanings[index] == _PREMULTIPLIED:
        shares = extras[..., index, None] / max(extras[..., index].max(), 1e-30) * alpha.max() / 255
        whole = colours / np.where(shares > 0, shares, 1)
        colours = (whole if kind == "f" else whole.round().clip(max=full_scale)).astype(
            values.dtype
        )
    picture = from_samples(name, colours, full_scale and int(full_scale), page.iccprofile)
    pixels = 255 - picture.pixels if page.photometric == _WHITE_IS_ZERO else picture.pixels
    has_others = extras.shape[2] > (alpha is not None)
    return on_a_ground(picture.then(pixels, "extra channels" if has_others else ""), alpha)


def _is_preview(tags: Any) -> bool:
    return bool(tags.get(_TAGS.NewSubfileType, 0) & 1)


def _bits(tags: Any) -> int:
    return int(np.max(tags.get(_TAGS.BitsPerSample, 1)))


def _format(tags: Any) -> int:
    return int(np.max(tags.get(_TAGS.SampleFormat, _UNSIGNED)))


def _has_planes(tags: Any) -> bool:
    is_separate = tags.get(_TAGS.PlanarConfiguration) == _SEPARATE_PLANES
    return is_separate and tags.get(_TAGS.SamplesPerPixel, 1) > 1
