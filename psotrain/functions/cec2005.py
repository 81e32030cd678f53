"""F1 to F12 of Suganthan et al. (2005), the CEC 2005 session on real-parameter optimisation."""

import math
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from psotrain.functions import formulas, tables
from psotrain.functions.function import Function, Moved
from psotrain.swarm.random import Random

MAX_DIMENSIONS = 100
ROTATED_DIMENSIONS = (2, 10, 30, 50)

# The formula, the half-width of the box, the bias, the data file, and the rotation files' stem.
SUITE = {
    1: (formulas.sphere, 100, -450, "sphere_func_data", None),
    2: (formulas.schwefel_1_2, 100, -450, "schwefel_102_data", None),
    3: (formulas.elliptic, 100, -450, "high_cond_elliptic_rot_data", "elliptic"),
    4: (formulas.schwefel_1_2, 100, -450, "schwefel_102_data", None),
    5: (formulas.schwefel_2_21, 100, -310, "schwefel_206_data", None),
    6: (formulas.rosenbrock, 100, 390, "rosenbrock_func_data", None),
    7: (formulas.griewank, 600, -180, "griewank_func_data", "griewank"),
    8: (formulas.ackley, 32, -140, "ackley_func_data", "ackley"),
    9: (formulas.rastrigin, 5, -330, "rastrigin_func_data", None),
    10: (formulas.rastrigin, 5, -330, "rastrigin_func_data", "rastrigin"),
    11: (formulas.weierstrass, 0.5, 90, "weierstrass_data", "weierstrass"),
    12: (formulas.sphere, math.pi, -460, "schwefel_213_data", None),
}


def build(number: int, dim: int, folder: Path | None, noise_seed: int | None) -> Function:
    base, half_width, bias, file, stem = SUITE[number]
    name = f"cec2005/f{number}"
    if stem is not None and dim not in ROTATED_DIMENSIONS:
        raise ValueError(f"{name} is defined for 2, 10, 30 and 50 dimensions, not {dim}")
    if not 2 <= dim <= MAX_DIMENSIONS:
        raise ValueError(f"{name} is defined for 2 to {MAX_DIMENSIONS} dimensions, not {dim}")

    def table(attribute: str, file: str, first_row: int, rows: int) -> Tensor:
        if folder is None:
            return torch.atleast_2d(tables.from_optproblems(number, attribute))[:rows, :dim]
        return tables.read(folder, 2005, f"{file}.txt", first_row + rows, dim)[first_row:]

    optimum = (table("alpha", file, 200, 1) if number == 12 else table("offsets", file, 0, 1))[0]
    matrices = [] if stem is None else [table(f"matrix{dim}D", f"{stem}_M_D{dim}", 0, dim)]
    formula: Callable[..., Tensor] = Moved(base)
    if number == 4 and noise_seed is not None:
        formula = Moved(_Noisy(base, noise_seed))
    elif number == 5:  # The optimum is on the bounds, and the value is max |A (x - o)|.
        optimum[: math.ceil(dim / 4)] = -100
        optimum[max(3 * dim // 4, 1) - 1 :] = 100
        matrices = [table("A", file, 1, dim).T]
    elif number == 8:
        optimum[: 2 * (dim // 2) : 2] = -32
    elif number == 12:
        formula, matrices = _schwefel_2_13, [table("a", file, 0, dim), table("b", file, 100, dim)]

    # F7 has no official bounds. It starts in [0, 600], and its optimum lies in [-600, 0].
    box = (-half_width, half_width)
    start = (0, half_width) if number == 7 else box
    return Function(name, dim, box, start, optimum.clone(), bias, formula, (optimum, *matrices))


def _schwefel_2_13(x: Tensor, alpha: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return formulas.sphere((x.sin() - alpha.sin()) @ a.T + (x.cos() - alpha.cos()) @ b.T)


class _Noisy:
    """Multiplies a formula by 1 + 0.4 |N(0, 1)|, from a generator of its own."""

    def __init__(self, formula: Callable[[Tensor], Tensor], seed: int) -> None:
        self.formula, self.seed = formula, seed
        self.streams: dict[object, Random] = {}

    def __call__(self, z: Tensor) -> Tensor:
        if (place := (z.device, z.dtype)) not in self.streams:
            self.streams[place] = Random(self.seed, *place).fork(-1)
        return self.formula(z) * (1 + 0.4 * self.streams[place].normal(*z.shape[:-1]).abs())
