"""What CUDA graphs add to whole calls."""

import os
from collections.abc import Callable
from functools import partial
from unittest import mock

import torch
from torch import nn

import psotrain
from experiments.common.fashion import dense
from experiments.speed.report import Cell, measured
from experiments.speed.timing import race, sample_blocks
from psotrain.image.autoencoder import build_autoencoder
from psotrain.study.output.results import Row


def _switched(flag: str, call: Callable[[], object]) -> None:
    with mock.patch.dict(os.environ, PSOTRAIN_CUDA_GRAPHS=flag):
        call()


def whole_calls(rounds: int, device: torch.device) -> Row:
    torch.manual_seed(0)
    blocks, x = sample_blocks(4096, device), torch.randn(4000, 20, device=device)
    f, product = psotrain.functions.get("rastrigin", 30), x[:, :1] * x[:, 1:2]

    def fit(make: Callable[[], nn.Module], data: tuple, **options: object) -> None:
        psotrain.fit(make().to(device), data, nn.MSELoss(), progress=False, **options)  # type: ignore[arg-type]

    calls: dict[str, Callable[[], object]] = {
        "pso-rank on the autoencoder, 18,000 evaluations": partial(
            fit, partial(build_autoencoder, 16, seed=0), (blocks, blocks), algorithm="pso-rank",
            readout="search", max_evals=18_000,
        ),
        "the guide on 20-256-1, 4,000": partial(
            fit, partial(dense, 20, 256, 1), (x, product), max_evals=4000
        ),
        "Gauss-Newton steps on 20-32-1, 5,000": partial(
            fit, partial(dense, 20, 32, 1), (x, product), max_evals=5000
        ),
        "minimize with pso-rank on 30-D Rastrigin, 15,000": partial(
            psotrain.minimize, f, f.bounds, dim=30, algorithm="pso-rank", max_evals=15_000,
            device=device, progress=False,
        ),
    }  # fmt: skip
    rows = list[list[Cell]]()
    for name, call in calls.items():
        ms = race({flag: partial(_switched, flag, call) for flag in "01"}, rounds, device, calls=1)
        rows.append([name, ms["0"] / 1000, ms["1"] / 1000, ms["0"] / ms["1"]])
    title = "Seconds for a whole call, without CUDA graphs and with them."
    return measured(title, ["call", "without", "with", "speed"], rows)
