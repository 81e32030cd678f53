"""The normal distribution that CMA-ES adapts, for a batch of runs with populations of any size.

Equation numbers are those of Hansen (2016), "The CMA Evolution Strategy: A Tutorial". A Cholesky
factor stands in for the covariance's root, which is far cheaper than an eigendecomposition.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

MAX_FULL_DIMENSIONS = 100
"""Above this only a diagonal is learnt (Ros and Hansen, 2008), at a cost in proportion."""


class Gaussian(NamedTuple):
    """Each tensor has a leading axis of runs. Vectors are rows, `[runs, 1, dim]`."""

    centre: Tensor
    sigma: Tensor
    covariance: Tensor
    """`[runs, dim, dim]`, or its diagonal."""
    path: Tensor
    sigma_path: Tensor
    age: Tensor
    """The updates so far."""

    @classmethod
    def around(cls, centre: Tensor, sigma: Tensor) -> "Gaussian":
        (runs, _, dim), zeros = centre.shape, torch.zeros_like(centre)
        covariance = (zeros + 1)[:, 0].diag_embed() if dim <= MAX_FULL_DIMENSIONS else zeros + 1
        return cls(centre, sigma, covariance, zeros, zeros, centre.new_zeros(runs, 1, 1))

    @property
    def is_full(self) -> bool:
        return self.covariance.shape[1] > 1

    @property
    def spreads(self) -> Tensor:
        """The standard deviation along each axis."""
        full = self.covariance.diagonal(dim1=1, dim2=2)[:, None]
        return self.sigma * (full if self.is_full else self.covariance).sqrt()

    def shaped(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return draws from N(0, C) (39), and for which runs rounding has ruined C."""
        if not self.is_full:
            return z * self.covariance.sqrt(), ~(self.covariance > 0).all(dim=2)[:, 0]
        factor, failed = torch.linalg.cholesky_ex(self.covariance)
        return torch.bmm(z, factor.mT), failed != 0

    def stretched(self, spreads: Tensor) -> "Gaussian":
        ratio = spreads / self.spreads
        return self._replace(
            covariance=self.covariance * ratio * (ratio.mT if self.is_full else ratio)
        )

    def updated(
        self, z: Tensor, y: Tensor, ranks: Tensor, sizes: tuple, unit: Tensor
    ) -> "Gaussian":
        """Learn from the ranks of the samples `centre + sigma * unit * y`, where y is z shaped."""
        dim, age = z.shape[2], self.age + 1
        by_rank, k = _constants(dim, sizes, z.device, z.dtype)
        weights = by_rank.gather(1, ranks)[:, None]
        parents = weights.clamp(min=0)
        step = torch.bmm(parents, y)  # (41)
        sigma_path = (self.sigma_path * k.keep_s).addcmul_(torch.bmm(parents, z), k.gain_s)  # (43)
        length = torch.linalg.vector_norm(sigma_path, dim=2, keepdim=True) / (
            math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
        )
        is_calm = (
            length * length < (1 - k.keep_s ** (age + age)).mul_((1.4 + 2 / (dim + 1)) ** 2)
        ).to(z.dtype)
        path = (self.path * k.keep_c).addcmul_(step, k.gain_c * is_calm)  # (45)
        # The active update: the worst samples shrink C, by a length that keeps it positive.
        weights = parents.addcmul(weights - parents, dim / z.square().sum(dim=2)[:, None])  # (46)
        covariance = self.covariance * k.keep.addcmul(k.loss_c, is_calm, value=-1)  # (47)
        if self.is_full:
            covariance.baddbmm_(y.mT * (weights * k.c_mu), y).addcmul_(path.mT, path * k.c_1)
        else:
            covariance.baddbmm_(weights * k.c_mu, y * y).addcmul_(path, path * k.c_1)
        centre = self.centre.addcmul(step, self.sigma * unit)  # (42)
        sigma = self.sigma * (length - 1).mul_(k.pace).clamp_(max=1).exp_()  # (44)
        return Gaussian(centre, sigma, covariance, path, sigma_path, age)


class _Rates(NamedTuple):
    keep_s: Tensor
    gain_s: Tensor
    pace: Tensor
    keep_c: Tensor
    gain_c: Tensor
    loss_c: Tensor
    keep: Tensor
    c_1: Tensor
    c_mu: Tensor


@lru_cache(maxsize=8)
def _constants(
    dim: int, sizes: tuple, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, _Rates]:
    """Return each run's weights by rank, with zeros beyond its population, and its rates."""
    each = [defaults(dim, size) for size in sizes]
    weights = [[*w, *[0.0] * (max(sizes) - len(w))] for w, _ in each]
    rates = torch.tensor([r for _, r in each], device=device, dtype=dtype).T[..., None, None]
    return torch.tensor(weights, device=device, dtype=dtype), _Rates(*rates.contiguous())


@lru_cache(maxsize=256)
def defaults(dim: int, size: int) -> tuple[list[float], list[float]]:
    """The tutorial's table 1. The rates are in the order of `_Rates`."""
    raw = math.log((size + 1) / 2) - np.log(np.arange(1, size + 1))  # (49)
    good, bad = raw[: size // 2], raw[size // 2 :]
    mu, mu_bad = (float(w.sum() ** 2 / (w * w).sum()) for w in (good, bad))
    c_s = (mu + 2) / (dim + mu + 5)  # (55)
    d_s = 1 + 2 * max(math.sqrt((mu - 1) / (dim + 1)) - 1, 0) + c_s
    c_c = (4 + mu / dim) / (dim + 4 + 2 * mu / dim)  # (56)
    haste = 1 if dim <= MAX_FULL_DIMENSIONS else (dim + 2) / 3
    c_1 = min(haste * 2 / ((dim + 1.3) ** 2 + mu), 1)  # (57)
    c_mu = min(1 - c_1, haste * 2 * (0.25 + mu + 1 / mu - 2) / ((dim + 2) ** 2 + mu))  # (58)
    most = min(1 + c_1 / c_mu, 1 + 2 * mu_bad / (mu + 2), (1 - c_1 - c_mu) / (dim * c_mu))
    weights = [*good / good.sum(), *bad * most / -bad.sum()]  # (50) to (53)
    gain_s, gain_c = (math.sqrt(c * (2 - c) * mu) for c in (c_s, c_c))
    loss_c = c_1 * c_c * (2 - c_c)
    keep = 1 + loss_c - c_1 - c_mu * sum(weights)
    return weights, [1 - c_s, gain_s, c_s / d_s, 1 - c_c, gain_c, loss_c, keep, c_1, c_mu]
