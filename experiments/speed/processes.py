"""One rank beside two, each with one thread."""

import json
import os
import subprocess
import sys
from statistics import median

import torch
from torch import nn

import psotrain
from experiments.speed.report import measured
from experiments.speed.timing import sample_blocks
from psotrain.image.autoencoder import build_autoencoder
from psotrain.study.output.results import Row

COSTLY_ROWS, GENERATIONS = 65_536, 15


def _rank() -> None:
    """Time a costly training and a free function, whose time is all in the exchange."""
    blocks = sample_blocks(COSTLY_ROWS, torch.device("cpu"))
    costly = psotrain.fit(
        build_autoencoder(16, 0), (blocks, blocks), nn.MSELoss(), readout="search", seed=0,
        guide=False, max_evals=30 * GENERATIONS, distributed=True,
    )  # fmt: skip
    free = psotrain.minimize(lambda x: x[:, 0], (0, 1), dim=2, max_evals=5000, distributed=True)
    if os.environ["RANK"] == "0":
        ms = [
            1000 * median(torch.tensor(r.history.seconds).diff().tolist()) for r in (costly, free)
        ]
        print(json.dumps(ms))


def two_ranks(rounds: int) -> Row:
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
    ]
    results: dict[int, list[list[float]]] = {1: [], 2: []}
    for _ in range(rounds):
        for ranks, found in results.items():
            command = [*launch, f"--nproc-per-node={ranks}", "-m", __name__]
            environment = os.environ | {"OMP_NUM_THREADS": "1"}
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"the ranks failed: {done.stderr[-1000:]}")
            found.append(json.loads(done.stdout))
    medians = {
        ranks: [median(c) for c in zip(*found, strict=True)] for ranks, found in results.items()
    }
    return measured(
        f"Single-threaded ranks on one machine, training on {COSTLY_ROWS:,} blocks.",
        ["ranks", "ms a generation", "speed-up", "ms with a free objective"],
        [[n, costly, medians[1][0] / costly, free] for n, (costly, free) in medians.items()],
    )


if __name__ == "__main__":
    _rank()
