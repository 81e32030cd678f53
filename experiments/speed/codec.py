"""The time and memory of `psotrain compress` and `psotrain decompress`."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

import psotrain
from experiments.speed.report import measured
from experiments.speed.scaling import peak_memory
from psotrain.image.files import read_image, write_image
from psotrain.study.output.results import Row

COLOUR = Path(__file__).parents[2] / "data" / "samples" / "chelsea.png"
_CPU = torch.device("cpu")


def _mirrored(height: int, width: int) -> np.ndarray:
    """A small photograph, repeated. It has more detail in a pixel than a camera's file has."""
    tile = read_image(COLOUR).pixels
    return np.pad(tile, [(0, height - len(tile)), (0, width - tile.shape[1]), (0, 0)], "symmetric")


def _command(*arguments: object) -> tuple[float, float]:
    """Return a command's seconds and peak megabytes, loading torch included."""
    began, command = time.perf_counter(), [sys.executable, "-m", "psotrain", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"psotrain {arguments[0]} failed")
    return time.perf_counter() - began, usage.ru_maxrss / (
        1e6 if sys.platform == "darwin" else 976.6
    )


def _decoding(file: Path) -> tuple[float, float]:
    """Return the seconds, and the bytes a pixel by which it raises a fresh process's peak."""
    psotrain.decompress(psotrain.compress(np.zeros((8, 8), np.uint8)).data)  # Loads all it needs.
    before, began = peak_memory(_CPU), time.perf_counter()
    height, width, *_ = psotrain.decompress(file).shape
    return time.perf_counter() - began, (peak_memory(_CPU) - before) / (height * width)


def compress_and_decompress() -> Row:
    large, rows, fresh = _mirrored(3000, 4000), [], multiprocessing.get_context("forkserver")
    images = {
        "768x512 colour": _mirrored(512, 768),
        "4000x3000 gray": large[..., 1],
        "4000x3000 colour": large,
    }
    with tempfile.TemporaryDirectory() as folder:
        image, file = Path(folder, "image.bmp"), Path(folder, "image.psoz")
        for name, pixels in images.items():
            write_image(image, pixels)
            with ProcessPoolExecutor(1, fresh) as process:  # A child would inherit our own peak.
                found = process.submit(_command, "compress", image, "-o", file).result()
                rows.append((name, *found, *process.submit(_decoding, file).result()))
    return measured(
        "One run of the whole command `psotrain compress`, and of `decompress` with torch loaded.",
        ["image", "s to compress", "peak MB", "s to decode", "its peak bytes a pixel"],
        rows,
    )
