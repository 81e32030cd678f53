"""`psotrain compress` and `psotrain decompress`."""

from pathlib import Path
from typing import Annotated

import typer

import psotrain
from psotrain.cli.shell import Seed, note, parse_ratio


def compress(
    image: Annotated[Path, typer.Argument(help="A PNG, JPEG, TIFF or other image file.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The .psoz file to write.")],
    quality: Annotated[
        float | None, typer.Option(help="From 1 to 100, much as for JPEG. Default: 75.")
    ] = None,
    bpp: Annotated[
        float | None, typer.Option(help="In place of --quality, the size in bits per pixel.")
    ] = None,
    ratio: Annotated[
        str | None,
        typer.Option(help="Pixels per hidden unit: 2, 4, 8, 16, 32 or 64. Default: by quality."),
    ] = None,
    tune: Annotated[bool, typer.Option(help="Let the swarm tune the quantiser.")] = True,
    seed: Seed = 0,
) -> None:
    """Compress an image to a .psoz file, with an autoencoder trained on it."""
    fixed = None if ratio is None else parse_ratio(ratio)
    result = psotrain.compress(
        image, output, quality=quality, bpp=bpp, ratio=fixed, tune=tune, seed=seed
    )
    for line in result.notes:
        note(line)
    print(
        f"{len(result.data)} bytes, {result.bpp:.4f} bits per pixel, PSNR {result.psnr:.2f} dB, "
        f"{'+'.join(map(str, result.hidden_units))} hidden units"
    )


def decompress(
    file: Annotated[Path, typer.Argument(help="A .psoz file.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The image to write, such as restored.png.")
    ],
) -> None:
    """Restore the image in a .psoz file."""
    pixels = psotrain.decompress(file, output)
    kind = "gray" if pixels.ndim == 2 else "colour"
    note(f"Wrote {output}: {pixels.shape[1]}x{pixels.shape[0]}, {kind}.")
