"""What is particular to each algorithm that the papers compare against."""

from itertools import combinations

import numpy as np
import pytest
import torch

from psotrain import algorithms, minimize
from psotrain.algorithms.olpso import orthogonal_array
from psotrain.swarm.rules.parts import ring_leaders
from tests.helpers import Spy, Stepper, sphere


def started(rule, particles=8, dim=6, f=sphere):
    run = Stepper(rule, f, (-100, 100), dim, particles, 10**6)
    run.step()
    return run


def test_leaders_on_a_ring_of_five():
    assert ring_leaders(torch.tensor([[3.0, 1, 4, 5, 2]])).tolist() == [[1, 1, 1, 4, 4]]


def test_two_steps_of_fips_on_a_ring_of_five():
    run = started(algorithms.FIPS(), particles=5, dim=1)
    x = torch.tensor([[[1.0], [2], [4], [8], [-3]]], dtype=torch.float64)
    run.swarm.settle(x, sphere(x))
    run.swarm.v = 0 * x
    run.swarm.random.coefficients = lambda *shape: torch.full(shape, 0.5, dtype=torch.float64)
    chi, c = 0.729844, 0.748090  # c = chi * 2.05 * 0.5
    run.step()
    gaps = np.array([-3 + 2 - 2, 1 + 4 - 4, 2 + 8 - 8, 4 - 3 - 16, 8 + 1 + 6])  # left + right - 2 x
    np.testing.assert_allclose(run.state("v")[0][:, 0], c * gaps, rtol=1e-5)
    # Only particle 3 has improved, from 8 to 8 - 15 c. Particle 2, now at 4 + 2 c, is beside it.
    run.step()
    expected = chi * 2 * c + c * (2 + (8 - 15 * c) - 2 * (4 + 2 * c))
    assert run.state("v")[0][2, 0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("rule", "cost"),
    [
        (algorithms.CSO(), 4),
        (algorithms.IPSO(), 4),
        (algorithms.SLPSO(), 7),
        (algorithms.CenterPSO(), 9),
        (algorithms.FLPSOQIW(), 9),
        (algorithms.CCPSO2(), 16),
        (algorithms.CPSOSK(blocks=4), 32),
        (algorithms.ScatterPSO(), 56),
        (algorithms.OLPSO(), 8 * (8 + 1) + 8),
    ],
)
def test_cost_of_a_generation_of_eight_particles(rule, cost):
    run = started(rule)
    run.step()
    assert run.evals == 8 + cost


def test_fpso_thins_to_exactly_the_ring():
    rule = algorithms.FPSO()
    run, counts = started(rule), []
    for _ in range(40):
        edges = rule.edges(run.swarm)[0][0]
        counts.append((int(edges.sum()) - 8) // 2)
        run.step()
    assert sorted(set(counts), reverse=True) == [28, 22, 17, 13, 10, 8]
    eye = torch.eye(8, dtype=torch.bool)
    assert edges.equal(eye | eye.roll(1, 0) | eye.roll(-1, 0))


@pytest.mark.parametrize("factors", [2, 3, 7, 10])
def test_every_pair_of_factors_is_balanced(factors):
    array = orthogonal_array(factors, started(algorithms.OLPSO()).swarm)
    for a, b in combinations(array.T, 2):
        assert (2 * a + b).long().bincount().tolist() == [len(array) // 4] * 4


def test_olpso_finds_the_best_mixture_of_a_separable_function():
    run = started(algorithms.OLPSO())
    (p,) = run.state("p")
    run.step()
    bits, partners = run.state("bits", "partners")
    assert (partners != np.arange(8)).all()
    assert (bits == (abs(p[partners]) < abs(p))).all()


def test_clpso_gives_everyone_another_teacher_and_the_last_particle_most():
    run = started(algorithms.CLPSO(), particles=10, dim=400)
    run.step()
    learning = (run.state("teachers")[0] != np.arange(10)[:, None]).mean(axis=1)
    assert learning[[0, 9]] == pytest.approx([0.05, 0.5], abs=0.06)
    run = started(algorithms.CLPSO(), particles=10, dim=1)
    run.step()
    assert (run.state("teachers")[0][:, 0] != np.arange(10)).all()


def test_cso_moves_only_the_losers():
    run = started(algorithms.CSO())
    x, f = run.state("x", "f")
    pairs = run.step()[0].reshape(2, 4).T
    moved = (run.state("x")[0] != x).any(axis=1)
    assert set(np.flatnonzero(moved)) == {max(pair, key=f.__getitem__) for pair in pairs}


def test_tpso_with_no_delay_moves_as_inertia_pso():
    run = started(algorithms.TPSO(max_delay=0, boundary="clamp", inertia=0.5))
    for _ in range(3):
        x, v, p, g = run.state("x", "v", "p", "g")
        _, (r1, r2) = run.step()
        expected = 0.5 * v + 2 * r1[0] * (p - x) + 2 * r2[0] * (g - x)
        np.testing.assert_allclose(run.state("v")[0], expected.clip(-100, 100))


def test_scatter_pso_takes_the_best_of_its_trials():
    run = started(algorithms.ScatterPSO(boundary="clamp"), particles=4)
    run.step()
    x, v, p, (g,) = run.state("x", "v", "p", "g")
    a = run.step()[0][:, 0] * 4.1 / 3
    for i in range(4):
        trials = []
        for k in range(3):
            weights = a[:, i, k] * [[0.5], [0.25], [0.25]]
            z = (weights * [p[i], g, p[(i + k + 1) % 4]]).sum(0) / weights.sum(0)
            speed = 0.7298438 * (v[i] + a[:, i, k].sum(0) * (z - x[i]))
            trials.append((x[i] + speed.clip(-100, 100)).clip(-100, 100))
        np.testing.assert_allclose(run.state("x")[0][i], min(trials, key=np.linalg.norm), atol=1e-4)


@pytest.mark.parametrize("rule", [algorithms.CPSOSK(blocks=3), algorithms.CCPSO2(group_sizes=(2,))])
def test_cooperative_swarms_vary_one_group_at_a_time(rule):
    f = Spy()
    minimize(f, (-5, 5), dim=6, algorithm=rule, particles=8, max_evals=104, seed=0)
    groups = [(points != points[0]).any(dim=0) for points in f.calls[1:4]]
    assert [int(group.sum()) for group in groups] == [2, 2, 2]
    assert torch.stack(groups).any(dim=0).all()
