"""What the guide's probes find, against autograd."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from psotrain.nn.fit import planned
from psotrain.nn.guide.layers import Dense, Gains, Table
from psotrain.nn.guide.probed import LooseWeights
from psotrain.nn.kernels.modes import Unrolling
from psotrain.swarm.random import Random
from tests.helpers import CPU, mlp
from tests.models import Quantised, Recurrent, Stepping

MSE = nn.MSELoss()


class Products(nn.Module):
    def __init__(self):
        super().__init__()
        self.w, self.out = nn.Parameter(torch.randn(5, 4) / 2), nn.Linear(4, 3)

    def forward(self, x):
        return self.out((x @ self.w).tanh())


class Folded(nn.Module):
    """Puts time first, and then folds it into the rows."""

    def __init__(self):
        super().__init__()
        self.each, self.out = nn.Linear(5, 2), nn.Linear(2, 3)

    def forward(self, x):
        h = self.each(x.transpose(0, 1).flatten(0, 1)).tanh()
        return self.out(h.view(x.shape[1], len(x), 2)).sum(dim=0)


class Indexed(nn.Module):
    def __init__(self):
        super().__init__()
        self.book, self.out = nn.Parameter(torch.randn(2, 7, 3)), nn.Linear(6, 3)

    def forward(self, x):
        return self.out(self.book[torch.arange(2), x].flatten(1).tanh())


def convolving(layer, *shape):
    width = layer(torch.zeros(1, *shape)).numel()
    return nn.Sequential(layer, nn.Tanh(), nn.Flatten(), nn.Linear(width, 3)), torch.randn(
        9, *shape
    )


CASES = {
    "stack": lambda: (mlp(5, 4, 3), torch.randn(9, 5), Dense),
    "in place": lambda: (mlp(5, 4, 3, activation=lambda: nn.SiLU(True)), torch.randn(9, 5), Dense),
    "a product": lambda: (Products(), torch.randn(9, 5), Dense),
    "called again and again": lambda: (Stepping(torch.tanh, 4), torch.randn(9, 5), Dense),
    "time first": lambda: (Folded(), torch.randn(9, 4, 5), Dense),
    "recurrent": lambda: (Recurrent(nn.GRU), torch.randn(9, 3, 5), Dense),
    "embedding": lambda: (
        nn.Sequential(nn.Embedding(7, 4, padding_idx=0), nn.Flatten(), mlp(8, 3, 3)),
        torch.randint(7, (9, 2)),
        Table,
    ),
    "indexing": lambda: (Indexed(), torch.randint(7, (9, 2)), Table),
    "attention": lambda: (
        *convolving(nn.TransformerEncoderLayer(4, 2, 5, 0.0, batch_first=True), 3, 4),
        Dense,
    ),
    "layer norm": lambda: (*convolving(nn.LayerNorm(4), 2, 4), Gains),
    "group norm": lambda: (*convolving(nn.GroupNorm(2, 4), 4, 3), Gains),
    "grouped": lambda: (*convolving(nn.Conv2d(4, 6, 2, groups=2), 4, 3, 3), Dense),
    "depthwise": lambda: (*convolving(nn.Conv1d(3, 3, 3, padding=1, groups=3), 3, 5), Dense),
    "transposed": lambda: (
        *convolving(nn.ConvTranspose1d(4, 2, 3, 2, 1, 1, groups=2), 4, 3),
        Dense,
    ),
    "conv1d": lambda: (*convolving(nn.Conv1d(3, 2, 3, stride=2, padding=1), 3, 7), Dense),
    "conv2d": lambda: (*convolving(nn.Conv2d(3, 2, (2, 3), dilation=(2, 1)), 3, 5, 5), Dense),
    "conv3d": lambda: (*convolving(nn.Conv3d(2, 2, 2), 2, 3, 3, 3), Dense),
    "small kernel": lambda: (*convolving(nn.Conv2d(2, 2, 3, padding="same"), 2, 6, 7), Dense),
    "reflected": lambda: (
        *convolving(nn.Conv1d(1, 2, 3, padding=1, padding_mode="reflect"), 1, 9),
        Dense,
    ),
}


def traced(model, x, y, loss_fn):
    return guide_of(model, x, y, loss_fn).estimator.facts


def guide_of(model, x, y, loss_fn, guide=True):
    with planned(model, (x, y), loss_fn, guide=guide, seed=0) as (_, _, stages):
        return stages.first.guide


def probed(model, x, y, loss_fn, is_batched, probes=128):
    """Return each site with its directions, from more probes than it has numbers."""
    guide = guide_of(model, x, y, loss_fn)
    prober, random = guide.estimator.prober, Random(0, CPU, torch.float64)
    watch = prober.watch(guide.setup.batch(0), 0)
    for layer in guide.layers:
        layer.measure([watch], 0.1, random)
        layer.probes, layer.noise = probes, 1e-6
        if is_batched:
            prober.try_batching(layer, watch, layer.draw(watch, random))
            assert layer.is_batched
        drawn = layer.draw(watch, random)
        gradient = drawn.gradient(prober.losses(layer, watch, drawn, range(probes)))
        yield layer, layer.directions(watch, gradient)


def assert_parallel(found, gradient):
    found, gradient = found.flatten(), gradient.flatten()
    torch.testing.assert_close(found / found.norm(), gradient / gradient.norm(), rtol=0, atol=1e-4)


@pytest.mark.parametrize("is_batched", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_enough_probes_give_the_gradient(name, is_batched):
    model, x, kind = CASES[name]()
    model, y = model.double(), torch.randn(9, 3).double()
    x = x.double() if x.is_floating_point() else x
    MSE(model(x), y).backward()
    with torch.no_grad():
        layers = list(probed(model, x, y, MSE, is_batched))
    assert type(layers[0][0]) is kind and not any(
        type(layer) is LooseWeights for layer, _ in layers
    )
    for layer, directions in layers:
        for direction, gradient in zip(directions, gradients_of(layer), strict=False):
            assert_parallel(direction, gradient)


def gradients_of(layer):
    return layer.as_directions({name: p.grad for name, p in layer.parameters.items()})


class Mixed(nn.Module):
    """Skips, gates, slices, a pooling, and weights that belong to no layer."""

    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Conv1d(2, 6, 3, padding=1), nn.Linear(12, 3)
        self.places, self.gain = nn.Parameter(torch.randn(6, 8)), nn.Parameter(torch.ones(()))

    def forward(self, x):
        z = self.first(x) + self.places
        gate, value = z.chunk(2, dim=1)
        z = (gate.sigmoid() * value + z[:, :3].flip(2)).mul_(self.gain)
        return (
            self.last(functional.avg_pool1d(z, 2).flatten(1))
            / (1 + z.square().mean((1, 2)))[:, None]
        )


@pytest.mark.parametrize("name", [*CASES, "mixed"])
def test_backprop_gives_it_with_no_probe_of_the_whole_model(name):
    model, x = (Mixed(), torch.randn(9, 2, 8)) if name == "mixed" else CASES[name]()[:2]
    model, y = model.double(), torch.randn(9, 3).double()
    x = x.double() if x.is_floating_point() else x
    (MSE(model(x), y) * len(x)).backward()
    with torch.no_grad():
        guide = guide_of(model, x, y, MSE, "backprop")
        watch = guide.estimator.prober.watch(guide.setup.batch(0), 0)
        for layer in guide.layers:
            layer.measure([watch], 0.1, guide.random)
        found = guide.estimator.directions(watch.batch, 0, guide.random)
    assert all(layer.by_backprop for layer in guide.layers)
    for layer in guide.layers:
        pairs = zip(found[layer], gradients_of(layer), strict=False)
        ours, true = (torch.cat([x.flatten() for x in each]) for each in zip(*pairs, strict=True))
        assert (ours - true).norm() < 1e-6 * true.norm()


@pytest.mark.parametrize(
    "loss_fn",
    [
        nn.CrossEntropyLoss(),
        nn.CrossEntropyLoss(torch.tensor([1.0, 5, 0.2]).double(), label_smoothing=0.1),
        nn.CrossEntropyLoss(reduction="sum"),
        lambda o, t: (1 - o.softmax(dim=1).gather(1, t[:, None]).squeeze()).pow(3).mean(),
    ],
)
def test_probes_give_it_for_any_mean_over_rows_and_for_weights_of_any_kind(loss_fn):
    model = mlp(5, 4, 3).insert(1, nn.LayerNorm(4)).double()
    x, y = torch.randn(20, 5).double(), torch.randint(3, (20,))
    loss_fn(model(x), y).backward()
    with torch.no_grad():
        (_, first), (norm, rest), _ = probed(model, x, y, loss_fn, is_batched=True)
    assert_parallel(first[0], model[0].weight.grad)
    assert list(norm.parameters) == ["1.weight", "1.bias"]
    assert_parallel(torch.cat(rest), torch.cat([model[1].weight.grad, model[1].bias.grad]))


def test_a_layer_that_quantises_its_weights_is_probed_at_its_outputs():
    model, x = nn.Sequential(Quantised(5, 6), nn.Tanh(), nn.Linear(6, 3)), torch.randn(9, 5)
    assert [layer.kind for layer in traced(model, x, x[:, :3], MSE).layers] == ["dense", "dense"]


def error_rate(output, target):
    return (output.argmax(dim=1) != target).float().mean()


@pytest.mark.parametrize(
    ("outputs", "target", "loss_fn", "surrogate"),
    [
        (3, "labels", error_rate, "cross-entropy"),
        (3, "labels", lambda o, t: (o.numpy().argmax(1) != t.numpy()).mean(), "cross-entropy"),
        (1, "yes or no", lambda o, t: ((o[:, 0] > 0) != t).float().mean(), "the logistic loss"),
        (1, "values", lambda o, t: (o[:, 0] - t).abs().median(), "the squared error"),
        (1, "values", nn.HuberLoss(), None),
        (3, "labels", lambda o, t: (o.argmin(dim=1) != t).float().mean(), None),
    ],
)
def test_a_surrogate_is_chosen_from_the_targets_if_the_loss_agrees(
    outputs, target, loss_fn, surrogate
):
    x = torch.randn(60, 5)
    y = {"labels": x[:, :3].argmax(dim=1), "yes or no": x[:, 0] > 0, "values": x[:, 0]}[target]
    found = traced(mlp(5, 4, outputs), x, y, loss_fn).surrogate
    assert (found and found[0]) == surrogate


@given(
    size=st.tuples(st.integers(4, 9), st.integers(4, 9)),
    kernel=st.sampled_from([1, 2, 3, (2, 2), (2, 3)]),
    stride=st.sampled_from([None, 1, 2]),
    ceil_mode=st.booleans(),
)
def test_quick_pooling_gives_torchs_bits(size, kernel, stride, ceil_mode):
    x = torch.randn(2, 3, *size)
    with Unrolling():
        found = functional.max_pool2d(x, kernel, stride, ceil_mode=ceil_mode)
    assert found.equal(functional.max_pool2d(x, kernel, stride, ceil_mode=ceil_mode))
