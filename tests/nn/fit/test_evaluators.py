import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from psotrain import fit
from psotrain.nn.data.batch import Batch
from psotrain.nn.kernels.modes import _KERNELS
from psotrain.nn.model.network import Network
from psotrain.nn.scoring import tiles
from psotrain.nn.scoring.evaluators import MomentsEvaluator, build_evaluator, fastest_path
from psotrain.nn.supervised.scaling import measure_preconditioner
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.tracing.model.traits import ModelTraits
from tests.helpers import mlp, plain_losses, weights_of
from tests.models import MODELS, ROWS

PATHS = ["stack", "tuned", "taped", "loop"]
LOSSES = {
    "mse": (nn.MSELoss(), False),
    "mae": (functional.l1_loss, False),
    "summed": (nn.MSELoss(reduction="sum"), False),
    "worst row": (lambda o, t: (o - t).view(-1).abs().max(), False),
    "numpy": (lambda o, t: np.median((o - t).numpy() ** 2), False),
    "cross-entropy": (nn.CrossEntropyLoss(), True),
    "weighted": (nn.CrossEntropyLoss(torch.tensor([1.0, 2, 5]), label_smoothing=0.1), True),
}


def prepare(model, inputs, target, loss_fn, count=7):
    network, batch = Network(model), Batch(inputs, target)
    points = network.read() + 0.2 * torch.randn(count, network.layout.dim, dtype=network.dtype)
    return ModelTraits(network, batch, loss_fn), batch, points


def score(traits, path, batch, points):
    return build_evaluator(traits, path)(traits.network.layout.split(points), batch, len(points))


@pytest.mark.parametrize("kind", MODELS)
def test_each_model_gets_its_path_and_the_losses_of_a_plain_loop(kind):
    model, inputs, expected_path = MODELS[kind]()
    target = torch.randn(ROWS, 3).to(weights_of(model))
    before = {k: v.clone() for k, v in model.state_dict().items()}
    traits, batch, points = prepare(model, inputs, target, nn.MSELoss())
    assert fastest_path(traits) == (expected_path or fastest_path(traits))
    expected = plain_losses(model, points, inputs, target, nn.MSELoss())
    for path in {fastest_path(traits), "loop", *["tuned", "taped"] * (expected_path == "stack")}:
        torch.testing.assert_close(score(traits, path, batch, points), expected)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("tile_bytes", [2**21, 2**11])
def test_paths_and_tile_sizes_agree_on_each_loss(path, loss, tile_bytes, monkeypatch):
    for constant in ("_STACK_TILE", "_VMAP_TILE", "_MAX_HELD"):
        monkeypatch.setattr(tiles, constant, tile_bytes)
    (loss_fn, has_labels), model, x = LOSSES[loss], mlp(5, 4, 3), torch.randn(301, 5)
    target = torch.randint(3, (301,)) if has_labels else torch.randn(301, 3)
    if has_labels:
        target[:140] = -100  # Ignored, and a whole tile of them.
    traits, batch, points = prepare(model, (x,), target, loss_fn)
    expected = plain_losses(model, points, (x,), target, loss_fn)
    torch.testing.assert_close(score(traits, path, batch, points), expected)


def test_rows_that_depend_on_each_other_are_never_split(monkeypatch):
    monkeypatch.setattr(tiles, "_MAX_HELD", 256)
    model = mlp(5, 4, 3).insert(1, nn.BatchNorm1d(4, track_running_stats=False))
    x, y = torch.randn(64, 5), torch.randn(64, 3)
    traits, batch, points = prepare(model, (x,), y, nn.MSELoss())
    expected = plain_losses(model, points, (x,), y, nn.MSELoss())
    torch.testing.assert_close(score(traits, "tuned", batch, points), expected)


def test_global_hooks_are_not_taken_for_a_plain_stack():
    with nn.modules.module.register_module_forward_hook(lambda m, i, o: o + 1):
        traits, *_ = prepare(mlp(5, 4, 3), (torch.randn(9, 5),), torch.randn(9, 3), nn.MSELoss())
    assert fastest_path(traits) == "tuned"


