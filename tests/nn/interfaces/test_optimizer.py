import copy
import io
import math
from pathlib import Path

import pytest
import torch
from torch import nn

import psotrain
from psotrain import SwarmOptimizer
from tests.helpers import mlp, weights_of

X = torch.linspace(-2, 2, 64)[:, None]


def loss_of(model, rows=slice(None)):
    return nn.functional.mse_loss(model(X[rows]), X[rows].sin())


def train(model, optimizer, steps):
    for step in steps:
        optimizer.zero_grad()
        loss = optimizer.step(lambda: loss_of(model, slice(step % 4, None, 4)))  # noqa: B023
    return loss


def test_each_step_leaves_the_best_weights_and_returns_their_loss():
    model, calls, losses = mlp(1, 6, 1), [], []
    optimizer = SwarmOptimizer(model.parameters(), seed=0)
    losses.append(loss_of(model).item())
    for _ in range(60):
        losses.append(optimizer.step(lambda: calls.append(1) or loss_of(model).item()).item())
        assert losses[-1] == loss_of(model).item() <= losses[-2]
    assert isinstance(optimizer, torch.optim.Optimizer)
    assert losses[-1] < 0.02 and len(calls) == 60 * 31 - 1


def test_a_lucky_first_batch_does_not_end_the_training():
    model = mlp(1, 6, 1)
    optimizer = SwarmOptimizer(model.parameters(), seed=0)
    optimizer.step(lambda: loss_of(model) - 100)
    assert train(model, optimizer, range(60)) == loss_of(model, slice(3, None, 4))
    assert loss_of(model) < 0.02


@pytest.mark.parametrize("name", psotrain.list_algorithms())
def test_state_dict_resumes_exactly(name):
    model, fresh, file = mlp(1, 3, 1), mlp(1, 3, 1), io.BytesIO()
    optimizer = SwarmOptimizer(model.parameters(), name, particles=5, seed=0)
    train(model, optimizer, range(3))
    saved = copy.deepcopy(model.state_dict()), optimizer.state_dict()
    train(model, optimizer, range(3, 7))  # The state that was taken must not change with it.
    torch.save(saved, file)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed = SwarmOptimizer(fresh.parameters())  # The state says which algorithm it is.
    resumed.load_state_dict(state)
    fresh.load_state_dict(weights)
    train(fresh, resumed, range(3, 7))
    assert weights_of(fresh).equal(weights_of(model))


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_state_resumes(version):
    weights, state = torch.load(
        Path(__file__).parents[2] / f"samples/optimizer-{version}.pt", weights_only=True
    )
    model = mlp(1, 3, 1)
    model.load_state_dict(weights)
    optimizer, calls = SwarmOptimizer(model.parameters()), []
    optimizer.load_state_dict(state)
    optimizer.step(lambda: calls.append(1) or loss_of(model))
    assert len(calls) > 30 and optimizer.state_dict()["state"]["swarm"]["steps"] == 4


def test_another_optimizers_state_is_refused():
    model = mlp(1, 3, 1)
    other, optimizer = (
        SwarmOptimizer(model.parameters(), "pso"),
        SwarmOptimizer(model.parameters(), "pso-rank"),
    )
    train(model, other, range(1))
    with pytest.raises(ValueError, match="differs in its algorithm"):
        optimizer.load_state_dict(other.state_dict())
    with pytest.raises(ValueError, match="not from a SwarmOptimizer"):
        optimizer.load_state_dict(torch.optim.Adam(model.parameters()).state_dict())


def test_groups_frozen_weights_and_changes_from_outside():
    a, b, late = (nn.Parameter(torch.zeros(3)) for _ in range(3))
    frozen = nn.Parameter(torch.zeros(3), requires_grad=False)
    optimizer = SwarmOptimizer(
        [{"params": [a, frozen]}, {"params": [b], "step_scale": 1e-4}], seed=0
    )

    def steps(count):
        for _ in range(count):
            optimizer.step(lambda: sum((p - 1).square().sum() for p in (a, b, late, frozen)))

    steps(20)
    assert a.min() > 0.1 and 0 < b.abs().max() < 0.01 and not frozen.any()
    optimizer.add_param_group({"params": [late]})
    with torch.no_grad():
        b.fill_(1)
    steps(20)
    assert late.min() > 0.1 and (b - 1).abs().max() < 0.01


def test_all_calls_of_a_step_share_their_random_draws():
    optimizer, draws = SwarmOptimizer([nn.Parameter(torch.zeros(1))]), []
    for _ in range(2):
        optimizer.step(lambda: draws.append(torch.rand(()).item()) or draws[-1])
    assert len(set(draws)) == 2


@pytest.mark.parametrize(
    ("closure", "message"),
    [
        (lambda model: loss_of(model).backward(), r"remove backward\(\)"),
        (lambda model: model(X), "scalar"),
        (lambda model: None, "must return a number"),
        (lambda model: math.nan, "never finite"),
    ],
)
def test_a_bad_closure_is_named_and_changes_nothing(closure, message):
    model = mlp(1, 3, 1)
    optimizer = SwarmOptimizer(model.parameters(), seed=0)
    train(model, optimizer, range(2))
    twin, twins = copy.deepcopy((model, optimizer))
    with pytest.raises((RuntimeError, TypeError, ValueError), match=message):
        optimizer.step(lambda: closure(model))
    assert weights_of(model).equal(weights_of(twin))
    assert train(model, optimizer, range(3)) == train(twin, twins, range(3))


def test_it_trains_under_autocast():
    model = mlp(1, 6, 1)
    with torch.autocast("cpu"):
        train(model, SwarmOptimizer(model.parameters(), seed=0), range(40))
    assert loss_of(model) < 0.05


@pytest.mark.parametrize("change", ["added", "frozen"])
def test_its_own_state_loads_just_after_the_parameters_change(change):
    model, extra = mlp(1, 3, 1), nn.Parameter(torch.zeros(1, 1))
    optimizer = SwarmOptimizer(model.parameters(), seed=0)
    train(model, optimizer, range(2))
    if change == "added":
        optimizer.add_param_group({"params": [extra]})
    else:
        model[0].requires_grad_(False)
    twin, twins = copy.deepcopy((model, optimizer))
    twins.load_state_dict(optimizer.state_dict())
    assert train(model, optimizer, range(3)) == train(twin, twins, range(3))


def test_a_state_from_another_device_or_dtype_is_moved():
    model = mlp(1, 3, 1)
    optimizer = SwarmOptimizer(model.parameters(), seed=0)
    before, state = train(model, optimizer, [0] * 3), optimizer.state_dict()
    state["state"]["swarm"]["identity"]["device"] = "cuda"
    state["state"]["swarm"]["engine"]["random"]["generator"] = torch.zeros(16, dtype=torch.uint8)
    moved = SwarmOptimizer(model.parameters())
    moved.load_state_dict(state)
    assert train(model, moved, [0] * 5) < before
    assert moved.state_dict()["state"]["swarm"]["engine"]["generation"] == 8
    wide = SwarmOptimizer(model.double().parameters())
    wide.load_state_dict(state)
    assert wide.step(lambda: model(X.double()).square().mean()).dtype == torch.float64


def test_a_scheduler_is_told_why_it_does_not_apply():
    optimizer = SwarmOptimizer(mlp(1, 1).parameters())
    for each in (optimizer, copy.deepcopy(optimizer)):
        with pytest.raises(ValueError, match="no learning rate to schedule"):
            torch.optim.lr_scheduler.StepLR(each, 1)
