"""The guide's recorded step, and `compile=True`.

Compiling takes seconds, so most of these give the compiler a backend that runs its graph as it is.
"""

import shutil
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch._inductor import config

from psotrain import fit, list_algorithms, minimize
from psotrain.fusing import step
from tests.helpers import at, mlp, unrecorded
from tests.nn.loops.test_evolve import STARTS, evolve, fresh, steer

X = torch.randn(300, 6, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] * X[:, 1] > 0).long()
CE, MSE = nn.CrossEntropyLoss(), nn.MSELoss()


class Steps(nn.Module):
    temperature = 1.0

    def forward(self, x):
        return x.sign() * self.temperature


class Custom(nn.Sequential):
    pass


def sphere(x):
    return (x - 1).square().sum(dim=1)


def simulated(output, y):
    return np.abs(output.numpy()[:, 0] - y.numpy())


@pytest.fixture
def graphs(monkeypatch):
    def backend(graph, inputs):
        found.append(graph)
        return graph

    found = []
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    yield found
    torch.compiler.reset()


def trained(make, data=(X, Y), loss_fn=CE, **options):
    torch.manual_seed(0)
    model = make()
    if hook := options.pop("hook", None):
        options["callback"] = partial(hook, model)
    return fit(model, data, loss_fn, **{"max_evals": 500, "seed": 0} | options)


def cooling(model, status):
    model[1].temperature = 1 / (1 + status.generation // 4)


def conv():
    layers = nn.Conv1d(1, 2, 2), nn.BatchNorm1d(2), nn.ReLU(), nn.Flatten(), nn.Linear(10, 2)
    return nn.Sequential(nn.Unflatten(1, (1, 6)), *layers)


GUIDED = {
    "signs": {"make": partial(mlp, 6, 40, 2, activation=Steps)},
    "a convolution and a norm": {"make": conv},
    "wide outputs": {"make": partial(mlp, 6, 8, 36), "data": (X, X.repeat(1, 6)), "loss_fn": MSE},
    "a simulator": {"make": partial(mlp, 6, 40, 1), "loss_fn": simulated},
    "a callback": {"make": partial(mlp, 6, 40, 2, activation=Steps), "hook": cooling},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GUIDED)
def test_a_recorded_guide_gives_the_same_bits(name, monkeypatch):
    captures, captured = [], step.captured
    monkeypatch.setattr(step, "captured", lambda *x: captures.append(1) or captured(*x))
    result = trained(**GUIDED[name], guide=True)
    assert "recorded" not in str(result.plan) and 2 <= len(captures) <= result.generations + 2
    with unrecorded():
        plain = trained(**GUIDED[name], guide=True)
    assert plain.best_x.equal(result.best_x) and plain.history.evals == result.history.evals


def test_the_plan_names_a_model_that_cannot_be_recorded():
    result = trained(lambda: mlp(6, 40, 2).insert(2, nn.Dropout(0.1)))
    assert "cannot be recorded, and is slower, since it draws random" in result.plan.notes[-1]


STAY_EAGER = {
    **dict.fromkeys(["apso", "mpso-cis", "mslpso", "pso-ils"], "a varying number of points"),
    **dict.fromkeys(["ccpso2", "fpso", "ipso"], "other things as the run goes on"),
    **dict.fromkeys(["cma-es", "pso-rank+cma"], "reads values into Python"),
    "olpso": "depends on the values",
}


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", list_algorithms())
def test_every_algorithm_compiles_once_or_says_why_not(algorithm, graphs):
    run = partial(minimize, sphere, (-5, 5), dim=3, runs=2, algorithm=algorithm, seed=0)
    run = partial(run, max_evals=200 * (1 + 4 * (algorithm == "scatter-pso")), particles=10)
    with warnings.catch_warnings(record=True, action="always") as said:
        result = run(compile=True)
    expected = run()
    assert result.evals == expected.evals and len(graphs) == 1
    assert result.history.run_losses.allclose(expected.history.run_losses)
    is_eager = algorithm in STAY_EAGER  # Then the one graph is the function's alone.
    assert [STAY_EAGER.get(algorithm, "") in str(x.message) for x in said] == [True] * is_eager
    assert any("clamp" in str(node.target) for node in graphs[0].graph.nodes) != is_eager


SWARMS = {
    "all rows": {},
    "minibatches": {"batch_size": 50},
    "a solved readout": {"readout": "solve"},
    "a subspace": {"subspace": 2, "batch_size": 100},
    "a class": {"make": lambda: Custom(*mlp(6, 12, 6)), "batch_size": 50},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SWARMS)
def test_a_compiled_swarm_trains_as_the_eager_one(name, graphs):
    options = {"make": partial(mlp, 6, 12, 6), "readout": "search"} | SWARMS[name]
    run = partial(trained, data=(X, X.sin()), loss_fn=MSE, algorithm="pso-rank", max_evals=800)
    result, expected = run(**options, compile=True), run(**options)
    assert len(graphs) == 1 and list(result.history) == pytest.approx(list(expected.history))


def test_a_simulator_is_called_between_the_compiled_parts(graphs):
    result = trained(**GUIDED["a simulator"], compile=True)
    assert graphs and result.best_x.allclose(trained(**GUIDED["a simulator"]).best_x)


def test_a_swarm_follows_a_model_that_a_callback_changes(graphs):
    run = partial(trained, **GUIDED["a callback"], algorithm="pso", max_evals=900)
    result = run(compile=True)
    assert "Only the swarm's own update is compiled" in str(result.plan)
    assert result.best_x.allclose(run().best_x)


def test_and_the_guide_goes_on_eagerly(graphs):
    run = partial(trained, **GUIDED["a callback"], max_evals=900)
    with pytest.warns(UserWarning, match="runs eagerly"):
        result = run(compile=True)
    assert len(graphs) <= 1 and "runs eagerly" in str(result.plan)
    assert result.best_x.allclose(run().best_x)


def test_a_function_that_changes_is_never_frozen(graphs):
    def counting(x):
        calls.append(len(x))
        return sphere(x) / len(calls)

    calls = []
    with pytest.warns(UserWarning, match="runs eagerly"):
        result = minimize(counting, (-5, 5), dim=3, algorithm="pso", max_evals=600, compile=True)
    assert sum(calls) == result.evals == 600


@pytest.mark.parametrize(
    ("f", "options"),
    [
        (lambda x: sphere(x) if x[0, 0] > -9 else x[:, 0], {}),
        (lambda x: x @ x, {"vectorized": False}),
        (sphere, {"constraints": lambda x: x[:, 0]}),
    ],
)
def test_what_cannot_be_compiled_is_named(f, options, graphs):
    run = partial(minimize, f, (-5, 5), dim=3, algorithm="pso", max_evals=400, seed=0, **options)
    with pytest.warns(UserWarning, match="compiled"):
        assert run(compile=True).best_x.allclose(run().best_x)


@pytest.mark.slow
def test_with_no_compiler_it_says_so():
    missing = config.patch({"cpp.cxx": (None, "no-such-compiler"), "fx_graph_cache": False})
    run = partial(minimize, sphere, (-5, 5), dim=2, algorithm="pso", max_evals=200, seed=0)
    with missing, pytest.warns(UserWarning, match="runs eagerly, since torch.compile failed"):
        assert run(compile=True).best_x.allclose(run().best_x)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["auto", "pso-rank"])