def test_a_kernel_that_is_wrong_or_missing_falls_back(monkeypatch):
    model, inputs, _ = MODELS["convolution"]()
    y = torch.randn(ROWS, 3)
    traits, batch, points = prepare(model, inputs, y, nn.MSELoss())
    monkeypatch.setitem(_KERNELS, functional.linear, lambda x, weight, bias: x @ weight.T)
    assert fastest_path(traits) == "loop"
    monkeypatch.undo()
    monkeypatch.setattr("psotrain.nn.kernels.batched.functorch", None)
    assert fastest_path(traits) == "tuned"  # Now on vmap's own kernels.
    found = build_evaluator(traits, "tuned")(
        traits.network.layout.split(points), batch, len(points)
    )
    torch.testing.assert_close(found, plain_losses(model, points, inputs, y, nn.MSELoss()))


def test_the_tuned_path_follows_an_attribute_that_changes():
    model, x, y = mlp(5, 4, 3), torch.randn(9, 5), torch.randn(9, 3)
    model[1].heat, model[1].forward = 1, lambda h: (h * model[1].heat).tanh()
    traits, batch, points = prepare(model, (x,), y, nn.MSELoss())
    evaluate, model[1].heat = build_evaluator(traits, fastest_path(traits)), 5
    found = evaluate(traits.network.layout.split(points), batch, len(points))
    torch.testing.assert_close(found, plain_losses(model, points, (x,), y, nn.MSELoss()))


def test_a_class_searches_a_subspace_as_a_sequential_does():
    x, model = torch.randn(50, 6), mlp(6, 6, 6)
    model[2].bias, twin = None, type("Mine", (nn.Sequential,), {})(*copy.deepcopy(model))
    twin[2].bias = None
    options = {"subspace": 2, "max_evals": 200, "seed": 0}
    expected, found = (fit(m, (x, x), nn.L1Loss(), **options) for m in (model, twin))
    assert (expected.evaluator, found.evaluator) == ("stack", "tuned")
    assert found.history[:] == pytest.approx(expected.history[:], rel=1e-4)


@pytest.mark.parametrize("path", ["stack", "tuned"])
@pytest.mark.parametrize("noise", [1.0, 1e-4], ids=["large error", "error that cancels"])
def test_moments_give_the_squared_error_however_small(noise, path):
    model, x = mlp(64, 16, 64), torch.randn(2500, 64)
    y = model(x).detach() + noise * torch.randn(2500, 64)
    traits, batch, points = prepare(model, (x,), y, nn.MSELoss(), count=30)
    points[::2] = weights_of(model)
    assert isinstance(build_evaluator(traits, path), MomentsEvaluator)
    expected = plain_losses(model, points, (x,), y, nn.MSELoss())
    torch.testing.assert_close(score(traits, path, batch, points), expected, rtol=2e-4, atol=0)


@given(
    rows=st.integers(12, 60),
    hidden=st.integers(1, 4),
    bias=st.booleans(),
    path=st.sampled_from(PATHS),
    offset=st.sampled_from([0, 1000]),
)
def test_solved_readout_is_least_squares(rows, hidden, bias, path, offset):
    torch.manual_seed(rows)
    model = nn.Sequential(nn.Linear(5, hidden), nn.Tanh(), nn.Linear(hidden, 2, bias=bias))
    x, y = torch.randn(rows, 5), torch.randn(rows, 2) + offset
    traits, batch, points = prepare(model, (x,), y, nn.MSELoss(), count=3)
    weights = {k: w for k, w in traits.network.layout.split(points).items() if k.startswith("0")}
    found = build_evaluator(traits, path, model[2])(weights, batch, 3)
    for i in range(3):
        h = (x @ weights["0.weight"][i].T + weights["0.bias"][i]).tanh().double().numpy()
        h = np.c_[h, np.ones(rows)] if bias else h
        residuals = h @ np.linalg.lstsq(h, y.double().numpy())[0] - y.numpy()
        assert found[i] == pytest.approx((residuals**2).mean(), rel=2e-4)


@pytest.mark.parametrize("whiten", [True, False])
def test_a_preconditioner_starts_at_the_weights_and_can_be_inverted(whiten):
    model, x = mlp(5, 4, 3).double(), 1000 + 50 * torch.randn(40, 5).double()
    setup = TrainingSetup(Network(model), (x, x[:, :3]), nn.MSELoss(), 0)
    frame = measure_preconditioner(setup, dict(model.state_dict()), whiten)
    z = torch.randn(2, frame.layout.dim).double() * torch.tensor([[0], [1]])
    weights = frame.weights(z)
    torch.testing.assert_close({k: w[0] for k, w in weights.items()}, dict(model.state_dict()))
    torch.testing.assert_close(frame.locate({k: w[1] for k, w in weights.items()}), z[1])
