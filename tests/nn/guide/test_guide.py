"""`fit` with the guide: what it trains, when it is chosen, and that every promise holds."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import psotrain
from psotrain import compare, fit
from psotrain.nn.guide.guide import Guide
from psotrain.nn.guide.prober import Prober
from psotrain.nn.planning.settings import GuideSettings
from tests.helpers import at, mlp, unrecorded, weights_of, with_numbers
from tests.models import MODELS, ROWS, Quantised, Sign, Stepping, spike

MSE, CE = nn.MSELoss(), nn.CrossEntropyLoss()
brief = with_numbers(UPDATES=(30, 30))


def classes(rows=300):
    x = torch.randn(rows, 5)
    return x, torch.stack([x[:, 0] * x[:, 1], x[:, 2], -x[:, 3].abs() + 0.8], 1).argmax(dim=1)


def error_rate(output, target):
    return (output.argmax(dim=1) != target).float().mean()


def refuse(tensor):
    raise AssertionError("autograd recorded a graph")


def taught(kind):
    """Fit a model to a disturbed copy of itself. Return it, with the share of its error left."""
    model, inputs, _ = MODELS[kind]()
    with torch.no_grad():
        for parameter in model.parameters() if kind == "projected lstm" else ():
            parameter.mul_(3)  # As torch starts it, next to nothing gets through its four layers.
        teacher = copy.deepcopy(model).eval()
        for parameter in (p for p in teacher.parameters() if p.requires_grad):
            parameter.add_(torch.randn_like(parameter) / 2)
        target, before = teacher(*inputs), copy.deepcopy(model)
        target += (model(*inputs) - target).mean(dim=0)
    evals = 8000 if kind == "projected lstm" else 3000
    guide = GuideSettings(haste=8)
    with torch.autograd.graph.saved_tensors_hooks(refuse, refuse):
        result = fit(model, (inputs, target), MSE, guide=guide, max_evals=evals, seed=0)
    assert (result.method, result.evals) == ("pso-rank+guide", evals)
    with torch.no_grad():
        if kind != "dropout":
            assert result.best_loss == pytest.approx(MSE(model(*inputs), target).item(), 1e-3, 1e-8)
        outputs = [m.eval()(*inputs) for m in (model, before)]
    left, first = ((output - target).var(dim=0).sum() for output in outputs)
    return model, before, left / first  # About the mean, which a bias alone would learn.


@pytest.mark.slow
@with_numbers(UPDATES=(60, 60), GUIDE_SHARE=(20, 20))
@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind != "branching"])
def test_every_weight_of_every_kind_of_model_trains_without_autograd(kind):
    """With noise in place of the guide's directions, every one of these fails."""
    model, before, left = taught(kind)
    assert left < 0.3
    for new, old in zip(model.parameters(), before.parameters(), strict=True):
        assert new.equal(old) != new.requires_grad and new.grad is None


class OwnSign(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.sign()


class OwnSigns(nn.Module):
    forward = staticmethod(OwnSign.apply)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: mlp(5, 32, 3, activation=Sign),
        lambda: Stepping(spike, 16),
        lambda: mlp(5, 16, 3, activation=OwnSigns),
    ],
    ids=["signs", "spikes", "a function that vmap cannot run"],
)
def test_it_sees_through_steps(make):
    (x, y), model = classes(), make()
    twin = copy.deepcopy(model)
    next(twin.parameters()).requires_grad_(False)
    found, frozen = (fit(m, (x, y), CE, max_evals=2500, seed=0) for m in (model, twin))
    assert found.method == "pso-rank+guide"
    assert found.best_loss < 0.85 * frozen.best_loss and error_rate(model(x), y) < 0.2


def test_a_layer_that_quantises_its_own_weights_learns_their_signs():
    x, model, signs = torch.randn(300, 12), Quantised(12, 2), torch.randn(2, 12).sign()
    fit(model, (x, x @ signs.T / 4), MSE, max_evals=2000, seed=0)
    assert model.weight.sign().equal(signs)


@pytest.mark.parametrize("max_evals", [1, 2, 3, 14, 45, 90, 150, 333])
def test_any_budget_is_spent_exactly(max_evals):
    result = fit(mlp(5, 4, 3), classes(), error_rate, guide=True, max_evals=max_evals, seed=0)
    assert result.evals == max_evals


