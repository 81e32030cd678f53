"""The time to come within 5% of the floor, on a whole image at 1/4."""

import math
import time
from statistics import median

import torch
from torch import Tensor, nn

import psotrain
from experiments.speed.report import measured
from psotrain.image.autoencoder import build_autoencoder, pca_mse
from psotrain.image.blocks import HALF_RANGE, to_blocks
from psotrain.image.picture import Picture
from psotrain.nn.baselines.backprop import Descent, Rule
from psotrain.nn.model.network import Network
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.supervised.validation import Validation
from psotrain.running.loop import run
from psotrain.study.output.results import Row
from psotrain.swarm.accounting.budget import Budget

HIDDEN = 16
# Each schedule's length in evaluations, with its rate.
ADAM = [(evals, rate) for evals in (2000, 4000, 8000, 12_000) for rate in (0.01, 0.03, 0.1)]
ADAM_READOUT = [(evals, rate) for evals in (200, 600) for rate in (0.01, 0.03, 0.1)]


def swarm(blocks: Tensor, goal: float, seed: int) -> float:
    model, began = build_autoencoder(HIDDEN, seed).to(blocks.device), time.perf_counter()
    result = psotrain.fit(
        model, (blocks, blocks), nn.MSELoss(), readout="solve", seed=seed, progress=False,
        callback=lambda status: status.best_loss <= goal,
    )  # fmt: skip
    return time.perf_counter() - began if result.stop_reason == "callback" else math.inf


@torch.no_grad()
def adam(blocks: Tensor, goal: float, seed: int, readout: str, setting: tuple[int, float]) -> float:
    model, (evals, rate) = build_autoencoder(HIDDEN, seed).to(blocks.device), setting
    setup = TrainingSetup(Network(model), (blocks, blocks), nn.MSELoss(), seed)
    setup = setup.arranged(readout == "solve")
    descent = Descent(setup, Rule("adam", rate, 0.9), Budget(evals, None), Validation(setup, None))
    reason = run(descent, lambda status: status.best_loss <= goal, False)
    return descent.budget.seconds if reason == "callback" else math.inf


def to_the_floor(picture: Picture, rounds: int, device: torch.device) -> Row:
    blocks = to_blocks(picture.pixels)
    goal = 1.05 * pca_mse(blocks, picture.pixels, HIDDEN) / HALF_RANGE**2
    blocks = blocks.to(device)

    def tuned(readout: str, settings: list[tuple[int, float]]) -> tuple[int, float]:
        """Return the fastest setting of the shortest schedule that gets there."""
        for length in sorted({evals for evals, _ in settings}):
            times = {s: adam(blocks, goal, 0, readout, s) for s in settings if s[0] == length}
            if min(times.values()) < math.inf:
                break
        return min(times, key=times.__getitem__)

    plain, solved = tuned("search", ADAM), tuned("solve", ADAM_READOUT)
    times = [
        (
            swarm(blocks, goal, s),
            adam(blocks, goal, s, "search", plain),
            adam(blocks, goal, s, "solve", solved),
        )
        for s in range(rounds)
    ]
    tunings = [
        "defaults",
        *(f"rate {rate}, {evals // 2:,} steps" for evals, rate in (plain, solved)),
    ]
    names = ["pso-rank+readout", "adam", "adam+readout"]
    return measured(
        "Seconds to 5% above the autoencoder's floor at 1/4. Adam has the best of three rates, on "
        "the shortest schedule that gets there.",
        [picture.name, "settings", "seconds"],
        list(zip(names, tunings, map(median, zip(*times, strict=True)), strict=True)),
    )
