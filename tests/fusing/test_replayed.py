"""Steps in CUDA graphs: emulated on the CPU, and real where there is a GPU."""

import logging
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from psotrain import fit, functions, minimize
from psotrain.fusing import replayed
from psotrain.fusing.step import CapturedStep
from psotrain.swarm import fusion
from tests.fusing.graphs import emulate
from tests.helpers import at, mlp, needs_cuda, sphere

RULES = ["pso-rank", "pso", "constriction", "es"]
X = torch.randn(120, 6, generator=torch.Generator().manual_seed(0))


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_cuda)])
def device(request):
    return request.param


@pytest.fixture(autouse=True)
def _no_graphs_otherwise(monkeypatch):
    monkeypatch.setenv("PSOTRAIN_CUDA_GRAPHS", "0")


@pytest.fixture
def in_graphs(device, monkeypatch):
    """Return a function that makes a call with graphs, and counts its replays of each."""

    def run(call):
        with monkeypatch.context() as patch:
            if device == "cpu":
                emulate(patch)
            patch.setenv("PSOTRAIN_CUDA_GRAPHS", "1")
            counts, replay = {}, replayed.Replayed._replayed

            def counted(self, tensors):
                counts[self] = counts.get(self, 0) + 1
                return replay(self, tensors)

            patch.setattr(replayed.Replayed, "_replayed", counted)
            result = call()
        assert not any(graph.failure for graph in counts)
        return result, list(counts.values())

    return run


def minimising(f, algorithm, device, **options):
    usual = {"dim": 4, "particles": 9, "max_evals": 360, "runs": 2, "seed": 0}
    return partial(minimize, f, (-5, 9), algorithm=algorithm, device=device, **usual | options)


def training(device, loss_fn=nn.functional.mse_loss, **options):
    def call(**more):
        torch.manual_seed(0)
        model, usual = mlp(6, 8, 2).double(), {"max_evals": 400, "seed": 0, "readout": "search"}
        return fit(model, (X, X[:, :2].sin()), loss_fn, device=device, **usual | options | more)

    return call


def assert_alike(found, expected):
    assert found.history.evals == expected.history.evals
    assert list(found.history) == pytest.approx(list(expected.history), rel=1e-7)


def test_graphs_are_on_for_cuda_unless_switched_off(monkeypatch):
    assert not replayed.has_graphs(torch.device("cuda"))
    monkeypatch.delenv("PSOTRAIN_CUDA_GRAPHS")
    assert replayed.has_graphs(torch.device("cuda")) > replayed.has_graphs(torch.device("cpu"))


@pytest.mark.parametrize("algorithm", RULES)
def test_graphs_make_minimize_s_generations_around_its_function(algorithm, device, in_graphs):
    call = minimising(functions.get("rastrigin", 4), algorithm, device)
    found, replays = in_graphs(call)
    assert_alike(found, call())
    assert replays in ([36, 36], [37, 37])  # Of 40: all but the start, and two or three captures.


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"batch_size": 40}, {"batch_size": 40, "subspace": 2}])
@pytest.mark.parametrize("algorithm", RULES)
def test_and_fit_s(algorithm, options, device, in_graphs):
    call = training(device, algorithm=algorithm, particles=9, **options)
    found, replays = in_graphs(call)
    assert_alike(found, call())
    assert len(replays) == 1 and replays[0] >= found.generations - 5 and not found.plan.notes


@pytest.mark.parametrize("algorithm", RULES)
def test_schedules_and_counters_need_nothing_of_the_host(algorithm, device, in_graphs, monkeypatch):
    """The counts are written once. The host's own share of the budget is then made useless."""
    call, writes, tensor = minimising(sphere, algorithm, device), [], torch.tensor
    expected = call()
    monkeypatch.setattr("psotrain.swarm.accounting.budget.Budget.spent", np.full(2, np.nan))

    def written(values, **options):
        writes.append(values)
        return tensor(values, **options)

    monkeypatch.setattr(fusion, "torch", type("", (), {"tensor": written, "cat": torch.cat}))
    assert_alike(in_graphs(call)[0], expected)
    assert writes == [[9, 9, 1]]


def test_a_run_that_time_limits_follows_the_clock(device, in_graphs, monkeypatch):
    def call():
        ticks.clear()
        limits = {"max_evals": None, "max_seconds": 20, "callback": ticks.append}
        return minimising(sphere, "pso-rank", device, **limits)()

    ticks = []
    monkeypatch.setattr(
        "psotrain.swarm.accounting.budget.Budget.clock", property(lambda _: len(ticks))
    )
    found, replays = in_graphs(call)
    assert_alike(found, call())
    assert replays in ([16, 16], [17, 17])


