"""The ways in which GPUs differ from a CPU, each emulated on one."""

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from psotrain import SwarmOptimizer, fit, minimize
from psotrain.nn.kernels import matmul
from psotrain.support.nested import map_tensors, tensors_in
from psotrain.swarm.random import Random
from tests.helpers import CPU, mlp, sphere
from tests.models import MODELS, Skipping

MSE = nn.MSELoss()
PRODUCTS = {
    "mm",
    "bmm",
    "addmm",
    "baddbmm",
    "baddbmm_",
    "matmul",
    "linear",
    "convolution",
    "conv2d",
}


class Emulating(TorchDispatchMode):
    def __init__(self, run):
        super().__init__()
        self.run = run

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return self.run(op.overloadpacket.__name__, lambda *a: op(*a, **(kwargs or {})), args)


def no_float64(name, op, args):
    result = op(*args)
    if name != "lift_fresh" and any(x.dtype == torch.float64 for x in tensors_in(result)):
        raise TypeError("this device has no float64")
    return result


def old_mps(name, op, args):
    if name in ("cholesky_solve", "linalg_qr", "special_ndtri"):
        raise NotImplementedError(f"{name} is not implemented for this device")
    if name == "random_" and args[1] == -(2**63):
        raise RuntimeError("random_ cannot handle the full range")
    return no_float64(name, op, args)


def tf32(name, op, args):
    """The factors of a product keep ten bits of their mantissas."""

    def cut(x):
        is_cut = x.dtype == torch.float32
        return ((x.view(torch.int32) + 0x1000) & -0x2000).view(x.dtype) if is_cut else x

    kept = int(name.startswith(("addmm", "baddbmm")))
    return op(*args[:kept], *map_tensors(cut, args[kept:])) if name in PRODUCTS else op(*args)


NOISE = torch.Generator().manual_seed(0)


def atomics(name, op, args):
    """Sums differ in their last digits from one call to the next."""
    result = op(*args)
    if name in {*PRODUCTS, "sum", "mean", "mse_loss"} and result.is_floating_point():
        steps = torch.randint(-1, 2, result.shape, generator=NOISE).to(result.dtype)
        result.mul_(1 + steps * torch.finfo(result.dtype).eps)
    return result


@pytest.fixture(autouse=True)
def _no_onednn(monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)


def regression(rows=64):
    x = torch.randn(rows, 3)
    return x, x.tanh()


def test_onednn_is_left_alone_once_it_is_switched_off(monkeypatch):
    monkeypatch.setattr(matmul, "_onednn", None)
    monkeypatch.setattr(matmul, "_HAS_AVX512", True)
    x = torch.randn(100, 100)
    assert matmul.shared_linear(x, x).equal(nn.functional.linear(x, x))


@pytest.mark.parametrize(
    "options", [{}, {"subspace": 2, "readout": "search"}, {"guide": True, "max_evals": 2000}]
)
def test_it_trains_without_the_operators_that_mps_lacks(options):
    (x, y), model = regression(), mlp(3, 130 if "guide" in options else 6, 3)
    with Emulating(old_mps):
        trained = fit(model, (x, y), MSE, **{"max_evals": 900, "seed": 0} | options)
    assert trained.best_loss < 0.3 * y.var()


@pytest.mark.parametrize("name", ["pso-rank", "cso", "auto"])
def test_and_minimises(name):
    with Emulating(old_mps):
        found = minimize(sphere, (-1, 2), dim=3, algorithm=name, max_evals=2000, seed=0)
        draws = Random(0, CPU, torch.float32).coefficients(4000)
    assert found.best_x.dtype == torch.float32 and found.best_loss < 1e-3
    assert draws.mean() == pytest.approx(0.5, abs=0.02) and draws.min() < 0.01 < 0.99 < draws.max()


def test_without_float64_the_swarm_still_sees_a_small_error():
    x = torch.linspace(-2, 2, 600)[:, None]
    with Emulating(no_float64):
        result = fit(mlp(1, 6, 1), (x, 100 * x.sin()), MSE, guide=False, max_evals=900, seed=0)
    assert result.readout == "solve"
    assert result.history[-1] == pytest.approx(result.best_loss, rel=0.05)


@pytest.mark.parametrize("coarse", [lambda: Emulating(tf32), lambda: torch.autocast("cpu")])
def test_coarse_products_do_not_cost_a_swarm_its_precision(coarse):
    options = {"dim": 5, "max_evals": 9000, "seed": 0, "dtype": torch.float32}
    with coarse():
        result = minimize(lambda x: sphere(x - 300), (0, 1000), algorithm="pso-rank", **options)
    assert result.best_loss < 1e-6


def test_autocast_still_reaches_the_objective():
    seen = set()
    with torch.autocast("cpu"):
        f = lambda x: seen.add((x @ x.T).dtype) or sphere(x)  # noqa: E731
        minimize(f, (0, 1), dim=2, max_evals=90, dtype=torch.float32)
    assert seen == {torch.bfloat16}


@pytest.mark.parametrize("device", [tf32, atomics])
def test_fast_paths_survive_other_rounding(device):
    (x, y), (cnn, images, _) = regression(40), MODELS["convolution"]()
    with Emulating(device):
        solved = fit(
            type("Mine", (nn.Sequential,), {})(*mlp(3, 6, 3)),
            (x, y),
            MSE,
            guide=False,
            max_evals=60,
        )
        pooled = fit(cnn, (images[0], y), lambda o, t: (o - t).abs().mean(), max_evals=60)
        guided = fit(Skipping(*mlp(3, 6, 3)), (x, y), nn.HuberLoss(), guide=True, max_evals=200)
    assert (solved.readout, guided.method) == ("solve", "pso-rank+guide")
    assert {solved.evaluator, pooled.evaluator, guided.evaluator} == {"tuned"}


def test_the_optimiser_does_not_take_last_digits_for_a_new_batch():
    (x, y), model, calls = regression(), mlp(3, 4, 3), []
    optimizer = SwarmOptimizer(model.parameters(), particles=10, seed=0)
    with Emulating(atomics):
        for _ in range(6):
            optimizer.step(lambda: calls.append(1) or MSE(model(x), y))
    assert len(calls) == 6 * 10 + 5
