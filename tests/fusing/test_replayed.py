"""Steps in CUDA graphs: emulated on the CPU, and real where there is a GPU."""

import logging
import random
from functools import partial

import numpy as np
import pytest
import torch
from psotrain.fusing.watched import Watched
from torch import nn

from psotrain import fit, functions, minimize
from psotrain.fusing import replayed
from psotrain.fusing.fused import Fused
from psotrain.swarm import fusion
from tests.fusing.graphs import emulate
from tests.helpers import at, mlp, needs_cuda, sphere

RULES = ["pso-rank", "pso", "constriction", "es"]
X = torch.randn(120, 6, generator=torch.Generator().manual_seed(0))


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_cuda)])
def device(request):
    return request.param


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


def test_graphs_are_off_unless_asked_for(monkeypatch):
    monkeypatch.delenv("PSOTRAIN_CUDA_GRAPHS", raising=False)
    assert not replayed.has_graphs(torch.device("cuda"))
    monkeypatch.setenv("PSOTRAIN_CUDA_GRAPHS", "1")
    assert replayed.has_graphs(torch.device("cuda")) > replayed.has_graphs(torch.device("cpu"))


@pytest.mark.parametrize("algorithm", RULES)
def test_one_graph_makes_minimize_s_generations_with_their_scores(algorithm, device, in_graphs):
    call = minimising(functions.get("rastrigin", 4), algorithm, device)
    found, replays = in_graphs(call)
    assert_alike(found, call())
    assert replays in ([36], [37])  # Of 40: all but the start, and two or three captures.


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
    monkeypatch.setattr("psotrain.swarm.budget.Budget.spent", np.full(2, np.nan))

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
    monkeypatch.setattr("psotrain.swarm.budget.Budget.clock", property(lambda _: len(ticks)))
    found, replays = in_graphs(call)
    assert_alike(found, call())
    assert replays == [17]


def test_the_guide_s_update_is_replayed(device, in_graphs):
    call = training(device, guide=True, max_evals=600)
    found, replays = in_graphs(call)
    assert_alike(found, call())
    assert max(replays) > 100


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


CALLS = 0


def count_globally():
    global CALLS
    CALLS += 1


class Counter:
    calls = 0

    def __init__(self):
        self.own, self.log, self.draws = 0, np.zeros(3), np.random.default_rng(0)

    def in_itself(self):
        self.own += 1

    def in_its_class(self):
        Counter.calls += 1


@pytest.mark.parametrize(
    ("effect", "matters"),
    [
        (lambda c: c.in_itself(), True),
        (lambda c: c.in_its_class(), True),
        (lambda c: count_globally(), True),
        (lambda c: np.add(c.log, 1, out=c.log), True),
        (lambda c: c.draws.normal(), True),
        (lambda c: np.random.normal() + 1, True),
        (lambda c: random.random(), True),
        (lambda c: nn.functional.relu(X + c.own + c.log.sum()), False),
        (lambda c: MODEL(X), False),
    ],
)
def test_python_that_matters_is_noticed(effect, matters):
    watched = Watched(f := partial(effect, Counter()), f)
    watched()
    assert watched.is_live == matters


MODEL = mlp(6, 3, 1)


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
    fused, total = Fused("It", False, None), torch.zeros(())
    for turn in range(8):
        x = torch.full((2,), float(turn))
        assert fused(lambda: x + total.add_(1), [x]).tolist() == [2 * turn + 1] * 2  # noqa: B023
    assert "runs with no CUDA graph" in fused.note and words in fused.note


def test_the_compiled_step_is_what_a_graph_holds(device, in_graphs, monkeypatch):
    def compiled(function, **_):  # The real compiler does not run within the emulation.
        return lambda *tensors: calls.append(1) or function(*tensors)

    calls = []
    if device == "cpu":
        monkeypatch.setattr(torch, "compile", compiled)
    call = minimising(sphere, "pso", device)
    found, replays = in_graphs(partial(call, compile=True))
    assert_alike(found, call())
    assert replays == [37]
    assert len(calls) == (2 + 3) * (device == "cpu")  # To warm up, to capture, and three checks.
