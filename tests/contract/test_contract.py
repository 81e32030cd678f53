"""What holds for every task and method. The tests marked `on_devices` run on each device too."""

import copy
import itertools
import math
import pickle
import random
import time
from functools import cache, partial

import numpy as np
import pytest
import torch

from tests.contract.ways import WAYS
from tests.helpers import at, weights_of

pytestmark = pytest.mark.filterwarnings("ignore:This run has learnt nothing")
HOOKED = pytest.mark.parametrize("way", [way for way in WAYS if WAYS[way][0].has_hook])


@pytest.fixture(params=WAYS)
def way(request):
    return request.param


def task_of(way, device="cpu", **changes):
    kind, options = WAYS[way]
    return kind(options, device, **changes)


@cache
def whole_run(way, device):
    """Return the trained model, the result, and how often the user's code was called."""
    calls = itertools.count()
    task = task_of(way, device, hook=lambda costs: (next(calls), costs)[1])
    return (model := task.model()), task.train(model), next(calls)


def assert_same_run(result, expected):
    assert result.history == expected.history and result.history.evals == expected.history.evals
    assert result.best_x.equal(expected.best_x) and result.best_loss == expected.best_loss


def generators():
    return pickle.dumps((torch.get_rng_state().numpy(), np.random.get_state(), random.getstate()))


@pytest.mark.on_devices
def test_best_loss_is_a_plain_call_of_the_model_and_the_result_says_what_ran(way, device):
    (model, result, _), task = whole_run(way, device), task_of(way)
    assert result.best_loss == pytest.approx(task.loss(model), rel=1e-3, abs=1e-7)
    assert result.best_loss < task.loss(task.model()) / 2
    trainable = [p.detach().flatten() for p in model.parameters() if p.requires_grad]
    assert result.best_x.cpu().equal(torch.cat(trainable))
    assert (result.seed, result.stop_reason) == (0, f"max_{task.unit}")
    assert result.history.evals[-1] <= result.evals <= task.options.get("budget", task.budget)
    assert str(result.plan).startswith(f"{result.method}, on ")


@pytest.mark.on_devices
def test_a_seed_repeats_and_nothing_else_is_touched(way, device):
    task, expected = task_of(way, device), whole_run(way, device)[1]
    data, model = copy.deepcopy(task.data), task.model()
    torch.rand(3), np.random.rand(), random.random()
    before, untrained = generators(), copy.deepcopy(model.state_dict())
    assert_same_run(task.train(model), expected)
    assert generators() == before and model.training
    assert all(map(torch.equal, task.data, data))
    for name in untrained.keys() & {"gain", "critic.weight", "critic.bias"}:
        assert model.state_dict()[name].equal(untrained[name])


def test_the_name_of_what_ran_runs_it_again(way):
    expected = whole_run(way, "cpu")[1]
    assert task_of(way).train(algorithm=expected.method, callback=at(1)).method == expected.method


@pytest.mark.parametrize("share", [0.02, 0.3])
def test_it_never_ends_worse_than_it_began(way, share):
    task, model = task_of(way), copy.deepcopy(whole_run(way, "cpu")[0])
    before = task.loss(model)
    task.train(model, share, seed=1)
    assert task.loss(model) <= before * (1 + 1e-5)


