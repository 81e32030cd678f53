"""Workers that die or hang, and a `Search` that is stored on the way."""

import copy
import multiprocessing
import os
import pickle
import signal
import subprocess
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint
from torch import nn

from psotrain import Search, fit, fit_policy, minimize
from psotrain.algorithms import PSO
from psotrain.running.pool import Pool
from tests.helpers import sphere
from tests.nn.loops.environments import Reach

OPTIONS = {"dim": 2, "workers": 2, "seed": 0, "algorithm": "pso", "particles": 10}


@pytest.fixture(autouse=True)
def _no_process_is_left():
    yield
    assert not multiprocessing.active_children()


def in_a_corner(fault):
    return lambda x: fault() if x.min() > 0.3 else float(sphere(x + 0.5))


@pytest.mark.parametrize(
    ("fault", "timeout", "words"),
    [
        (lambda: os._exit(1), None, "killed its worker"),
        (lambda: os.kill(os.getpid(), signal.SIGTERM), None, "killed its worker"),
        (lambda: time.sleep(99), 1, "longer than timeout"),
    ],
)
def test_a_lost_point_counts_as_worst(fault, timeout, words):
    options = OPTIONS | {"max_evals": 60, "x0": [0.5, 0.75]}
    with pytest.warns(RuntimeWarning, match=rf"{words} at \[0.5 , 0.75\]") as caught:
        found = minimize(in_a_corner(fault), (-1, 1), timeout=timeout, **options)
    expected = minimize(in_a_corner(lambda: np.nan), (-1, 1), **options | {"workers": 1})
    assert len(caught) == 1 and found.history == expected.history


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("max_evals", [5, 10**6])
def test_an_error_says_so_if_all_points_die(max_evals):
    with pytest.raises(RuntimeError, match=r"all \d+ calls.*killed its worker"):
        minimize(lambda x: os._exit(1), (-1, 1), max_evals=max_evals, **OPTIONS)


def test_no_program_is_run_when_a_worker_dies(monkeypatch):
    """A worker that forked meanwhile would hold the program's pipe open, and the run would hang."""
    programs, popen = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda x, **k: programs.append(x) or popen(x, **k))
    with pytest.warns(RuntimeWarning, match="killed its worker"):
        minimize(in_a_corner(lambda: os._exit(1)), (-1, 1), x0=[1, 1], max_evals=10, **OPTIONS)
    assert programs == []


@pytest.mark.slow
def test_a_worker_keeps_what_its_function_has_loaded():
    def calls_so_far(_):
        loaded.append(b"" if loaded else b"x" * 350_000_000)
        time.sleep(0.6)
        return len(loaded)

    loaded = []
    with closing(Pool(calls_so_far, 1, None, lambda: False)) as pool:
        assert pool.map([None] * 4) == [1, 2, 3, 4]


def test_max_seconds_ends_a_run_whose_worker_hangs():
    hanging = in_a_corner(lambda: time.sleep(10**4))
    with pytest.warns(RuntimeWarning, match="still running"):
        result = minimize(hanging, (-1, 1), x0=[[0.5, 0.5], [0, 0]], max_seconds=1, **OPTIONS)
    assert result.stop_reason == "max_seconds" and result.best_loss <= 0.5


def test_ctrl_c_ends_workers_that_hang():
    def interrupt_and_hang(x):
        if x.equal(torch.zeros_like(x)):
            os.kill(parent, signal.SIGINT)
        time.sleep(10**4)

    parent = os.getpid()
    with pytest.raises(KeyboardInterrupt):
        minimize(interrupt_and_hang, (-1, 1), x0=[0, 0], **OPTIONS)


def test_a_timeout_is_not_taken_for_a_batched_function():
    with pytest.raises(ValueError, match="workers=1"):
        minimize(sphere, (-1, 1), dim=2, timeout=1)


