"""guide="backprop": against autograd and worked slopes, and what it does when it is wrong."""

from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.nn import functional

import psotrain
from psotrain.nn.backprop.losses import has_gradient
from psotrain.nn.backprop.rerun import Rerun, Steps
from psotrain.nn.recording.tape import Tape
from psotrain.swarm.random import Random
from tests.helpers import CPU, at, mlp
from tests.models import Between, xor


def passed_back(function, tensors, gradient=None):
    with torch.no_grad():
        tape = Tape(lambda: function(*tensors), tensors)
        gradient = torch.randn_like(tape.output) if gradient is None else gradient
        slots, steps = (
            range(len(tensors)),
            Steps(0.7, True, Random(0, CPU, torch.float64), {}, True),
        )
        found = Rerun(tape, slots, (), steps).gradients([(tape.outputs[0], gradient)])
    return [found[slot] for slot in slots], gradient


def assert_as_autograd(function, *shapes, within=1e-9):
    tensors = [torch.randn(shape, dtype=torch.float64) for shape in shapes]
    found, gradient = passed_back(function, tensors)
    leaves = [x.clone().requires_grad_() for x in tensors]
    for ours, true in zip(
        found, torch.autograd.grad(function(*leaves), leaves, gradient), strict=True
    ):
        assert ours.shape == true.shape and (ours - true).norm() <= within * true.norm()


CALLS = {
    "broadcasts": (lambda a, b: (a * b - b) / (2 + a.abs()) + 1, (4, 3, 5), (3, 1)),
    "products": (lambda a, b: (a @ b).mT @ a, (2, 3, 4), (2, 4, 5)),
    "einsum": (lambda a, b: torch.einsum("bij,bj->bi", a, b), (5, 3, 4), (5, 4)),
    "joins": (lambda a, b: torch.stack([torch.cat([a, b], 1)] * 2).sum(0), (4, 2), (4, 3)),
    "views": (lambda a: a.permute(2, 0, 1)[1:, ::2].reshape(3, -1).mean(1), (4, 3, 4)),
    "moves": (lambda a: functional.pad(a.roll(1, 1), (1, 2)).repeat(2, 1), (3, 4)),
    "a choice": (lambda a, b: torch.where(torch.eye(4) > 0, a, b.exp()), (4, 4), (4, 4)),
    "in place": (lambda a: (a * 2).add_(a.sin()).tanh_(), (6, 5)),
    "a softmax": (lambda a: a.softmax(1) + a.log_softmax(0), (6, 5)),
    "a pooling": (lambda a: functional.avg_pool2d(a, 2), (2, 3, 4, 4)),
    "a running sum": (lambda a: a.cumsum(1), (7, 5)),
    "a length": (lambda a: functional.normalize(a, dim=1), (7, 5)),
    "attention": (functional.scaled_dot_product_attention, *[(2, 2, 3, 4)] * 3),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_smooth_call_passes_on_its_gradient(name):
    assert_as_autograd(*CALLS[name])


class NoBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.sin()


@pytest.mark.parametrize(
    "sine", [NoBackward.apply, torch.no_grad()(lambda x: x.sin()), lambda x: x.data.detach().sin()]
)
def test_nothing_in_the_model_s_python_stops_the_gradient(sine):
    (found,), gradient = passed_back(sine, [x := torch.randn(9, 4)])
    torch.testing.assert_close(found, gradient * x.cos())


def set_where_positive(x):
    y = torch.zeros_like(x)
    y[x > 0] = 3
    return y


STEPS = {
    "sign": (torch.sign, 2),
    "in place": (lambda x: x.clone().sign_(), 2),
    "a comparison": (lambda x: (x > 0).double(), 1),
    "where": (lambda x: torch.where(x > 0, 1.0, -4.0).double(), 5),
    "a division": (lambda x: x.div(100, rounding_mode="floor"), 1),
    "a mask that is set": (set_where_positive, 3),
    "a lookup": (lambda x: torch.tensor([0.0, 7]).double()[(x > 0).long()], 7),
    "the user's own surrogate": (lambda x: x + (x.sign() - x).detach(), 2),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_gets_the_slope_of_a_ramp_across_it(name):
    (step, height), x = STEPS[name], torch.randn(40, 30, dtype=torch.float64)
    x[0, 0] = 0
    (found,), _ = passed_back(step, [x], torch.ones_like(x))
    reach = 0.7 * x.std(correction=0)
    torch.testing.assert_close(found, (x.abs() < reach) * height / (2 * reach))


def test_the_ramp_widens_until_it_reaches_units_that_never_spike():
    x = torch.randn(40, 30, dtype=torch.float64)
    (found,), _ = passed_back(lambda x: (x > 9).double(), [x], torch.ones_like(x))
    reach = 16 * 0.7 * x.std(correction=0)
    torch.testing.assert_close(found, (x + reach > 9) / (2 * reach))


def test_a_threshold_gets_the_opposite_slope_summed_over_the_rows():
    x, threshold = torch.randn(40, 30).double(), torch.zeros(30).double()
    found, _ = passed_back(lambda x, t: (x > t).double(), [x, threshold], torch.ones_like(x))
    torch.testing.assert_close(found[1], -found[0].sum(dim=0))


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (lambda x: x.square().mean(), True),
        (lambda x: x.detach().abs().mean() + x.std(), True),
        (lambda x: x.round().square().mean(), False),
        (lambda x: x.square().mean() / 9 + float(x.numpy().max()), False),
        (lambda x: x.sum() * 0, False),
    ],
)
def test_a_loss_has_a_gradient_only_if_that_foretells_its_changes(loss, expected):
    assert has_gradient(loss, torch.randn(30, 3), 3 * torch.randn(30, 3)) == expected


