"""Squared error and least squares for a last linear layer, from sums over the rows.

With H the layer's inputs and Y the targets, both need only H'H, Y'H and Y'Y. The output is never
formed, and solving for the layer (variable projection) takes no gradient.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from psotrain.nn.data.batch import Batch
from psotrain.nn.kernels.matmul import shared_linear

_RIDGE = {torch.float32: 1e-9, torch.float64: 1e-13}
_MAX_TILES_IN_FLOAT32 = 4


@dataclass(frozen=True)
class Moments:
    """Sums over the rows, with a leading axis of particles."""

    rows: int
    gram: Tensor
    """H'H, `[particles, features, features]`."""
    cross: Tensor
    """Y'H, `[particles, outputs, features]`."""
    total: Tensor
    """The sum of H, `[particles, 1, features]`."""
    target_mean: Tensor
    """The mean of Y, `[outputs]`, in the widest float."""
    energy: Tensor
    """The summed squared distance of Y from its mean, likewise."""

    @classmethod
    def of(
        cls, tiles: Iterable[tuple[Tensor, Batch]], batch: Batch, layer: nn.Linear, precise: bool
    ) -> "Moments":
        """Add up tiles of H, `[particles, rows, features]`; in float64 if `precise`."""
        target_mean, energy = batch.target_moments(layer.out_features)
        sums: list[Tensor] = []
        for index, (features, tile) in enumerate(tiles):
            h = features.flatten(1, -2).transpose(0, 1)
            h = h.to(energy.dtype) if precise else h
            # Centred, so that a large mean does not drown the rest.
            y = tile.centred_targets(batch, layer.out_features, h.dtype)
            side_by_side, each = h.flatten(1), h.permute(1, 2, 0)
            # oneDNN takes no gradient, which the baselines may need, but those ask for `precise`.
            cross = y @ side_by_side if precise else shared_linear(y, side_by_side.T)
            parts = [each @ each.mT, cross, side_by_side.sum(dim=0)]
            if index == _MAX_TILES_IN_FLOAT32:
                sums = [total.to(energy.dtype) for total in sums]
            sums = [a.add_(b) for a, b in zip(sums, parts, strict=True)] if sums else parts
        gram, cross, total = sums
        cross = cross.unflatten(1, gram.shape[:2]).transpose(0, 1)
        total = total.view(len(gram), 1, -1)
        return cls(
            batch.target.numel() // layer.out_features, gram, cross, total, target_mean, energy
        )

    def widened(self) -> "Moments":
        sums = {
            name: getattr(self, name).to(self.energy.dtype) for name in ("gram", "cross", "total")
        }
        return replace(self, **sums)

    def mse(self, weight: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return each particle's MSE, and the size of the terms that cancel in it."""
        w, mean = weight.to(self.gram.dtype).contiguous(), self.target_mean.to(self.gram.dtype)
        offset = (-mean if bias is None else bias - mean)[..., None]
        # With e = W h + offset - y and y centred, sum |e|^2 is the energy plus these two.
        by_weight = (w @ self.gram).sub_(self.cross, alpha=2).addcmul_(offset, self.total, value=2)
        by_offset = (offset * offset).sum(dim=(-2, -1)) * self.rows + self.energy
        errors = by_weight.mul_(w).sum(dim=(1, 2)) + by_offset
        squares = ((w * w).sum(dim=1) * self.gram.diagonal(dim1=1, dim2=2)).sum(dim=1)
        terms = self.rows * len(mean)
        return errors.to(self.energy.dtype).clamp_(min=0) / terms, (squares + by_offset) / terms

    def solve(
        self, has_bias: bool, dtype: torch.dtype, noise: float
    ) -> tuple[Tensor, Tensor | None]:
        """Return the weight and bias with the least squared error, for a model in `dtype`.

        It allows for noise of variance `noise` on each feature.
        """
        gram, cross, mean = self.gram, self.cross, self.total / self.rows
        # The ridge keeps the weights small enough to survive rounding to `dtype`.
        precision = max(_RIDGE[dtype], 100 * torch.finfo(gram.dtype).eps)
        ridge = precision * gram.diagonal(dim1=1, dim2=2) + torch.finfo(gram.dtype).tiny ** 0.5
        ridge = ridge + noise * self.rows
        if has_bias:
            gram = gram - self.total.mT * mean
        else:
            cross = cross + self.target_mean[:, None] * self.total
        factor, failed = torch.linalg.cholesky_ex(gram + ridge.diag_embed())
        half = torch.linalg.solve_triangular(factor, cross.mT, upper=False)  # MPS has only this.
        w = torch.linalg.solve_triangular(factor.mT, half, upper=True).mT
        w = w.masked_fill(failed.bool()[:, None, None], torch.nan)
        return w, self.target_mean - (w * mean).sum(dim=2) if has_bias else None