def dies_once(path):
    if multiprocessing.parent_process() is not None and os.getpid() != int(path.read_text() or 0):
        try:
            path.with_suffix(".died").touch(exist_ok=False)
        except FileExistsError:
            return
        os._exit(1)


@pytest.mark.slow
@pytest.mark.parametrize("reduce", [np.mean, lambda rows: rows])
def test_fit_outlives_a_worker(reduce, tmp_path):
    def loss(output, y):
        dies_once(tmp_path / "parent")
        return reduce(np.square(output.numpy() - y.numpy()).sum(axis=1))

    (tmp_path / "parent").write_text(str(os.getpid()))
    x, model = torch.randn(40, 2), nn.Linear(2, 1)
    with pytest.warns(RuntimeWarning, match="loss_fn killed its worker"):
        result = fit(model, (x, x[:, :1]), loss, workers=2, max_evals=600, seed=0)
    assert result.best_loss < 0.05


class Deadly(Reach):
    def reset(self, *, seed=None, options=None):
        if multiprocessing.parent_process() and seed % 20 == 0 and seed < 2**30:
            os._exit(1)
        return super().reset(seed=seed)


@pytest.mark.slow
def test_so_does_fit_policy():
    with pytest.warns(RuntimeWarning, match="an episode killed its worker"):
        result = fit_policy(nn.Linear(2, 1), Deadly, workers=2, max_steps=4000, seed=0)
    assert result.mean_return > -0.3


@dataclass(frozen=True, kw_only=True)
class Own(PSO):
    name = "own"


def finished(search):
    while not search.done:
        search.tell(sphere(torch.as_tensor(search.ask()) - 1))
    return search.result


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": lambda x: x.sum(axis=-1) - 1, "numpy": True, "x0": [0, 0]},
        {"noisy": True, "runs": 2, "start": ([0, 0], [1, 2]), "dtype": torch.float32},
        {"integrality": [True, False], "algorithm": Own(max_speed=0.1), "seed": None},
    ],
)
def test_a_search_is_copied_with_all_its_settings_at_every_moment(options):
    search = Search([(-5, None), (-5, 5)], **{"max_evals": 150, "seed": 0} | options)
    copies = []
    while not search.done:
        copies.append(copy.deepcopy(search))
        search.tell(sphere(torch.as_tensor(search.ask()) - 1))
    for twin in [*copies, pickle.loads(pickle.dumps(search))]:
        result = finished(twin)
        assert result.history == search.result.history and result.stop_reason == "max_evals"
        assert result.best_x.equal(search.result.best_x)


def waiting_search():
    """This made the stored sample."""
    search = Search((-5, 5), 2, max_evals=600, seed=0, constraints=LinearConstraint([1, 1], ub=1))
    for _ in range(5):
        search.tell(sphere(search.ask() - 1))
    return search, search.ask()


@pytest.mark.skipif(np.__version__ < "2", reason="its constraint was pickled by NumPy 2")
def test_a_stored_search_goes_on():
    search, points = pickle.loads((Path(__file__).parents[1] / "samples/search-1.pkl").read_bytes())
    before = list(search.result.history)
    search.tell(sphere(points - 1))
    result = finished(search)
    assert len(before) == 5 and result.history[:5] == before and result.evals == 600
    assert result.best_x.tolist() == pytest.approx([0.5, 0.5], abs=1e-3)


def test_a_search_that_cannot_be_repeated_says_so():
    state, twin = waiting_search()[0].__getstate__(), Search.__new__(Search)
    with pytest.raises(ValueError, match="newer psotrain"):
        twin.__setstate__(state | {"format": 2})
    with pytest.warns(RuntimeWarning, match="starts again"):
        twin.__setstate__(state | {"points": state["points"] + 1})
    with pytest.raises(RuntimeError, match="ask"):
        twin.tell(sphere(state["points"]))
    assert finished(twin).best_loss == pytest.approx(0.5, abs=1e-4)
