import copy
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from torch import nn

import psotrain
from psotrain import fit, minimize
from psotrain.algorithms import PSORank
from tests.helpers import Spy, at, mlp, sphere, weights_of

SAMPLES = Path(__file__).parents[1] / "samples"
OPTIONS = {"dim": 4, "max_evals": 2000, "seed": 0}
X = torch.linspace(-2, 2, 64)[:, None]
DATA, MAE = (X, X.sin()), nn.L1Loss()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


@pytest.mark.parametrize("name", psotrain.list_algorithms())
def test_stopping_and_resuming_gives_the_same_bits(name, path):
    options = OPTIONS | {"algorithm": name, "particles": 8, "runs": 2, "max_evals": 800}
    whole, f = minimize(sphere, (-5, 9), **options), Spy()
    assert minimize(f, (-5, 9), checkpoint=path, callback=at(10), **options).generations == 10
    resumed = minimize(f, (-5, 9), checkpoint=path, **options | {"seed": None})
    assert resumed.best_x.equal(whole.best_x) and resumed.history == whole.history
    assert minimize(f, (-5, 9), checkpoint=path, **options).best_x.equal(whole.best_x)
    assert len(f.points) == 2 * 800


@pytest.mark.slow
@pytest.mark.parametrize("name", psotrain.list_algorithms())
def test_a_failure_in_mid_generation_is_passed_on_and_resumes(name, path):
    options = OPTIONS | {"algorithm": name, "particles": 8, "max_evals": 800}
    failing = Spy(lambda x: sphere(x) if len(failing.calls) < 9 else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        minimize(failing, (-5, 9), checkpoint=path, **options)
    resumed = minimize(sphere, (-5, 9), checkpoint=path, **options)
    assert resumed.history == minimize(sphere, (-5, 9), **options).history


def test_a_larger_budget_goes_on(path):
    first = minimize(sphere, (-5, 9), checkpoint=path, **OPTIONS)
    more = minimize(sphere, (-5, 9), checkpoint=path, **OPTIONS | {"max_evals": 3000})
    assert more.evals == 3000 and more.best_loss < first.best_loss


def fail():
    raise OSError("the simulator has gone")


@pytest.mark.parametrize("batch_size", [None, 16])
@pytest.mark.parametrize(
    ("stop", "error"),
    [
        (lambda: os.kill(os.getpid(), signal.SIGINT), KeyboardInterrupt),
        (lambda: os.kill(os.getpid(), signal.SIGTERM), SystemExit),
        (fail, OSError),
    ],
)
def test_any_stop_leaves_the_best_weights_and_a_good_checkpoint(stop, error, batch_size, path):
    model, generation = mlp(1, 4, 1), [0]
    twin, before = copy.deepcopy(model), MAE(model(X), X.sin()).item()

    def loss_fn(output, target):
        if generation[0] == 32:
            generation[0] += error is not OSError  # A broken loss stays broken.
            stop()
        return MAE(output, target).item()

    def note(status):
        generation[0] = status.generation

    options = {"guide": False, "max_evals": 1300, "seed": 0, "batch_size": batch_size}
    with pytest.raises(error):
        fit(model, DATA, loss_fn, checkpoint=path, callback=note, **options)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    assert MAE(model(X), X.sin()) < before / 2
    generation[0] = 0
    fit(model, DATA, loss_fn, checkpoint=path, **options)
    fit(twin, DATA, loss_fn, **options)
    assert weights_of(model).equal(weights_of(twin))


def long_run(checkpoint):
    torch.manual_seed(0)
    model, x = nn.Sequential(nn.Linear(3, 8), nn.Dropout(0.1), nn.Linear(8, 3)), torch.randn(100, 3)
    options = {"algorithm": "pso-rank", "batch_size": 16, "max_evals": 9000, "seed": 0}
    return fit(model, (x, x), nn.MSELoss(), checkpoint=checkpoint, **options).best_x


PROGRAM = """
import sys
from psotrain.running import checkpoint
from tests.running.test_checkpoints import long_run
checkpoint._SECONDS_BETWEEN_SAVES, checkpoint._MAX_TIME_SPENT_SAVING = 0, 0.5
long_run(sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bits(path):
    with subprocess.Popen([sys.executable, "-c", PROGRAM, path], cwd=SAMPLES.parents[1]) as victim:
        while not path.exists() and victim.poll() is None:
            time.sleep(0.005)
        time.sleep(random.Random(0).uniform(0, 0.1))
        victim.kill()
    assert victim.returncode == -signal.SIGKILL
    assert long_run(path).equal(long_run(None))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"algorithm": "pso"}, "algorithm"),
        ({"algorithm": PSORank(alpha=0.5)}, "setting alpha"),
        ({"seed": 1}, "seed"),
        ({"particles": 9}, "particles"),
        ({"model": mlp(1, 5, 1)}, "model"),
        ({"validation": DATA}, "validation"),
        ({"model": mlp(1, 4, 1, activation=nn.ReLU)}, "model"),
        ({"data": (X, X.sin().index_fill(0, torch.tensor(9), 0))}, "data"),
        ({"batch_size": 8}, "batch size"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_untouched(change, message, path):
    options = {"data": DATA, "loss_fn": MAE, "max_evals": 90, "seed": 0, "checkpoint": path}
    fit(mlp(1, 4, 1), algorithm="pso-rank", **options)
    options |= {"model": mlp(1, 4, 1)} | change
    stored, before = path.read_bytes(), weights_of(options["model"])
    with pytest.raises(ValueError, match=f"another run: it differs in its {message}"):
        fit(**options)
    with pytest.raises(ValueError, match="function"):
        minimize(sphere, (0, 1), dim=2, checkpoint=path)
    assert path.read_bytes() == stored and weights_of(options["model"]).equal(before)


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("pickled code ran",)


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "foreign", "pickled", "newer"])
def test_a_damaged_checkpoint_is_refused_and_left_untouched(damage, path):
    result = minimize(sphere, (-5, 9), checkpoint=path, **OPTIONS)
    raw = bytearray(path.read_bytes())
    raw[raw.index(result.best_x.numpy().tobytes())] ^= 1
    path.write_bytes({"cut": raw[:-99], "empty": b""}.get(damage, raw))
    if content := {"foreign": {"a": 1}, "pickled": Bomb(), "newer": {"format": 99}}.get(damage):
        torch.save(content, path)
    stored = path.read_bytes()
    with pytest.raises(ValueError, match="newer psotrain" if damage == "newer" else "damaged"):
        minimize(sphere, (-5, 9), checkpoint=path, **OPTIONS)
    assert path.read_bytes() == stored


def test_checkpoints_of_format_1_resume(path):
    """Each sample was stopped at generation 7 of these calls."""
    shutil.copy(SAMPLES / "minimize-1.pt", path)
    f = Spy()
    result = minimize(f, (-5, 9), checkpoint=path, **OPTIONS)
    assert len(f.points) == 2000 - 7 * 30 and result.best_loss < 1e-3

    shutil.copy(SAMPLES / "fit-1.pt", path)
    x, seen = torch.arange(256.0).view(64, 4) % 7 / 8, []
    options = {"batch_size": 16, "subspace": 2, "validation": (x, x), "max_evals": 800}
    result = fit(mlp(4, 3, 4), (x, x), MAE, checkpoint=path, callback=seen.append, **options)
    assert seen[0].generation == 8 and result.best_loss < result.history[0]
