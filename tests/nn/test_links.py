"""Credit that is passed back along a tape, against autograd and worked slopes."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

import psotrain
from psotrain.nn.recording.chain import Chain
from psotrain.nn.recording.tape import Tape
from psotrain.swarm.random import Random
from tests.helpers import CPU


def passed_back(function, tensors, credit=None):
    with torch.no_grad():
        tape = Tape(lambda: function(*tensors), tensors)
        credit = torch.randn_like(tape.output) if credit is None else credit
        slots, random = range(len(tensors)), Random(0, CPU, torch.float64)
        found = Chain(0.7).credit(tape, {tape.outputs[0]: credit}, slots, random)
    return [found[slot] for slot in slots], credit


def assert_as_autograd(function, *shapes, within=0.02):
    tensors = [torch.randn(shape, dtype=torch.float64) for shape in shapes]
    found, credit = passed_back(function, tensors)
    leaves = [x.clone().requires_grad_() for x in tensors]
    for ours, true in zip(
        found, torch.autograd.grad(function(*leaves), leaves, credit), strict=True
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


@given(
    groups=st.integers(1, 3),
    stride=st.integers(1, 3),
    padding=st.integers(0, 2),
    dilation=st.integers(1, 2),
    is_transposed=st.booleans(),
)
def test_a_convolution_passes_it_on_exactly(groups, stride, padding, dilation, is_transposed):
    options = {"groups": groups, "stride": stride, "padding": padding, "dilation": dilation}
    call = functional.conv_transpose2d if is_transposed else functional.conv2d
    weight = (2 * groups, 3, 3, 2) if is_transposed else (3 * groups, 2, 3, 2)
    shapes = (2, 2 * groups, 7, 6), weight, (3 * groups,)
    assert_as_autograd(lambda *x: call(*x, **options), *shapes, within=1e-9)


@pytest.mark.parametrize(("step", "height"), [(torch.sign, 2), (lambda x: (x > 0).double(), 1)])
def test_a_step_gets_the_slope_of_a_ramp_across_it(step, height):
    x = torch.randn(40, 30, dtype=torch.float64)
    (found,), _ = passed_back(step, [x], torch.ones_like(x))
    reach = 0.7 * x.std(correction=0)
    torch.testing.assert_close(found, (x.abs() < reach) * height / (2 * reach))


def test_a_network_of_signs_draws_a_sharp_circle_from_two_inputs():
    class Sign(nn.Module):
        def forward(self, x):
            return x.sign()

    torch.manual_seed(0)
    x, model = torch.randn(6000, 2), nn.Sequential(nn.Linear(2, 48), Sign(), nn.Linear(48, 2))
    y = (x.norm(dim=1) > 1.2).long()
    psotrain.fit(model, (x[:2000], y[:2000]), nn.CrossEntropyLoss(), max_evals=600, seed=0)
    assert (model(x[2000:]).argmax(dim=1) != y[2000:]).float().mean() < 0.045


def test_the_choice_of_a_code_passes_credit_toward_the_better_code():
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
