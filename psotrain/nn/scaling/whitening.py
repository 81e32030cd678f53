"""Evens out the directions of a layer's inputs, for the guide and for the swarm alike."""

from dataclasses import dataclass

import torch
from torch import Tensor

from psotrain.nn.kernels.matmul import shared_linear
from psotrain.nn.scaling.statistics import feature_statistics, typical_rows
from psotrain.support.checks import widest_float
from psotrain.support.precision import orthonormal
from psotrain.swarm.random import Random

_MAX_DIRECTIONS = 128
"""The weaker ones share one gain. That keeps the cost in proportion to the layer's own."""
_LEAST_SPREAD = 0.05


def standardising(x: Tensor, centre: bool, is_data: bool) -> tuple[Tensor, Tensor]:
    """Return a mean and a spread for each column."""
    if not is_data:  # One spread for all, or a unit that is nearly dead would move hugely.
        mean = x.mean(dim=0) * centre
        return mean, (x - mean).square().mean().sqrt().clamp(min=_LEAST_SPREAD).expand_as(mean)
    mean, std = feature_statistics(x, centre)
    # A pixel that is rarely on has shown only a little of its range.
    is_rare = (x == x.amin(dim=0)).to(x.dtype).mean(dim=0) > 0.5
    usual = std.where(is_rare, torch.nan).cpu().nanmedian().nan_to_num()
    return mean, std.where(~is_rare, std.clamp(min=float(usual)))


@dataclass(frozen=True)
class Whitening:
    """Standardises inputs, and multiplies by `(C / mean eigenvalue + damping) ** -0.5`.

    C is their covariance. Whitening in full goes too far: it spends as much on noise as on signal.
    """

    mean: Tensor
    std: Tensor
    directions: Tensor
    """The strongest eigenvectors of C, `[inputs, directions]`."""
    gains: Tensor
    """Their gains relative to that of all other directions, less one."""

    @classmethod
    def of(
        cls, x: Tensor, centre: bool, is_data: bool, damping: float, random: Random
    ) -> "Whitening":
        x = typical_rows(x.nan_to_num(0, 0, 0))
        mean, std = standardising(x, centre, is_data)
        x, width = (x - mean).div_(std), x.shape[1]
        total = x.square().mean().clamp(min=1e-12)
        basis = torch.eye(min(width, _MAX_DIRECTIONS), dtype=x.dtype, device=x.device)
        if width > _MAX_DIRECTIONS:
            basis = random.normal(width, _MAX_DIRECTIONS)
            for _ in range(2):  # Subspace iteration.
                basis = orthonormal(shared_linear(shared_linear(basis.T, x), x.T).T)
            x = shared_linear(x, basis.T)
        # In float32 it can fail to converge, where a few rows leave most eigenvalues near zero.
        found = torch.linalg.eigh((x.T @ x / len(x)).cpu().to(widest_float(x.device)))
        variances, turn = (t.to(x.dtype).to(x.device) for t in found)
        variances = variances.clamp(min=0) / total
        rest = (width - variances.sum()).clamp(min=0) / max(width - len(variances), 1)
        gains = ((variances + damping) / (rest + damping)).rsqrt() - 1
        return cls(mean, std, basis @ turn, gains)

    def apply(self, direction: Tensor, total: Tensor) -> Tensor:
        """Whiten `credit.T @ inputs`, given the sum of the credit. It overwrites `direction`."""
        direction = direction.addr_(total, self.mean, alpha=-1).div_(self.std)
        along = shared_linear(direction, self.directions.T).mul_(self.gains)
        return direction.add_(shared_linear(along, self.directions))

    @classmethod
    def diagonal(cls, mean: Tensor, std: Tensor) -> "Whitening":
        """Return one that only standardises."""
        return cls(mean, std, mean.new_zeros(len(mean), 0), mean[:0])

    def weights_for(self, weights: Tensor) -> Tensor:
        """Return what does to centred inputs what `weights` would do to whitened ones."""
        return self._evened(weights) / self.std

    def inputs_for(self, x: Tensor) -> Tensor:
        """Return centred inputs, whitened."""
        return self._evened(x / self.std)

    def _evened(self, x: Tensor) -> Tensor:
        return x + (x @ self.directions * self.gains) @ self.directions.T

    def basis(self, x: Tensor) -> Tensor:
        """Return directions, as rows, in which a swarm's moves are whitened as `apply` would do.

        They keep the size that the standardised inputs `x` have.
        """
        root = (self.directions * ((self.gains + 1).sqrt() - 1)) @ self.directions.T
        root.diagonal().add_(1)
        x = (typical_rows(x) - self.mean) / self.std
        return root * (x.norm() / (x @ root).norm()).nan_to_num(1) / self.std
