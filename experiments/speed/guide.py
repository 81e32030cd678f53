"""How the guide's time and memory grow with the network."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from torch import Tensor, nn

import psotrain
from experiments.common.fashion import dense
from experiments.common.rivals import bare_guide
from experiments.speed.scaling import peak_memory
from experiments.speed.timing import race
from psotrain.study.tables import Table

WIDTHS = (64, 200, 680)


def _problem(width: int, device: torch.device) -> tuple[nn.Module, tuple[Tensor, Tensor]]:
    x = torch.rand(60_000, 784, device=device)
    return dense(784, width, width, 10).to(device), (x, x[:, :10].argmax(dim=1))


def _megabytes(width: int, device: torch.device) -> float:
    psotrain.fit(*_problem(width, device), nn.CrossEntropyLoss(), guide=True, max_evals=2000)
    return peak_memory(device) / 1e6


@torch.no_grad()
def growth(rounds: int, device: torch.device) -> str:
    rows = []
    for width in WIDTHS:
        model, data = _problem(width, device)
        with bare_guide(model, data, nn.CrossEntropyLoss(), seed=0) as guide:
            step, forward = partial(guide.run, 1), partial(model, data[0][:128])
            ms = race({"step": step, "forward": forward}, rounds, device)
        weights = sum(parameter.numel() for parameter in model.parameters())
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            peak = process.submit(_megabytes, width, device).result()
        times = [f"{ms['forward']:.2f}", f"{ms['step']:.1f}", f"{ms['step'] / ms['forward']:.0f}"]
        rows.append([f"784-{width}-{width}-10", f"{weights:,}", *times, f"{peak:,.0f}"])
    header = ["network", "weights", "forward pass, ms", "update, ms", "ratio", "peak MB"]
    title = (
        "An update of the guide on 128 rows. The peak is that of a whole process that calls `fit`."
    )
    return f"{title}\n\n{Table(header, rows).markdown()}"