def test_a_checkpoint_goes_on_with_it_or_without(algorithm, graphs, tmp_path):
    run = partial(trained, **GUIDED["signs"], algorithm=algorithm, max_evals=900)
    for compiles, stop in ((True, at(6)), (False, at(9)), (True, None)):
        result = run(compile=compiles, callback=stop, checkpoint=tmp_path / "run")
    assert graphs and result.best_x.allclose(run().best_x)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="needs a compiler")
def test_the_real_compiler(monkeypatch):
    monkeypatch.setattr("psotrain.nn.kernels.matmul._HAS_AVX512", True)
    monkeypatch.setattr("psotrain.nn.kernels.matmul._MIN_MULTIPLICATIONS", 0)
    run = partial(trained, partial(mlp, 6, 4, 2), algorithm="pso", max_evals=240)
    assert list(run(compile=True).history) == pytest.approx(list(run().history), rel=1e-4)


def test_a_closed_loop_compiles(graphs):
    def run(**options):
        return evolve(fresh(), steer, STARTS, max_rollouts=3000, **options).history

    assert list(run(compile=True)) == pytest.approx(list(run()), rel=1e-3) and graphs


def test_compile_is_true_or_false():
    with pytest.raises(ValueError, match="compile must be True or False"):
        minimize(sphere, (-5, 5), dim=2, compile="max-autotune")
