"""Picks the algorithm for `algorithm="auto"`."""

from psotrain.algorithms.cma_es import CMAES
from psotrain.algorithms.gaussian import MAX_FULL_DIMENSIONS
from psotrain.minimising.box import Box
from psotrain.swarm.accounting.budget import Budget

_MIN_EVALS_FOR_CMA, _MIN_EVALS_FOR_THE_HYBRID = 20, 500
"""For each dimension."""
_LARGEST_NOISY_POPULATION, _MAX_UNEVEN = 500, 1000


def choose_algorithm(box: Box, budget: Budget, noisy: bool) -> tuple[str, int | None]:
    """Return its name, and its number of particles where the usual one will not do.

    It may narrow the box's `start`.
    """
    dim, widths = box.dim, box.region[1] - box.region[0]
    evals = budget.max_evals or 10_000 * dim
    is_short = budget.max_evals is not None and evals < _MIN_EVALS_FOR_THE_HYBRID * dim
    is_near = is_short and dim <= MAX_FULL_DIMENSIONS and _start_near_guess(box, noisy)
    if noisy and budget.max_evals is None:  # The clock may allow very few evaluations.
        return "cma-es", 4 * CMAES().swarm_size(dim)
    if noisy:  # A large population averages the noise out, so spend the budget on that.
        size = min(evals // (100 + 10 * dim), _LARGEST_NOISY_POPULATION)
        return "cma-es", max(size, min(2 * (usual := CMAES().swarm_size(dim)), evals // 50), usual)
    if dim > MAX_FULL_DIMENSIONS:  # CMA-ES is slow to get going there, and a swarm is not.
        return "pso-rank" if evals < _MIN_EVALS_FOR_CMA * dim else "pso-rank+cma", None
    if evals >= _MIN_EVALS_FOR_THE_HYBRID * dim:
        return "pso-rank+cma", None
    # Such ranges may say little about the scales, which CMA-ES would have no time to learn.
    is_uneven = bool(((widths > 0) & (_MAX_UNEVEN * widths < widths.max())).any())
    return "pso-rank" if is_uneven and not is_near else "cma-es", None


def _start_near_guess(box: Box, noisy: bool) -> bool:
    """A small budget must trust a first guess: for the scale where a side is open, and under noise
    for the place too. Return whether it does."""
    if box.x0 is None or len(box.x0) > 1 or box.start is not box.region or box.is_whole.any():
        return False
    guess, widths = box.x0[0], box.region[1] - box.region[0]
    is_scaled = (box.high - box.low).isinf() & (guess != 0)
    if not (noisy or is_scaled.any()):
        return False
    reach = guess.abs().where(is_scaled, widths / (4 if noisy else 1))
    box.start = (guess - reach).maximum(box.region[0]), (guess + reach).minimum(box.region[1])
    return True