@pytest.mark.slow
def test_f1_on_a_rare_class():
    def one_less_f1(output, target):
        said = (output[:, 0] > 0).float()
        return 1 - 2 * (said * target).sum() / (said.sum() + target.sum())

    x, model = torch.randn(4000, 6), mlp(6, 12, 1)
    y = (x[:, 0] + x[:, 1] ** 2 > 3.5).float()
    with torch.no_grad():  # Its first outputs look like probabilities, but are not.
        model[2].weight.mul_(0.1)
        model[2].bias.fill_(0.5)
    fit(model, (x[:2000], y[:2000]), one_less_f1, max_evals=3000, seed=0)
    assert 1 - one_less_f1(model(x[2000:]), y[2000:]) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_xor_on_the_error_rate(seed):
    torch.manual_seed(seed)
    x, y = torch.tensor([[0.0, 0], [0, 1], [1, 0], [1, 1]]), torch.tensor([0, 1, 1, 0])
    assert fit(mlp(2, 8, 2), (x, y), error_rate, max_evals=3000, seed=seed).best_loss == 0


def test_the_swarm_has_the_last_word():
    """The stand-in aims for the mean, and the true loss for the upper tenth."""

    def pinball(output, target):
        miss = (target - output).numpy()
        return (miss * (0.9 - (miss < 0))).mean()

    x, model = torch.randn(400, 2), mlp(2, 4, 1)
    y = x[:, :1] + torch.randn(400, 1)
    assert fit(model, (x, y), pinball, max_evals=6000, seed=0).method == "pso-rank+guide"
    assert (model(x) > y).float().mean() == pytest.approx(0.9, abs=0.03)


def test_a_surrogate_that_does_harm_is_dropped_and_the_plan_says_so(tmp_path, monkeypatch):
    harmful = "cross-entropy", lambda outputs, targets, _=None: (outputs - 3).square().mean(dim=2)
    monkeypatch.setattr("psotrain.nn.tracing.losses.row_losses.find_surrogate", lambda *_: harmful)
    x, y = classes()
    model, options = mlp(5, 8, 3), {"max_evals": 1500, "seed": 0}
    before = fit(model, (x, y), CE, max_evals=100, seed=0) and error_rate(model(x), y)
    twin, result = copy.deepcopy(model), fit(model, (x, y), error_rate, **options)
    assert result.best_loss < before and "what it learnt was dropped" in result.plan.notes[0]
    options["checkpoint"] = tmp_path / "run.pt"
    fit(twin, (x, y), error_rate, callback=lambda status: status.progress > 0.8, **options)
    resumed = fit(twin, (x, y), error_rate, **options)
    assert (resumed.history, resumed.plan) == (result.history, result.plan)


@pytest.mark.parametrize("rate", [1e-3, 1.0])
def test_the_swarm_mends_a_wrong_rate(rate):
    model, guide = mlp(5, 16, 3, activation=nn.ReLU), GuideSettings(first_rate=rate)
    assert fit(model, classes(), CE, guide=guide, max_evals=12_000, seed=0).best_loss < 0.2


@pytest.mark.parametrize(("x_size", "y_size"), [(3000, 1), (1, 3000), (1e-3, 1e-3)])
def test_raw_data_of_any_size_trains(x_size, y_size):
    unit, model = torch.rand(100, 3), mlp(3, 8, 1)
    x, y = x_size * (unit + 1), y_size * (2 + unit[:, :1] - unit[:, 1:2] ** 2)
    assert fit(model, (x, y), MSE, guide=True, max_evals=4000, seed=0).best_loss < 0.05 * y.var()


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "pso-rank+guide"),
        ({"algorithm": "pso-rank"}, "pso-rank"),
        ({"algorithm": "cso", "guide": True}, "cso+guide"),
        ({"algorithm": "es+guide"}, "es+guide"),
        ({"guide": False}, "pso-rank"),
        ({"subspace": 0}, "pso-rank"),
        ({"max_evals": 300}, "pso-rank+guide"),
        ({"max_evals": 20}, "ensemble"),
        ({"loss_fn": MSE, "data": (torch.randn(9, 5), torch.randn(9, 3))}, "ensemble"),
    ],
)
def test_what_auto_chooses(options, method):
    options = {"data": classes(), "loss_fn": CE, "callback": at(2)} | options
    assert fit(mlp(5, 9, 3), **options).method == method


def test_a_regression_through_steps_gets_the_guide_however_small():
    x = torch.randn(50, 5)
    assert (
        fit(mlp(5, 3, 5, activation=Sign), (x, x), MSE, callback=at(1)).method == "pso-rank+guide"
    )