def test_the_guide_s_update_is_replayed(device, in_graphs):
    call = training(device, guide=True, max_evals=600)
    found, replays = in_graphs(call)
    assert_alike(found, call())
    assert max(replays) > 80


def test_a_loss_in_numpy_is_called_between_two_graphs(device, in_graphs):
    call = training(device, lambda o, y: np.abs(o.numpy() - y.numpy()).mean(), algorithm="pso")
    found, replays = in_graphs(call)
    assert_alike(found, call())
    assert len(replays) == 2


def test_it_resumes_exactly_and_keeps_what_it_has_shown(device, in_graphs, tmp_path):
    call, seen = minimising(sphere, "pso-rank", device), []
    whole, _ = in_graphs(partial(call, callback=seen.append))
    in_graphs(partial(call, checkpoint=tmp_path / "run", callback=at(15)))
    assert in_graphs(partial(call, checkpoint=tmp_path / "run"))[0].history == whole.history
    assert [status.best_loss for status in seen] == list(whole.history)


def test_a_function_that_counts_its_calls_gets_them_all(device, in_graphs):
    def f(x):
        calls.append(len(x))
        return sphere(x)

    calls = []
    found, replays = in_graphs(minimising(f, "pso", device))
    assert sum(calls) == 2 * found.evals == 720 and len(replays) == 2


def test_one_that_a_callback_changes_is_not_frozen(device, in_graphs):
    def call():
        goal = {"at": 0.0}
        move = lambda status: goal.update(at=status.generation // 12)  # noqa: E731
        return minimising(lambda x: sphere(x - goal["at"]), "pso", device, callback=move)()

    assert_alike(in_graphs(call)[0], call())


def test_nor_is_a_model_that_a_callback_changes(device, in_graphs):
    def call():
        torch.manual_seed(0)
        model = mlp(6, 8, 2, activation=nn.LeakyReLU).double()
        steepen = lambda status: setattr(model[1], "negative_slope", status.generation / 50)  # noqa: E731
        options = {"algorithm": "pso", "max_evals": 400, "seed": 0, "callback": steepen}
        return fit(model, (X, X[:, :2].sin()), nn.L1Loss(), device=device, **options)

    assert_alike(in_graphs(call)[0], call())


def test_a_traced_function_is_given_up_at_its_first_difference():
    step, level, x = CapturedStep("It", False, None, is_users=True), [0.0], torch.ones(2)
    found = []
    for turn in range(60):
        level[0] = float(turn >= 10)
        found.append(float(step(lambda: x + level[0], [x])[0]))
    assert found[:10] == [1] * 10 and found[20:] == [2] * 40 and "something else" in step.obstacle


def test_a_rule_that_cannot_be_recorded_is_named(device, in_graphs, caplog):
    call = minimising(sphere, "pso-rank+cma", device, max_evals=900)
    with caplog.at_level(logging.INFO, "psotrain"):
        assert_alike(in_graphs(call)[0], call())
    assert "A generation of pso-rank+cma cannot be recorded" in caplog.text


def refusing(function, buffers):
    raise RuntimeError("operation not permitted when stream is capturing")


def stale(function, buffers):
    return lambda: None, function(*buffers)


@pytest.mark.parametrize(("fault", "words"), [(refusing, "not permitted"), (stale, "other values")])
def test_a_graph_that_fails_is_dropped_with_a_note(fault, words, monkeypatch):
    emulate(monkeypatch)
    monkeypatch.setattr(replayed, "_captured", fault)
    capture, total = CapturedStep("It", False, None), torch.zeros(())
    for turn in range(8):
        x = torch.full((2,), float(turn))
        assert capture(lambda: x + total.add_(1), [x]).tolist() == [2 * turn + 1] * 2  # noqa: B023
    assert "runs with no CUDA graph" in capture.note and words in capture.note


def test_the_compiled_step_is_what_a_graph_holds(device, in_graphs, monkeypatch):
    def compiled(function, **_):  # The real compiler does not run within the emulation.
        return lambda *tensors: calls.append(1) or function(*tensors)

    calls = []
    if device == "cpu":
        monkeypatch.setattr(torch, "compile", compiled)
    call = minimising(sphere, "pso", device)
    found, replays = in_graphs(partial(call, compile=True))
    assert_alike(found, call())
    assert replays == [35]  # Two more generations call f, to check the recording.
    assert len(calls) == (2 + 3) * (device == "cpu")  # To warm up, to capture, and three checks.
