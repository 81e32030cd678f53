"""Picks the algorithm for `algorithm="auto"`."""

from psotrain.algorithms.cma_es import CMAES
from psotrain.algorithms.gaussian import MAX_FULL_DIMENSIONS
from psotrain.minimising.box import Box
from psotrain.swarm.accounting.budget import Budget

_MIN_EVALS_FOR_CMA, _MIN_EVALS_FOR_THE_HYBRID = 20, 500
"""For each dimension."""
_LARGEST_NOISY_POPULATION, _MAX_UNEVEN = 500, 1000


def choose_algorithm(box: Box, budget: Budget, noisy: bool) -> tuple[str, int | None]:
    """Return its name, and its number of particles where the usual one will not do."""
    dim, widths = box.dim, box.region[1] - box.region[0]
    evals = budget.max_evals or 10_000 * dim
    if noisy and budget.max_evals is None:  # The clock may allow very few evaluations.
        return "cma-es", 4 * CMAES().swarm_size(dim)
    if noisy:  # A large population averages the noise out, so spend the budget on that.
        size = min(evals // (100 + 10 * dim), _LARGEST_NOISY_POPULATION)
        return "cma-es", max(size, CMAES().swarm_size(dim))
    if dim > MAX_FULL_DIMENSIONS:  # CMA-ES is slow to get going there, and a swarm is not.
        return "pso-rank" if evals < _MIN_EVALS_FOR_CMA * dim else "pso-rank+cma", None
    if evals >= _MIN_EVALS_FOR_THE_HYBRID * dim:
        return "pso-rank+cma", None
    # Such ranges may say little about the scales, which CMA-ES would have no time to learn.
    is_uneven = bool(((widths > 0) & (_MAX_UNEVEN * widths < widths.max())).any())
    return "pso-rank" if is_uneven else "cma-es", None
