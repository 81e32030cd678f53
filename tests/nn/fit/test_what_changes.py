"""Models and losses that are not, later on, what the first trials took them for."""

import copy
import math
import random
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import psotrain
from psotrain.nn.scaling.statistics import typical_rows
from tests.helpers import mlp


def numbers(rows=200):
    torch.manual_seed(0)
    x = torch.randn(rows, 4)
    return x, x[:, :1].sin() + x[:, 1:2]


def true_loss(model, data, loss_fn):
    with torch.no_grad():
        return float(loss_fn(model.eval()(data[0]), data[1]))


class Call(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Attention(nn.Module):
    def __init__(self, fill):
        super().__init__()
        self.mix, self.fill = nn.Linear(2, 2), fill

    def forward(self, x):
        tokens = x.view(len(x), 4, 2)
        scores = (self.mix(tokens) @ tokens.mT).masked_fill(torch.ones(4, 4).triu(1) > 0, self.fill)
        return x + (scores.softmax(-1) @ tokens).flatten(1)


class Routed(nn.Module):
    def __init__(self):
        super().__init__()
        self.expert = nn.Linear(8, 8)

    def forward(self, x):
        out, own = x.clone(), x[:, 0] > 0
        out[own] = self.expert(x[own])
        return out


class Memory(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru = nn.GRU(4, 4, batch_first=True)

    def forward(self, x):
        return self.gru(x.view(len(x), 2, 4))[0].flatten(1)


LAYERS = {
    "tanh": nn.Tanh,
    "relu": lambda: nn.ReLU(inplace=True),
    "prelu": nn.PReLU,
    "sign": lambda: Call(torch.sign),
    "numpy": lambda: Call(lambda x: torch.from_numpy(np.tanh(x.detach().numpy()))),
    "linear": lambda: nn.Linear(8, 8),
    "layer norm": lambda: nn.LayerNorm(8),
    "dropout": lambda: nn.Dropout(0.1),
    "convolution": lambda: nn.Sequential(
        nn.Unflatten(1, (2, 4)), nn.Conv1d(2, 2, 3, padding=1), nn.Flatten()
    ),
    "masked": lambda: Attention(-1e9),
    "masked for good": lambda: Attention(-math.inf),
    "routed": Routed,
    "recurrent": Memory,
}
LOSSES = {
    "mse": (nn.MSELoss(), False),
    "summed": (lambda out, y: (out - y).abs().sum(), False),
    "masked": (lambda out, y: (out - y)[y > -1].square().mean(), False),
    "numpy": (lambda out, y: np.abs(out.numpy() - y.numpy()).mean(), False),
    "smoothed": (nn.CrossEntropyLoss(label_smoothing=0.1), True),
    "errors": (lambda out, y: (out.argmax(1) != y).float().mean(), True),
}


@pytest.mark.slow
@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from(list(LAYERS)), min_size=1, max_size=3),
    st.sampled_from(list(LOSSES)),
    st.sampled_from(["auto", False, "backprop"]),
)
def test_any_model_learns_and_reports_its_true_loss(layers, loss, guide):
    (x, y), (loss_fn, has_classes) = numbers(100), LOSSES[loss]
    data = x, (y[:, 0] > 0).long() if has_classes else y
    model = nn.Sequential(nn.Linear(4, 8), *(LAYERS[name]() for name in layers))
    model.append(nn.Linear(8, 1 + has_classes))
    before = true_loss(copy.deepcopy(model), data, loss_fn)
    found = psotrain.fit(model, data, loss_fn, guide=guide, max_evals=150, seed=0)
    assert found.best_loss == pytest.approx(true_loss(model, data, loss_fn), rel=1e-4)
    assert found.best_loss < before


@pytest.mark.parametrize("guide", [True, False])
@pytest.mark.parametrize("when", [3, 10**9])
def test_a_loss_that_a_callback_changes_is_followed(guide, when):
    x, y = numbers()

    def run():
        torch.manual_seed(0)
        model, loss_fn = mlp(4, 8, 2), nn.CrossEntropyLoss()

        def change(status):
            loss_fn.label_smoothing = 0.3 * (status.generation >= when or status.progress == 1)

        data = x, (y[:, 0] > 0).long()
        options = {"guide": guide, "max_evals": 1500, "seed": 0, "callback": change}
        found = psotrain.fit(model, data, loss_fn, **options)
        assert found.best_loss == pytest.approx(true_loss(model, data, loss_fn), 1e-4)
        return found

    found = run()
    assert "settings have changed" in str(found.plan)
    # The least that labels of 0.85 and 0.15 allow is their entropy, 0.423.
    assert when > 3 or found.best_loss < 0.5


def test_a_penalty_that_no_trial_could_see_is_followed_and_resumed(tmp_path):
    data = numbers()

    def run(**options):
        torch.manual_seed(0)
        model = mlp(4, 8, 1)
        start = model[0].weight.detach().clone()

        def loss_fn(out, y):  # Slack at the start, far from it, and near the trials' weights.
            moved = (model[0].weight - start).norm()
            return functional.mse_loss(out, y) + (moved - 0.3).clamp(min=0) * (moved < 2)

        found = psotrain.fit(model, data, loss_fn, guide=False, max_evals=900, seed=0, **options)
        assert found.best_loss == pytest.approx(true_loss(model, data, loss_fn), 1e-4)
        return found

    whole = run()
    assert "turned out to read the model" in str(whole.plan)
    run(checkpoint=tmp_path / "run.pt", callback=lambda status: status.generation == 20)
    assert run(checkpoint=tmp_path / "run.pt").best_loss == whole.best_loss


