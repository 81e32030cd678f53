"""The noise of a set of probes, and the gradient that their losses give to what was perturbed."""

from functools import lru_cache

import torch
from torch import Tensor

from psotrain.swarm.random import Random


class Noise:
    """Noise of +-1 for `[before, rows, after]` numbers, in each of `probes` probes.

    A row's numbers follow the columns of a Hadamard matrix, each with a sign of its own. So their
    effects do not mix, as those of independent draws would, until they outnumber the probes.
    """

    def __init__(self, shape: torch.Size, probes: int, random: Random, first: int = 0) -> None:
        """`first` is the column to begin with, after other noise in the same probes."""
        before, _, after = shape
        self.signs = random.jitter(*shape).sign()
        self.design = _design(
            probes, first % (probes - 1), before * after, random.device, random.dtype
        )
        self.patterns = self.design.view(probes, before, 1, after)

    def around(self, centre: Tensor | None, size: Tensor, probes: slice) -> Tensor:
        """Return `centre + size * noise`, `[probes, before, rows, after]`."""
        scaled, patterns = self.signs * size, self.patterns[probes]
        return scaled * patterns if centre is None else torch.addcmul(centre, scaled, patterns)

    def gradient(self, losses: Tensor) -> Tensor:
        """Return each number's effect on its row's loss, given those losses, `[probes, rows]`."""
        before, rows, after = self.signs.shape
        changes = (losses - losses.mean(dim=0)).nan_to_num_(0, 0, 0).div_(len(losses))
        effects = (changes.T @ self.design).view(rows, before, after).transpose(0, 1)
        return self.signs * effects


class OneAtATime(Noise):
    """Each probe moves one of a row's numbers. Its losses must be changes from the unmoved one."""

    def __init__(self, shape: torch.Size, probes: int, random: Random, first: int = 0) -> None:
        self.signs = random.jitter(*shape).sign()
        self.design = torch.eye(probes, device=random.device, dtype=random.dtype)
        self.patterns = self.design[:, None, None]

    def gradient(self, losses: Tensor) -> Tensor:
        return self.signs * losses.T


def faint_noise(values: Tensor, share: float) -> Tensor:
    """Return a size for probes that move one number at a time."""
    gaps = (
        values.reshape(-1)[:: values.numel() // 64 | 1].diff().abs_()
    )  # A wild row must not count.
    return gaps.median().nan_to_num_(1, 1).clamp_(min=1e-3) * share


@lru_cache(maxsize=256)
def _design(
    probes: int, first: int, count: int, device: torch.device, dtype: torch.dtype
) -> Tensor:
    from scipy.linalg import hadamard

    with torch.inference_mode(False):
        matrix = torch.tensor(hadamard(probes), dtype=dtype, device=device)
        columns = matrix[:, 1:].roll(-first, dims=1)  # The first is constant.
        return columns.repeat(1, -(-count // columns.shape[1]))[:, :count].contiguous()
