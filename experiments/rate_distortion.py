"""PSNR and SSIM against bits per pixel: `.psoz` beside Pillow's optimised JPEG, WebP and AVIF."""

import io
import math
import sys
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Annotated, Any

import numpy as np
import typer
from PIL import Image
from skimage.metrics import structural_similarity

import psotrain
from experiments.common.tasks import Task, run_tasks
from psotrain.cli.shell import execute, new_app, note
from psotrain.codec import container, encoder
from psotrain.codec.api import DEFAULT_QUALITY
from psotrain.image.autoencoder import errors
from psotrain.image.files import SAMPLE, read_image
from psotrain.study.output import plots
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table
from psotrain.support.files import write_text

FREE = [SAMPLE, *sorted((Path(__file__).parents[1] / "data" / "samples").glob("*.png"))]
RATES, HEADLINE = (0.15, 0.25, 0.35, 0.5, 0.6, 1.0), 0.35
QUALITIES = (*range(1, 10), *range(10, 30, 2), *range(30, 100, 5))
OURS = ("psoz", "psoz, untuned", "cosines, untuned")
PILLOW: dict[str, dict[str, Any]] = {"JPEG": {"optimize": True}, "WebP": {"method": 6}, "AVIF": {}}
PREFACE = (
    "Made by `python -m experiments.rate_distortion`. Every byte of a file counts. `untuned` keeps "
    "the quantiser's default settings, and `cosines` also never takes a "
    "trained decoder. JPEG has optimised Huffman tables, WebP its slowest method, and AVIF "
    "Pillow's defaults. Their figures are interpolated to the size of the `psoz` file, and are "
    "empty where they cannot reach it."
)

app = new_app()


def ours(pixels: np.ndarray, codec: str, bpp: float) -> Row:
    if codec == "cosines, untuned":
        size = bpp * pixels.shape[0] * pixels.shape[1] / 8
        step = encoder.step_of_quality(DEFAULT_QUALITY)  # Where `compress` starts its search.
        data = container.pack(encoder.encode(pixels, step, size, learn=False, tune=False))
    else:
        data = psotrain.compress(pixels, bpp=bpp, tune=codec == "psoz").data
    return _measured(pixels, psotrain.decompress(data), len(data))


def pillow(pixels: np.ndarray, codec: str, quality: int) -> Row:
    image, file = Image.fromarray(pixels), io.BytesIO()
    image.save(file, codec, quality=quality, **PILLOW[codec])
    size = file.tell()
    return _measured(pixels, np.asarray(Image.open(file).convert(image.mode)), size)


def _measured(pixels: np.ndarray, restored: np.ndarray, size: int) -> Row:
    ssim = structural_similarity(  # With the window of Wang et al. (2004).
        pixels, restored, gaussian_weights=True, use_sample_covariance=False,
        channel_axis=2 if pixels.ndim == 3 else None,
    )  # fmt: skip
    bpp = 8 * size / pixels.shape[0] / pixels.shape[1]
    figures = {"bpp": bpp, "psnr": errors(pixels, restored)["psnr"], "ssim": float(ssim)}
    return {"bytes": size} | {key: round(value, 4) for key, value in figures.items()}


def _rivals(rows: list[Row]) -> list[str]:
    """Stored results are shown whole, whatever this Pillow can write."""
    return [codec for codec in PILLOW if any(row["codec"] == codec for row in rows)]


def _curve(rows: list[Row], image: str, codec: str, key: str) -> np.ndarray:
    """Return the rates and the figures, without exact copies, whose PSNR is infinite."""
    points = [(r["bpp"], r[key]) for r in rows if (r["image"], r["codec"]) == (image, codec)]
    return np.array(sorted(p for p in points if p[1] not in (None, math.inf))).reshape(-1, 2).T


def _figure(rows: list[Row], image: str, codec: str, rate: float, key: str) -> float:
    own = {r["codec"]: r for r in rows if (r["image"], r["setting"]) == (image, rate)}
    if codec in OURS:
        return own[codec][key] or math.inf
    rates, values = _curve(rows, image, codec, key)
    size = math.log(own["psoz"]["bpp"])
    return np.interp(size, np.log(rates), values, np.nan, np.nan) if len(rates) else math.nan


def tables(rows: list[Row], pictures: Path | None) -> str:
    images, codecs = list({row["image"]: None for row in rows}), [*OURS, *_rivals(rows)]
    rates = sorted({row["setting"] for row in rows if row["codec"] in OURS})
    figure = partial(_figure, rows)

    def gain(codec: str, rate: float) -> str:
        gains = [figure(i, codec, rate, "psnr") - figure(i, "JPEG", rate, "psnr") for i in images]
        return f"{fmean(gains):+.2f}" if all(map(math.isfinite, gains)) else ""

    gains = [[c, *(gain(c, rate) for rate in rates)] for c in codecs if c != "JPEG"]
    parts = [
        PREFACE,
        "Mean PSNR above JPEG, in dB:",
        Table(["codec", *(f"{rate:g} bpp" for rate in rates)], gains).markdown(),
    ]
    for key, name in (("psnr", "PSNR (dB)"), ("ssim", "SSIM")):
        parts.append(f"![{name} against bits per pixel](rate-{key}.png)")
        if pictures is not None:
            _draw(rows, images, key, name, pictures / f"rate-{key}.png")
    return "\n\n".join(parts) + "\n"


def _draw(rows: list[Row], images: list[str], key: str, name: str, path: Path) -> None:
    figure, axes = plots.panels(len(images), 3)
    for panel, image in zip(axes, images, strict=True):
        for index, codec in enumerate([OURS[0], *_rivals(rows)]):
            rates, values = _curve(rows, image, codec, key)
            shown = rates <= 1.2 * max(RATES)
            panel.plot(rates[shown], values[shown], label=codec, **plots.style(index))
        panel.set(title=plots.label(image), xlabel="bits per pixel", ylabel=name)
        panel.grid(alpha=0.3)
    plots.add_legend(figure)
    plots.save(figure, path, dpi=72)


@app.command()
def main(
    images: Annotated[
        list[Path] | None, typer.Argument(help="Images to add to the four free ones.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="One small crop at one rate.")] = False,
    out: Path = Path("results/rate_distortion"),
) -> None:
    """Compress each image at several rates. An interrupted run resumes."""
    paths = [*FREE[: 1 if quick else None], *(images or [])]
    pictures = {path.stem: read_image(path).pixels for path in paths}
    if len(pictures) < len(paths):
        raise ValueError("two of the images have the same name")
    rivals = [codec for codec in PILLOW if codec.upper() in Image.registered_extensions().values()]
    if absent := [codec for codec in PILLOW if codec not in rivals]:  # AVIF, before Pillow 11.3.
        note(f"Left out, as this Pillow cannot write it: {', '.join(absent)}")

    def points() -> Iterator[Task]:
        for name, whole in pictures.items():
            pixels = whole[:192, :192] if quick else whole
            for codec, rate in product(OURS, [HEADLINE] if quick else RATES):
                key = {"image": name, "codec": codec, "setting": rate}
                yield key, partial(ours, pixels, codec, rate)
            for codec, quality in product(rivals, QUALITIES[:: 8 if quick else 1]):
                key = {"image": name, "codec": codec, "setting": quality}
                yield key, partial(pillow, pixels, codec, quality)

    line = "{image}, {codec}: {bpp:.3f} bits per pixel, {psnr:.2f} dB"
    rows = run_tasks(points(), out, {"quick": quick}, line)
    write_text(out / "report.md", text := f"# Rate and distortion\n\n{tables(rows, out)}")
    print(text)


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.rate_distortion"))
