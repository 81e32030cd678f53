"""Chooses the rows to hold out."""

import torch
from torch import Tensor

from psotrain.support.seeding import folded


def held_out_rows(
    rows: int, share: float, seed: int, strata: Tensor | None = None, name: str = "validation"
) -> Tensor:
    """Return a mask of them, on the host.

    They lie evenly through the sorted `strata`, so that a rare class has its share in both parts.
    """
    if not 0 < share < 1:
        raise ValueError(f"{name} must be data, or a share between 0 and 1, not {share!r}")
    if rows < 2:
        raise ValueError(f"{name}={share} needs at least two rows")
    generator = torch.Generator().manual_seed(folded(seed))
    order = torch.randperm(rows, generator=generator, device="cpu")
    count = min(max(round(share * rows), 1), rows - 1)
    places = torch.arange(count, device="cpu")
    if strata is not None:
        order = order[strata.cpu()[order].float().argsort(stable=True)]
        places = (2 * places + 1) * rows // (2 * count)
    return torch.zeros(rows, dtype=torch.bool, device="cpu").index_fill_(0, order[places], True)