@pytest.mark.on_devices
def test_a_run_that_a_callback_stops_resumes_to_the_same_bits(way, device, tmp_path):
    task, expected = task_of(way, device), whole_run(way, device)[1]
    train = partial(task.train, checkpoint=tmp_path / "run.pt")
    for generation in (1, expected.generations // 2 + 1):
        assert train(callback=at(generation)).stop_reason == "callback"
    assert_same_run(train(share=None, seed=None), expected)


@HOOKED
def test_and_so_does_one_that_is_interrupted_at_any_point(way, tmp_path):
    """It is interrupted again and again, each time a little further on."""
    _, expected, total = whole_run(way, "cpu")

    def hook(costs):
        if next(calls) == limit:
            raise KeyboardInterrupt
        return costs

    task = task_of(way, hook=hook)
    for limit in itertools.count(1, total // 4):  # noqa: B007
        model, calls = task.model(), itertools.count()
        try:
            result = task.train(model, checkpoint=tmp_path / "run.pt")
            break
        except KeyboardInterrupt:
            assert task.loss(model) <= task.loss(task.model()) * (1 + 1e-5)
    assert limit > 1
    assert_same_run(result, expected)


def test_a_checkpoint_does_not_replace_better_weights(way, tmp_path):
    task, model = task_of(way), copy.deepcopy(whole_run(way, "cpu")[0])
    before, train = task.loss(model), partial(task.train, checkpoint=tmp_path / "run.pt")
    train(callback=at(1))
    train(model, callback=at(2))
    assert task.loss(model) <= before * (1 + 1e-5)


@HOOKED
def test_the_records_of_another_loss_do_not_count(way, tmp_path):
    task_of(way, hook=lambda costs: costs - 5).train(checkpoint=tmp_path / "a", callback=at(3))
    task = task_of(way)
    result = task.train(model := task.model(), checkpoint=tmp_path / "a")
    assert "its records are dropped" in str(result.plan)
    assert result.best_loss == pytest.approx(task.loss(model), rel=1e-3, abs=1e-7)
    assert result.best_loss < task.loss(task.model()) / 2


def test_a_method_that_has_changed_goes_on_from_the_stored_weights(way, tmp_path, monkeypatch):
    task, path = task_of(way), tmp_path / "run.pt"
    stopped = task.train(checkpoint=path, callback=at(whole_run(way, "cpu")[1].generations // 2))
    content = torch.load(path)
    content["state"]["method"] = {"format": ("gone", 1)}
    monkeypatch.setattr("psotrain.running.checkpoint.Checkpoint._read", lambda *_: content)
    result = task.train(checkpoint=path)
    assert "starts afresh" in str(result.plan) and result.evals > stopped.evals
    assert result.history[: stopped.generations] == list(stopped.history)
    assert result.best_loss <= stopped.best_loss + 1e-6


@HOOKED
def test_the_clock_is_kept(way, monkeypatch):
    """Only the user's code takes time: two thirds of what a whole run needs are allowed."""
    now, tick = [0.0], 60 / whole_run(way, "cpu")[2]

    def hook(costs):
        now[0] += tick
        return costs

    for clock in ("perf_counter", "monotonic"):
        monkeypatch.setattr(time, clock, lambda: now[0])
    result = task_of(way, hook=hook).train(share=None, max_seconds=40)
    assert result.stop_reason == "max_seconds" and 20 <= now[0] <= 48


@HOOKED
@pytest.mark.parametrize("failure", [math.nan, -math.inf])
def test_what_is_not_finite_counts_as_worst(way, failure):
    """Whatever is much worse than the start fails."""
    first = task_of(way).loss(task_of(way).model())

    def hook(costs):
        if isinstance(costs, torch.Tensor):
            return costs.where(costs < 3 * first, failure)
        return costs if costs < first else failure

    task = task_of(way, hook=hook)
    result = task.train(model := task.model(), share=0.6)
    assert math.isfinite(result.best_loss) and task.loss(model) < 0.7 * first


@HOOKED
def test_if_nothing_is_finite_an_error_says_so_and_the_model_stays(way):
    task = task_of(way, hook=lambda costs: costs * math.nan)
    with pytest.raises(ValueError, match="NaN"):
        task.train(model := task.model(), share=0.2)
    assert weights_of(model).equal(weights_of(task.model()))


@pytest.mark.parametrize("way", [way for way in WAYS if "box" not in way])  # No scaling there.
def test_raw_units_train(way):
    task = task_of(way, scale=1000, shift=5)
    task.train(model := task.model())
    assert task.loss(model) < task.good


def test_a_callback_sees_the_best_weights_and_does_not_change_the_run(way):
    task, seen = task_of(way), []
    model = task.model()
    result = task.train(model, callback=lambda _: seen.append(task.loss(model.train())))
    assert_same_run(result, whole_run(way, "cpu")[1])
    assert seen[-1] < task.loss(task.model()) / 2
