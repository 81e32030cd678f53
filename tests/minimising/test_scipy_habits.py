"""Bounds, starting points and objectives, written as SciPy's users write them."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize

from psotrain import Search, minimize, stats
from tests.helpers import Spy, below, sphere


@pytest.mark.parametrize(
    ("bounds", "low", "high"),
    [
        ([(-5, 5), (-5, 5)], [-5, -5], [5, 5]),
        (np.array([(3, 9), (1, 2)]), [3, 1], [9, 2]),
        ([(0, 1)], [0], [1]),
        ([(0, 1), [2, 3], np.array([4, 5])], [0, 2, 4], [1, 3, 5]),
        (optimize.Bounds([0, 0], [10, 100]), [0, 0], [10, 100]),
        (([0, 0], [1, 2]), [0, 0], [1, 2]),
        ((np.array([0, 10]), np.array([5, 100])), [0, 10], [5, 100]),
    ],
)
def test_each_spelling_of_bounds_gives_its_box(bounds, low, high):
    points = Search(bounds, particles=2000, seed=0, algorithm="pso").ask()
    np.testing.assert_allclose([points.amin(dim=0), points.amax(dim=0)], [low, high], atol=0.2)


def test_two_pairs_that_could_mean_either_keep_their_meaning_and_warn():
    both = r"low=\[0.0, 10.0\], high=\[0.0, 100.0\].*low=\[0.0, 0.0\].*Bounds"
    with pytest.warns(UserWarning, match=both) as caught:
        result = minimize(sphere, [(0, 10), (0, 100)], max_evals=900, seed=0)
    assert result.best_x.tolist() == pytest.approx([0, 10], abs=1e-3)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("bounds", "x0", "name"),
    [
        ((0, math.inf), [1, 1], "auto"),
        ((0, math.inf), [1, 1], "pso-rank"),
        ([(0, None), (None, None)], None, "auto"),
        ([(0, math.inf), (1, math.inf)], None, "auto"),
        (optimize.Bounds(), [100, -100], "auto"),
        ((-1e12, 1e12), [29, 31], "auto"),
    ],
)
def test_open_and_vast_bounds(bounds, x0, name):
    f, options = Spy(lambda x: sphere(x - 30)), {"max_evals": 9000, "callback": below(1e-10)}
    assert minimize(f, bounds, x0=x0, algorithm=name, seed=0, **options).best_loss < 1e-10
    assert f.points.isfinite().all() and (x0 != [1, 1] or f.points.min() >= 0)


@pytest.mark.parametrize("rows", [3, 50])
def test_every_row_of_x0_is_in_the_first_swarm(rows):
    f, x0 = Spy(), np.random.default_rng(0).random((rows, 4))
    minimize(f, (0, 1), x0=x0, max_evals=100)
    np.testing.assert_array_equal(f.calls[0][:rows], x0)
    with pytest.raises(ValueError, match=f"x0 has {rows} points"):
        minimize(f, (0, 1), x0=x0, particles=2)


def unpacking(x):
    a, b = x
    return a * a + b * b


@pytest.mark.parametrize(
    ("f", "dim", "advice"),
    [
        (optimize.rosen, 30, {"vectorized": False}),
        (lambda x: np.sum(x**2), 3, {"numpy": True, "vectorized": False}),
        (lambda x: np.sum(x**2, axis=1), 3, {"numpy": True}),
        (unpacking, 2, {"vectorized": False}),
        (torch.nn.Linear(3, 1), 3, {"dtype": torch.float32}),
    ],
)
def test_the_error_names_the_arguments_that_make_f_work(f, dim, advice):
    options = {"dim": dim, "particles": 30, "max_evals": 60, "seed": 0}
    with pytest.raises(ValueError, match=", ".join(f"{k}={v}" for k, v in advice.items()) + "$"):
        minimize(f, (-2, 2), **options)
    result = minimize(f, (-2, 2), **options, **advice)
    point = result.best_x if "vectorized" in advice else result.best_x[None]
    assert f(point.numpy() if "numpy" in advice else point).item() == pytest.approx(
        result.best_loss
    )


def test_a_squeezed_loss_and_very_uneven_ranges():
    f, bounds = lambda x: sphere(x - 1)[:, None].squeeze(), ([-5] * 10, [5] * 9 + [1e6])
    for max_evals in (2001, 9000):
        result = minimize(f, bounds, x0=[4] * 10, particles=10, max_evals=max_evals, seed=0)
        assert result.best_loss < 0.1


def test_a_fault_of_f_itself_is_passed_on():
    with pytest.raises(IndexError):
        minimize(lambda x: x[..., 7], (0, 1), dim=2)


def test_arrays_in_search_and_in_workers():
    assert isinstance(Search((0, 1), 2, numpy=True).ask(), np.ndarray)
    result = minimize(np.sum, (1, 2), dim=2, numpy=True, workers=map, max_evals=600, seed=0)
    assert result.best_loss == pytest.approx(2, abs=1e-4)


def test_an_infinite_error_is_no_tie():
    test = stats.t_test([1, 2, 3, 4, 5, 6], [11, 12, 13, 14, 15, math.inf])
    assert test.p < 0.001 and test.favours_first


def test_seeds_that_differ_in_their_high_bits_differ():
    first, second = (Search((0, 1), 3, seed=seed).ask() for seed in (5, 5 + 2**32))
    expected = torch.rand(
        first.shape, generator=torch.Generator().manual_seed(5), dtype=first.dtype
    )
    assert first.equal(expected) and not second.equal(expected)


def test_bounds_of_one_dimension_need_no_dim():
    result = minimize(lambda x: sphere(x - 3), optimize.Bounds([0], [2]), max_evals=300, seed=0)
    assert result.best_x.tolist() == pytest.approx([2], abs=1e-3)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "holds", [lambda x: x <= 0.5 * x.sum(), lambda x: x - 0.5 * x.sum(), lambda x: x <= 2 * x.min()]
)
def test_a_constraint_on_one_point_is_never_read_as_a_batch(holds, vectorized):
    options = {"dim": 3, "numpy": True, "vectorized": vectorized, "max_evals": 300, "seed": 0}
    try:
        found = minimize(lambda x: x[..., 1] - x[..., 0], (1, 5), constraints=holds, **options)
    except ValueError as error:
        assert vectorized and "NonlinearConstraint" in str(error)
    else:
        value = holds(found.best_x.numpy())
        assert found.feasible and (value if value.dtype == bool else value <= 0).all()


def test_an_equality_holds_where_the_points_are_huge():
    same = {"type": "eq", "fun": lambda x: 3 * x[0] - 7 * x[1] + 0.1 * x[2]}
    options = {"dim": 3, "constraints": same, "max_evals": 900, "seed": 0}
    result = minimize(lambda x: sphere(x / 1e9 - 1), (-5e9, 5e9), **options)
    assert result.feasible and result.best_loss == pytest.approx(3.9**2 / 58.01, rel=1e-3)
