"""The formulas, each zero at the origin, in forms that do not round a small value away."""

import math

import torch
from torch import Tensor


def _ordinals(z: Tensor) -> Tensor:
    return torch.arange(1, z.shape[-1] + 1, device=z.device, dtype=z.dtype)


def _ripple(z: Tensor) -> Tensor:
    """(1 - cos 2 pi z) / 2."""
    sine = (math.pi * z).sin_()
    return sine * sine


def sphere(z: Tensor) -> Tensor:
    return (z * z).sum(dim=-1)


def rosenbrock(z: Tensor) -> Tensor:
    """Rosenbrock's function of z + 1."""
    head, tail = z[..., :-1], z[..., 1:]
    return 100 * sphere(head * (head + 2) - tail) + sphere(head)


def rastrigin(z: Tensor) -> Tensor:
    return sphere(z) + 20 * _ripple(z).sum(dim=-1)


def noncontinuous_rastrigin(z: Tensor) -> Tensor:
    size = z.abs()  # Halves round away from zero, as in MATLAB.
    return rastrigin(torch.where(size < 0.5, size, (2 * size + 0.5).floor() / 2))


def ackley(z: Tensor) -> Tensor:
    radius = (sphere(z) / z.shape[-1]).sqrt()
    return -20 * (-0.2 * radius).expm1() - math.e * (-2 * _ripple(z).mean(dim=-1)).expm1()


def griewank(z: Tensor) -> Tensor:
    return sphere(z) / 4000 + (1 - (z * _ordinals(z).rsqrt()).cos_().prod(dim=-1))


def schaffer_f6(z: Tensor) -> Tensor:
    """Published for two dimensions. In others it takes the radius over all of them."""
    square = sphere(z)
    damping = 0.001 * square
    return (square.sqrt().sin().square() + damping * (1 + damping / 2)) / (1 + damping).square()


def schwefel_1_2(z: Tensor) -> Tensor:
    return sphere(z.cumsum(dim=-1))


def schwefel_2_21(z: Tensor) -> Tensor:
    return z.abs().amax(dim=-1)


def schwefel_2_22(z: Tensor) -> Tensor:
    return z.abs().sum(dim=-1) + z.abs().prod(dim=-1)


def hyper_ellipsoid(z: Tensor) -> Tensor:
    """The sum of 2^d z_d^2, as Lim and Isa define it."""
    return (_ordinals(z).exp2() * z * z).sum(dim=-1)


def elliptic(z: Tensor) -> Tensor:
    return (1e6 ** ((_ordinals(z) - 1) / max(z.shape[-1] - 1, 1)) * z * z).sum(dim=-1)


def weierstrass(z: Tensor) -> Tensor:
    """With a = 0.5, b = 3 and k up to 20. As b is odd, each term is a^k (1 - cos 2 pi b^k z)."""
    total = torch.zeros_like(z)
    for k in range(21):
        wave = (3.0**k * z).frac_().mul_(math.pi).sin_()  # A sine is slow on large angles.
        total.addcmul_(wave, wave, value=2 * 0.5**k)
    return total.sum(dim=-1)
