"""Trains the autoencoder on an image by one method, and measures the result."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from psotrain.image.autoencoder import (
    Rounding,
    build_autoencoder,
    entropy,
    errors,
    hidden_units,
    pca_mse,
)
from psotrain.image.blocks import HALF_RANGE, from_blocks, to_blocks, to_pixels
from psotrain.image.picture import Picture
from psotrain.nn.planning.plan import Plan
from psotrain.nn.planning.swarm_rules import DEFAULT_EVALS
from psotrain.study.methods import Method
from psotrain.study.output.results import Row
from psotrain.support.seeding import folded
from psotrain.swarm.result import History

LOSSES = {"mse": nn.MSELoss, "mae": nn.L1Loss}
GRAY_LEVELS_PER_LOSS = {"mse": HALF_RANGE**2, "mae": HALF_RANGE}
_GRADIENT_EVALS = {"search": 12_000, "solve": 3_000}


@dataclass(frozen=True, eq=False)
class Trial:
    row: Row
    restored: np.ndarray
    history: History
    floor_of_training: float
    """The floor of the MSE on the blocks that were trained on."""
    has_trained_rounded: bool
    plan: Plan | None = None
    is_reconstructed: bool = False


def default_evals(method: Method) -> int | None:
    if method.is_guided:
        return None  # `fit` chooses it, since a step's cost follows the image's size.
    return (_GRADIENT_EVALS if method.rule is None else DEFAULT_EVALS)[method.readout]


def training_blocks(train: Picture, tested_on_itself: bool, seed: int) -> Tensor:
    """Return a random half of the blocks if the image is also the test, and otherwise all."""
    blocks = to_blocks(train.pixels)
    if not tested_on_itself:
        return blocks
    order = torch.randperm(len(blocks), generator=torch.Generator().manual_seed(folded(seed)))
    return blocks[order[: -(-len(blocks) // 2)]]


def run_trial(
    train: Picture,
    test: Picture | None,
    method: Method,
    ratio: int,
    seed: int,
    loss: str = "mse",
    max_evals: int | None = None,
    device: torch.device | str = "cpu",
    progress: bool | None = None,
    bits: int | None = None,
) -> Trial:
    """The seed alone sets the starting weights and the blocks, so all methods share both."""
    hidden, original = hidden_units(ratio), (test or train).pixels
    blocks, test_blocks = training_blocks(train, test is None, seed), to_blocks(original)
    model = trained = build_autoencoder(hidden, seed).to(device)
    if bits is not None:
        model = nn.Sequential(*model[:2], Rounding(bits), model[2])
        # No gradient passes the rounding, so plain backprop has to train without it.
        trained = trained if method.uses_gradient and method.name != "ste" else model
    result, settings, _ = method.train(
        trained,
        (blocks, blocks),
        LOSSES[loss](),
        max_evals or default_evals(method),
        seed,
        progress,
    )
    with torch.no_grad():
        if bits is not None:
            _refit_decoder(model, blocks.to(device), LOSSES[loss]())
            coded = entropy(model[:-1](test_blocks.to(device))) * len(test_blocks) / original.size
            fixed = bits * hidden * len(test_blocks) / original.size
            settings = {"bits": bits, "bpp": fixed, "entropy_bpp": coded} | settings
        restored = to_pixels(from_blocks(model(test_blocks.to(device)), original.shape))
    row = {
        "method": method.name,
        "ratio": ratio,
        "seed": seed,
        **errors(original, restored),
        "floor_mse": pca_mse(test_blocks, original, hidden),
        "pca_mse": pca_mse(blocks, original, hidden),
        "evals": result.evals,
        "seconds": round(result.seconds, 3),
        **settings,
    }
    variances = torch.linalg.eigvalsh(blocks.double().T.cov(correction=0)).clamp(min=0)
    floor = float(variances[:-hidden].sum() / len(variances)) * HALF_RANGE**2
    is_rounded, plan = bits is not None and trained is model, getattr(result, "plan", None)
    return Trial(row, restored, result.history, floor, is_rounded, plan, method.is_reconstructed)


def _refit_decoder(model: nn.Sequential, blocks: Tensor, loss_fn: nn.Module) -> None:
    """Fit the decoder to the rounded codes by least squares, if that lowers the training loss."""
    codes, decoder = model[:-1](blocks), cast(nn.Linear, model[-1])
    inputs = nn.functional.pad(codes, (0, 1), value=1).cpu().double()
    solved = torch.linalg.lstsq(inputs, blocks.cpu().double(), 1e-6, driver="gelsd").solution
    weight, bias = solved[:-1].T.to(blocks), solved[-1].to(blocks)
    if loss_fn(nn.functional.linear(codes, weight, bias), blocks) < loss_fn(decoder(codes), blocks):
        decoder.load_state_dict({"weight": weight, "bias": bias})
