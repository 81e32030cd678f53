"""F1 to F7 of Tang et al. (2007), the CEC 2008 session on large-scale optimisation."""

from itertools import product
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from psotrain.functions import formulas, tables
from psotrain.functions.function import Function, Moved

MAX_DIMENSIONS = 1000
_CACHED_VALUES = 2**15

# The formula, the half-width of the box, the bias, and the stem of the shift's file.
SHIFTED = {
    1: (formulas.sphere, 100, -450, "sphere"),
    2: (formulas.schwefel_2_21, 100, -450, "schwefel"),
    3: (formulas.rosenbrock, 100, 390, "rosenbrock"),
    4: (formulas.rastrigin, 5, -330, "rastrigin"),
    5: (formulas.griewank, 600, -180, "griewank"),
    6: (formulas.ackley, 32, -140, "ackley"),
}
SUITE = (*SHIFTED, 7)


def build(number: int, dim: int, folder: Path | None) -> Function:
    name = f"cec2008/f{number}"
    if not 2 <= dim <= MAX_DIMENSIONS:
        raise ValueError(f"{name} is defined for 2 to {MAX_DIMENSIONS} dimensions, not {dim}")
    if number == 7:
        return Function(name, dim, (-1, 1), (-1, 1), None, 0, _double_dip, _dips(dim))
    formula, half_width, bias, stem = SHIFTED[number]
    file = f"{stem}_shift_func_data.txt"
    optimum = tables.read(folder or tables.opfunu_folder(), 2008, file, 1, dim)[0]
    box = (-half_width, half_width)
    return Function(name, dim, box, box, optimum.clone(), bias, Moved(formula), (optimum,))


def _double_dip(x: Tensor, centres: Tensor, reaches: Tensor, polynomials: Tensor) -> Tensor:
    """MacNish's FastFractal DoubleDip, as the organisers' jar computes it.

    Their Java sources take |y| below, and so differ at negative coordinates. MATLAB users ran the
    jar. Each coordinate is a sum of dips on a circle of length 1.
    """
    totals = []
    for part in x.reshape(-1, x.shape[-1]).split(max(_CACHED_VALUES // x.shape[-1], 1)):
        y = part.roll(1, dims=-1).fmod(1)
        t = part + 4 * (y * (1 - y)).square()
        total = polynomials[:, 0].sum(dim=0).expand_as(t).clone()
        for centre, reach, (_, c1, c2, c3) in zip(centres, reaches, polynomials, strict=True):
            u = t - centre
            s = u.sub_(u.round()).square_().clamp_(max=reach)  # The polynomial is zero at `reach`.
            total.addcmul_(c1.addcmul(c2.addcmul(c3, s), s), s)
        totals.append(total.sum(dim=-1))
    return torch.cat(totals).view(x.shape[:-1])


def _dips(dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the dips' centres, squared half-widths, and coefficients in the squared distance."""
    states = [1]
    for _ in range(16385):
        states.append((1664525 * states[-1] + 1013904223) % 2**32)
    uniform = np.array(states[2:]) / (2**32 - 1)
    cells, dips = [(n, q) for n in (1, 2, 4) for q in range(1, n + 1)], []
    for (n, q), j in product(cells, (0, 1)):
        m = 6 * np.arange(dim) + n + q - 1
        width = 1 / (n * (2 - uniform[(m + 2 * j + 1) % 16384]))
        centre = (q - uniform[(m + 2 * j + 2) % 16384]) / n
        dips.append([centre, width, width * (j < np.floor(3 * uniform[(m + 1) % 256]))])
    centres, widths, depths = torch.from_numpy(np.array(dips)).unbind(dim=1)
    terms = [depths * c / widths ** (2 * k) for k, c in enumerate((1, -392, 3088, -6144))]
    return centres, (widths / 2).square(), torch.stack(terms, dim=1)
