"""The default uses forward passes only, and both guides train a model however it is spelled."""

import math

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.profiler import ProfilerActivity, profile

import psotrain
from tests.helpers import mlp
from tests.models import Between, xor


class Reads(nn.Module):
    def __init__(self, layer, width):
        super().__init__()
        self.layer, self.last = layer, nn.Linear(width, 3)

    def forward(self, x):
        h = self.layer(x)
        return self.last((h[0] if isinstance(h, tuple) else h).mean(dim=1))


# No size comes twice, so that a product's shapes tell which way it takes a weight.
MODELS = {
    "dense": lambda: (mlp(13, 70, 41, 3), [13]),
    "convolutional": lambda: (
        nn.Sequential(nn.Conv1d(2, 5, 3), nn.ReLU(), nn.Conv1d(5, 7, 4), Reads(nn.Tanh(), 19)),
        [2, 24],
    ),
    "recurrent": lambda: (Reads(nn.GRU(5, 11, batch_first=True), 11), [3, 5]),
    "attention": lambda: (
        Reads(nn.TransformerEncoderLayer(10, 2, 23, 0.0, batch_first=True), 10),
        [6, 10],
    ),
}


def ways_back(name, evals, **options):
    """Return the backward operations of a run, and its products with a transposed weight."""
    model, shape = MODELS[name]()
    data = torch.randn(100, *shape), torch.randint(3, (100,))
    matrices = [list(p.shape) for p in model.parameters() if p.ndim == 2]
    weights = [shape for shape in matrices if shape[::-1] not in matrices]
    with profile(activities=[ProfilerActivity.CPU], record_shapes=True) as seen:
        result = psotrain.fit(
            model, data, nn.CrossEntropyLoss(), max_evals=evals, seed=0, **options
        )
    backward, transposed = set(), set()
    for event in seen.profiler.kineto_results.events():
        op, shapes = event.name(), [shape for shape in event.shapes() if shape]
        if "backward" in op.lower() or "conv_transpose" in op:
            backward.add(op)
        is_product = op in ("aten::mm", "aten::addmm", "aten::bmm", "aten::baddbmm")
        if (is_product and shapes[-1][-2:] in weights) or (
            op == "mkldnn::_linear_pointwise" and shapes[1][::-1] in weights
        ):
            transposed.add(op)
    return result, backward, transposed


@pytest.mark.parametrize("name", MODELS)
def test_the_default_makes_no_backward_or_transposed_operation(name):
    result, backward, transposed = ways_back(name, 200)
    assert result.method == "pso-rank+guide" and "Gradient-free." in str(result.plan)
    assert not backward and not transposed


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_which_that_test_would_see(name):
    _, backward, transposed = ways_back(name, 40, guide="backprop")
    assert backward and transposed


def test_the_plan_points_to_backprop_only_where_layers_are_wide():
    narrow, wide = (
        psotrain.explain(mlp(20, width, 2), xor(), nn.CrossEntropyLoss()) for width in (32, 512)
    )
    assert not narrow.notes and "guide='backprop'" in wide.notes[0]


def attending(mask=-math.inf, by_einsum=False):
    def call(h):
        q, k, v, _ = h.view(-1, 4, 4, 8).unbind(1)
        scores = torch.einsum("bid,bjd->bij", q, k) if by_einsum else q @ k.mT
        shares = scores.masked_fill(torch.ones(4, 4).triu(1).bool(), mask).softmax(-1)
        mixed = torch.einsum("bij,bjd->bid", shares, v) if by_einsum else shares @ v
        return (mixed * q).flatten(1).repeat(1, 4)

    return Between(call)


def joining(copy):
    def call(h):
        parts = [h[:, :32]]
        for _ in range(2):
            parts.append(torch.cat(copy(parts), 1).relu())
        return torch.cat(parts, 1)

    return Between(call)


def gated(join):
    model = Between(lambda h: join(h, model.gate, h.relu()))
    model.gate = nn.Parameter(torch.zeros(128))
    return model


def shifted(weight):
    model = Between(lambda h: functional.layer_norm(h, (128,), weight, model.shift).relu())
    model.shift = nn.Parameter(torch.zeros(128))
    return model


def with_a_zero(h):
    return (h * (torch.arange(128) > 0)).sign()


def drawn(p):
    return (torch.rand_like(p) < p).float()


def hot(y):
    return torch.eye(2)[y]


CE = functional.cross_entropy
TWINS = {
    "a mask of -1e9": lambda odd: (attending(-1e9 if odd else -math.inf), CE),
    "two einsums of one shape": lambda odd: (attending(by_einsum=odd), CE),
    "a list that grows": lambda odd: (joining((lambda x: x) if odd else list), CE),
    "a gate at zero": lambda odd: (gated(torch.addcmul if odd else lambda a, g, b: a + g * b), CE),
    "a norm with no weight": lambda odd: (shifted(None if odd else torch.ones(128)), CE),
    "a zero before a sign": lambda odd: (Between(with_a_zero if odd else torch.sign), CE),
    "Bernoulli units": lambda odd: (
        Between(lambda h: (torch.bernoulli if odd else drawn)((8 * h).sigmoid())), CE
    ),
    "BCE": lambda odd: (
        Between(torch.relu),
        lambda z, y: functional.binary_cross_entropy(z.sigmoid(), hot(y))
        if odd
        else functional.binary_cross_entropy_with_logits(z, hot(y)),
    ),
    "batchmean": lambda odd: (
        Between(torch.relu),
        (lambda z, y: functional.kl_div(z.log_softmax(1), hot(y), reduction="batchmean"))
        if odd
        else CE,
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("guide", [True, "backprop"])
@pytest.mark.parametrize("name", TWINS)
def test_a_model_trains_as_well_as_its_twin_that_is_spelled_another_way(name, guide):
    def trained(odd):
        torch.manual_seed(0)
        model, loss = TWINS[name](odd)
        budget = 1500 if guide is True else 500
        return psotrain.fit(model, xor(), loss, guide=guide, max_evals=budget, seed=0)

    odd, usual = trained(True), trained(False)
    assert odd.best_loss < min(1.3 * usual.best_loss + 0.02, 0.6)
    assert "Probes train" not in str(odd.plan)
