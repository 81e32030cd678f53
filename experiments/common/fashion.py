"""Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017; MIT licence), and the networks trained on it."""

import gzip
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from examples.digits import Data

DEBIAN_FOLDER = Path("/usr/share/datasets/fashion-mnist")
"""Where the package `dataset-fashion-mnist` puts it."""


@cache
def load(folder: Path | None) -> tuple[Data, Data]:
    """Return 60,000 images to train on and 10,000 to test on. With no folder, find or fetch one."""
    if folder is None and DEBIAN_FOLDER.is_dir():
        folder = DEBIAN_FOLDER
    if folder is None:
        from torchvision.datasets import FashionMNIST

        folder = Path(FashionMNIST("results/data", download=True).raw_folder)

    def part(folder: Path, name: str) -> Data:
        images, labels = (
            _read(folder / f"{name}-{x}-ubyte") for x in ("images-idx3", "labels-idx1")
        )
        return images[:, None] / 255, labels.long()

    return part(folder, "train"), part(folder, "t10k")


def _read(path: Path) -> Tensor:
    """Read an IDX file of bytes, packed or not."""
    packed = path.with_suffix(".gz")
    if not (path.exists() or packed.exists()):
        raise ValueError(f"{path.parent} is not a folder of Fashion-MNIST: it has no {packed.name}")
    raw = path.read_bytes() if path.exists() else gzip.decompress(packed.read_bytes())
    shape = np.frombuffer(raw, ">u4", count=raw[3], offset=4)
    return torch.tensor(np.frombuffer(raw, np.uint8, offset=4 + shape.nbytes).reshape(shape))


def dense(*sizes: int, activation: Callable[[], nn.Module] = nn.ReLU) -> nn.Module:
    layers = [x for pair in pairwise(sizes) for x in (nn.Linear(*pair), activation())]
    return nn.Sequential(nn.Flatten(), *layers[:-1])


def cnn() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 8, 5), nn.MaxPool2d(2), nn.ReLU(),
        nn.Conv2d(8, 16, 5), nn.MaxPool2d(2), nn.ReLU(),
        nn.Flatten(), nn.Linear(256, 10),
    )  # fmt: skip
