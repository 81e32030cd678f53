"""CMA-ES against pycma, and what each part of the hybrid is for."""

import math
from statistics import median

import numpy as np
import pytest
import torch

from psotrain import fit, functions, minimize
from psotrain.algorithms import CMAES, PSORankCMA
from psotrain.algorithms.gaussian import Gaussian, defaults
from tests.helpers import Spy, below, mlp, sphere

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cma")


def pycma(x0, sigma, **options):
    import cma

    return cma.CMAEvolutionStrategy(x0, sigma, {"verbose": -9, "seed": 1} | options)


@pytest.mark.parametrize(("dim", "size"), [(2, 6), (10, 10), (10, 80), (40, 15)])
def test_the_weights_and_rates_are_those_of_pycma(dim, size):
    theirs, (weights, rates) = pycma([0] * dim, 1, popsize=size).sp, defaults(dim, size)
    assert weights == pytest.approx(list(theirs.weights), abs=1e-9)
    assert [1 - rates[3], *rates[-2:]] == pytest.approx([theirs.cc, theirs.c1, theirs.cmu])


def test_one_update_is_that_of_pycma():
    theirs = pycma([1.0] * 6, 0.5, CMA_const_trace=False)
    points = np.array(theirs.ask())
    losses = (points**2 * np.arange(1, 7)).sum(axis=1)
    theirs.tell(list(points), list(losses))
    z, one = torch.from_numpy((points - 1) / 0.5)[None], torch.ones(1, 1, 6, dtype=torch.float64)
    ranks = torch.from_numpy(losses.argsort().argsort())[None]
    ours = Gaussian.around(one, one[..., :1] / 2).updated(z, z, ranks, (len(points),), one)
    np.testing.assert_allclose(ours.centre[0, 0], theirs.mean)
    np.testing.assert_allclose(ours.covariance[0], theirs.sm.C, atol=2e-3)
    assert float(ours.sigma) == pytest.approx(theirs.sigma, rel=0.03)


def test_it_follows_a_rotated_valley_as_fast_as_pycma():
    turn, gains = torch.linalg.qr(torch.randn(6, 6).double()).Q, torch.logspace(0, 3, 6)
    f = lambda x: sphere((torch.as_tensor(x) - 1) @ turn * gains)  # noqa: E731
    history = minimize(
        f, (-5, 5), dim=6, algorithm="cma-es", runs=5, max_evals=3500, seed=0
    ).history
    first = (history.run_losses < 1e-8).max(dim=0)
    theirs = pycma([0] * 6, 2, ftarget=1e-8).optimize(lambda x: float(f(x))).countevals
    assert first.values.all()
    assert median(history.evals[i] for i in first.indices) == pytest.approx(theirs, rel=0.25)


def test_restarts_grow_the_population():
    f = Spy(functions.get("rastrigin", 3, shift=True))
    minimize(f, (-5, 5), dim=3, algorithm=CMAES(growth=3), max_evals=6000, seed=0)
    assert list(dict.fromkeys(map(len, f.calls)))[:3] == [7, 21, 63]


def test_in_many_dimensions_it_learns_the_scale_of_each_axis():
    gains, options = torch.logspace(0, 2, 120), {"max_evals": 30_000, "callback": below(1e-3)}
    result = minimize(lambda x: sphere((x - 1) * gains), (-5, 5), dim=120, seed=0, **options)
    assert (result.method, result.stop_reason) == ("pso-rank+cma", "callback")


def test_jumps_solve_many_valleys_along_the_axes():
    f, options = functions.get("rastrigin", 12, shift=True), {"max_evals": 12_000, "runs": 3}
    with_jumps, without = (
        minimize(f, f.bounds, dim=12, algorithm=PSORankCMA(jumps=x), seed=0, **options).run_losses
        for x in (True, False)
    )
    assert with_jumps.median() < 1e-3 and without.median() > 0.9


@pytest.mark.parametrize(
    ("dim", "max_evals", "name"),
    [(10, 1000, "cma-es"), (10, 20_000, "pso-rank+cma"), (1000, 5000, "pso-rank")],
)
def test_the_default_goes_by_dimension_and_budget(dim, max_evals, name):
    assert minimize(sphere, (0, 1), dim=dim, max_evals=max_evals, callback=bool).method == name


def test_fit_takes_the_hybrid_for_a_few_weights():
    x, options = (
        torch.randn(20, 2),
        {"loss_fn": torch.nn.MSELoss(), "max_evals": 60, "guide": False},
    )
    methods = [fit(mlp(2, units, 2), (x, x), **options).method for units in (5, 50)]
    assert methods == ["pso-rank+cma+readout", "pso-rank+readout"]
    assert fit(mlp(2, 5, 2), (x, x), subspace=0, **options).method == "pso-rank+readout"


def test_the_default_solves_rosenbrock():
    f = functions.get("rosenbrock", 5)
    result = minimize(f, f.bounds, dim=5, seed=0, callback=below(1e-8))
    assert (result.method, result.stop_reason) == ("pso-rank+cma", "callback")


@pytest.mark.parametrize("setting", [{"sigma": 0}, {"growth": 0.5}, {"explore": 2}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        PSORankCMA(**setting)


def test_a_run_resumes_in_any_phase(tmp_path):
    f = functions.get("rastrigin", 2, shift=True)
    options = {"dim": 2, "max_evals": 2500, "runs": 2, "seed": 0}
    whole = minimize(f, f.bounds, **options)
    for stop in (2, 30, 60, 90, math.inf):
        callback = lambda status: status.generation >= stop  # noqa: B023, E731
        resumed = minimize(f, f.bounds, checkpoint=tmp_path / "a", callback=callback, **options)
    assert resumed.history == whole.history