def trained(model, loss=functional.cross_entropy, **options):
    options = {"guide": "backprop", "max_evals": 900, "seed": 0} | options
    return psotrain.fit(model, xor(), loss, **options)


@pytest.mark.parametrize("mode", [nullcontext, torch.no_grad, torch.inference_mode])
def test_it_trains_under_any_mode_and_leaves_every_grad_alone(mode):
    model = mlp(20, 128, 2, activation=nn.ReLU)
    model[0].weight.grad = mark = torch.ones_like(model[0].weight)
    with mode():
        result = trained(model)
    assert result.best_loss < 0.05 and result.method == "pso-rank+backprop"
    assert [p.grad for p in model.parameters()] == [mark, None, None, None] and mark.eq(1).all()
    assert "Not gradient-free" in str(result.plan) and not result.plan.notes


@torch.library.custom_op("tests::relu", mutates_args=())
def relu_with_no_derivative(x: torch.Tensor) -> torch.Tensor:
    return x.relu()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "why"),
    [
        (lambda h: (4 * h - (4 * h).remainder(1)).relu() / 4, "probes do not bear out"),
        (relu_with_no_derivative, "autograd fails"),
    ],
)
def test_a_layer_whose_gradient_is_wrong_keeps_its_probes_and_is_named(call, why):
    result = trained(Between(call), max_evals=3000)
    assert f"Probes train first.weight, first.bias, since {why}" in str(result.plan)
    assert result.best_loss < 0.3


@pytest.mark.slow
def test_so_does_one_that_goes_wrong_later():
    def go_wrong(status):
        model.call = lambda h: (4 * h - (4 * h).remainder(1)).relu() / 4

    model = Between(torch.relu)
    result = trained(
        model, nn.CrossEntropyLoss(label_smoothing=0.2), max_evals=2000, callback=go_wrong
    )
    assert "Probes train first" in str(result.plan)


def test_it_resumes_exactly_and_only_under_its_own_name(tmp_path):
    def run(**options):
        torch.manual_seed(0)
        return trained(Between(lambda h: (h > 2).float()), **options)

    run(checkpoint=tmp_path / "run.pt", callback=at(5))
    with pytest.raises(ValueError, match="differs in its guide"):
        run(checkpoint=tmp_path / "run.pt", guide=True)
    assert run(checkpoint=tmp_path / "run.pt", guide="auto").best_x.equal(run().best_x)


def test_it_has_one_name_everywhere():
    model, (x, y), name = mlp(20, 40, 2), xor(), "pso-rank+backprop"
    report = psotrain.compare(model, (x, y), functional.cross_entropy, [name], 1, max_evals=300)
    assert report.rows[0]["loss"] == trained(model, max_evals=300).best_loss
    assert psotrain.SwarmClassifier(max_evals=300, guide="backprop").fit(x, y).method_ == name
    with pytest.raises(ValueError, match="cannot go with guide='backprop'"):
        trained(model, algorithm="pso-rank+guide")


def test_a_network_of_signs_draws_a_sharp_circle_from_two_inputs():
    class Sign(nn.Module):
        def forward(self, x):
            return x.sign()

    torch.manual_seed(0)
    x, model = torch.randn(6000, 2), nn.Sequential(nn.Linear(2, 48), Sign(), nn.Linear(48, 2))
    y = (x.norm(dim=1) > 1.2).long()
    options = {"guide": "backprop", "max_evals": 600, "seed": 0}
    psotrain.fit(model, (x[:2000], y[:2000]), nn.CrossEntropyLoss(), **options)
    assert (model(x[2000:]).argmax(dim=1) != y[2000:]).float().mean() < 0.045


def test_the_choice_of_a_code_passes_a_gradient_toward_the_better_code():
    book, x = torch.tensor([[-1.0, 0], [1, 0]]).double(), torch.randn(200, 2).double()
    (found,), _ = passed_back(
        lambda x: book[torch.cdist(x, book).argmin(1)], [x], torch.ones_like(x)
    )
    assert found[:, 0].mean() > 0.3 and found[:, 1].mean().abs() < 0.1


def test_a_replay_reruns_only_what_was_moved_and_repeats_random_draws():
    a, b = torch.randn(50), torch.randn(50)
    tape = Tape(lambda: functional.dropout(a) + b.exp(), [a, b], draws_on=CPU)
    route = tape.route(tape.reached([0]), tape.outputs)
    assert [tape.nodes[index].name for index, _ in route.steps] == ["dropout", "add"]
    torch.testing.assert_close(tape.replay(route, {0: 2 * a})[0], 2 * tape.output - b.exp())


def test_no_route_leads_through_numpy():
    a = torch.randn(5)
    tape = Tape(lambda: a + torch.from_numpy(a.exp().numpy()), [a])
    assert tape.route(tape.reached([0]), tape.outputs) is None