@pytest.mark.slow
@brief
@pytest.mark.parametrize("name", psotrain.list_algorithms())
def test_any_algorithm_can_be_guided(name):
    data, model = classes(), mlp(5, 8, 3)
    before = CE(model(data[0]), data[1])
    result = fit(model, data, CE, algorithm=name, guide=True, max_evals=500, seed=0)
    assert result.evals == 500 and result.best_loss < 0.9 * before


class Mixing(nn.Sequential):
    def forward(self, x):
        return super().forward(x - x.mean(dim=0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: {"model": Mixing(*m)}, "rows that are independent"),
        (
            lambda m: {"loss_fn": lambda o, t: CE(o, t) + m(torch.ones(1, 5)).norm()},
            "runs the model",
        ),
        (
            lambda m: {"loss_fn": lambda o, t: o[:, 0].topk(99).values.std()},
            "no surrogate loss suits",
        ),
        (lambda m: {"subspace": 2}, "cannot go with subspace"),
    ],
)
def test_where_it_cannot_apply_auto_goes_without_and_true_says_why(change, message):
    model = mlp(5, 4, 3)
    options = {"model": model, "data": classes(), "loss_fn": CE, "callback": at(2)} | change(model)
    before = weights_of(model)
    with pytest.raises(ValueError, match=message):
        fit(**options, guide=True)
    assert weights_of(model).equal(before)
    expected = "pso-rank" if "subspace" in options else "pso-rank+cma"
    assert fit(**options).method == ("ensemble" if "independent" in message else expected)


def test_probes_count_by_the_rows_that_they_see(monkeypatch):
    rows, losses, watch = [], Prober.losses, Prober.watch

    def probes(self, layer, seen, drawn, which, relay):
        rows.append(len(which) * len(seen.batch))
        return losses(self, layer, seen, drawn, which, relay)

    monkeypatch.setattr(Prober, "losses", probes)
    monkeypatch.setattr(Prober, "watch", lambda s, b, k: rows.append(len(b)) or watch(s, b, k))
    with unrecorded():
        result = fit(
            mlp(5, 8, 3),
            classes(4000),
            CE,
            guide=GuideSettings(newton=False),
            max_evals=3000,
            seed=0,
        )
    assert (result.batch_size, result.evals) == (512, 3000)
    assert sum(rows) / 512 + 12.5 * result.generations == pytest.approx(3000, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "loss_fn"), [("tensors", error_rate), ("loader", CE)])
def test_it_resumes_to_the_same_bits_from_any_stop(form, loss_fn, tmp_path, monkeypatch):
    data, model = classes(), mlp(5, 6, 3).insert(1, nn.BatchNorm1d(6)).insert(3, nn.Dropout(0.1))
    given = DataLoader(TensorDataset(*data), 64, shuffle=True) if form == "loader" else data
    twin = copy.deepcopy(model)
    options = {"max_evals": 2000, "seed": 0, "validation": classes(50)}
    state = torch.get_rng_state()
    whole = fit(model, given, loss_fn, **options)
    assert torch.get_rng_state().equal(state) and whole.method == "pso-rank+guide"
    assert whole.validation_loss == pytest.approx(
        loss_fn(model.eval()(options["validation"][0]), options["validation"][1]).item()
    )

    options["checkpoint"], step, start = tmp_path / "run.pt", Guide._update, weights_of(twin)

    def interrupted(self):
        step(self)
        if self.updates == max(self.stage.round_updates, 10) + 47:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Guide, "_update", interrupted)
        fit(twin, given, loss_fn, **options)
    assert not weights_of(twin).equal(start)
    fit(twin, given, loss_fn, callback=at(10), **options)
    fit(twin, given, loss_fn, callback=lambda status: status.progress > 0.97, **options)
    assert fit(twin, given, loss_fn, **options).history == whole.history
    torch.testing.assert_close(twin.state_dict(), model.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
@brief
@pytest.mark.parametrize("kind", ["convolution", "two inputs", "attention"])
def test_no_tensor_is_made_on_the_default_device(kind):
    (model, inputs, _), y = MODELS[kind](), torch.randint(3, (ROWS,))
    twin, options = copy.deepcopy(model), {"guide": True, "max_evals": 500, "seed": 0}
    with torch.device("meta"):
        found = fit(model, (inputs, y), error_rate, **options)
    assert found.best_x.equal(fit(twin, (inputs, y), error_rate, **options).best_x)


@pytest.mark.slow
def test_compare_gives_all_methods_the_guides_batches():
    report = compare(mlp(5, 8, 3), classes(3000), CE, ["pso+guide", "adam"], 1, max_evals=100)
    assert "A forward pass is one over a batch of 512 rows." in report.notes
    assert report.rows[0]["loss"] < 0.85