@pytest.mark.parametrize("as_buffer", [False, True])
def test_a_temperature_in_a_tensor_keeps_what_a_callback_gave_it(as_buffer):
    class Soft(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = mlp(4, 8, 1).insert(1, nn.BatchNorm1d(8))
            (self.register_buffer if as_buffer else self.__setattr__)("heat", torch.tensor(1.0))

        def forward(self, x):
            return self.net(x) / self.heat

    def cool(status):
        model.heat = torch.tensor(0.5) + 0 * model.heat

    data, model = numbers(), Soft()
    found = psotrain.fit(model, data, nn.L1Loss(), max_evals=300, seed=0, callback=cool)
    with torch.no_grad():
        assert found.best_loss == pytest.approx(
            float((model(data[0]) - data[1]).abs().mean()), 1e-4
        )
    assert model.heat == 0.5


def test_a_summed_loss_on_a_loader_is_the_sum_over_all_rows():
    data, model, loss_fn = numbers(), mlp(4, 8, 1), LOSSES["summed"][0]
    found = psotrain.fit(model, DataLoader(TensorDataset(*data), 64), loss_fn, max_evals=100)
    assert found.best_loss == pytest.approx(true_loss(model, data, loss_fn), 1e-4)


class Centred(nn.Module):
    """It sets itself up on its first rows, and keeps a table for as many as it last saw."""

    def __init__(self):
        super().__init__()
        self.centre, self.is_ready, self.rows, self.ones = (
            nn.Parameter(torch.zeros(4)),
            False,
            0,
            None,
        )

    def forward(self, x):
        if not self.is_ready:
            self.centre.data.copy_(x.mean(0))
            self.is_ready = True
        if len(x) != self.rows:
            self.rows, self.ones = len(x), torch.ones(len(x), 1)
        return (x - self.centre) * self.ones


def test_trials_spend_neither_a_first_call_nor_a_cache():
    (x, y), model = numbers(256), nn.Sequential(Centred(), mlp(4, 8, 1))
    data = x + 50, y
    psotrain.explain(model, data, nn.L1Loss())
    psotrain.compare(model, data, nn.L1Loss(), "pso", 1, max_evals=100)
    assert (model[0].is_ready, model[0].rows, model[0].centre.any()) == (False, 0, False)
    found = psotrain.fit(model, data, nn.L1Loss(), validation=0.2, max_evals=1000, seed=0)
    assert max(found.best_loss, true_loss(model, data, nn.L1Loss())) < 0.3


@pytest.mark.parametrize("draw", [random.random, np.random.random])
def test_chance_from_outside_torch_follows_the_seed(draw):
    def run():
        data, model = numbers(), mlp(4, 8, 1).insert(1, Call(lambda x: x * (0.9 + draw() / 5)))
        before = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]
        found = psotrain.fit(model, data, nn.L1Loss(), max_evals=200, seed=0)
        assert before == (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            np.random.get_state()[2],
        )
        draw()
        return found.best_loss

    assert run() == run()


@pytest.mark.parametrize("spoilt", [0, 1])
@pytest.mark.parametrize("guide", [True, False])
def test_one_wild_value_does_not_set_the_scale(spoilt, guide):
    def run(value):
        data, model = numbers(), mlp(4, 8, 1)
        given = [x.clone() for x in data]
        given[spoilt][7, 0] = value
        psotrain.fit(model, tuple(given), nn.L1Loss(), guide=guide, max_evals=2000, seed=0)
        return true_loss(model, data, nn.L1Loss())

    assert run(-9999) < 1.5 * run(0)


def test_only_wild_rows_are_left_out():
    x = torch.stack([torch.randn(300), torch.randn(300).exp(), torch.eye(300)[5]], dim=1)
    assert typical_rows(x) is x
    x[9, 0] = -9999
    assert typical_rows(x).equal(torch.cat([x[:9], x[10:]]))


def test_masked_rows_count_as_failed_ones():
    def run(finish):
        def loss_fn(out, y):
            return finish(np.ma.masked_where(y.numpy() < -1, np.abs(out.numpy() - y.numpy())))

        data = numbers()
        return psotrain.fit(mlp(4, 8, 1), data, loss_fn, max_evals=200, seed=0)

    masked, failed = run(lambda rows: rows), run(lambda rows: rows.filled(np.nan))
    assert masked.best_loss == failed.best_loss and "still fails" in str(masked.plan)


def quantised():
    with warnings.catch_warnings(action="ignore"):
        return torch.ao.quantization.quantize_dynamic(nn.Sequential(nn.Linear(4, 4)), {nn.Linear})


def test_what_cannot_be_recorded_runs_as_it_is_written():
    data, model = numbers(), nn.Sequential(quantised(), mlp(4, 8, 1))
    found = psotrain.fit(model, data, nn.L1Loss(), guide=True, max_evals=1000, seed=0)
    assert found.best_loss < 0.3 and "cannot be recorded" in str(found.plan)
