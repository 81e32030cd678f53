"""One call on a population, against a plain call for each row's own weights."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from psotrain.nn.evolve.noise import LoopNoise
from psotrain.nn.evolve.population import Population
from psotrain.nn.model.network import Network
from psotrain.nn.scaling.layers import Observer
from psotrain.swarm.random import Random
from tests.helpers import CPU, mlp


class Parts(nn.Module):
    def __init__(self, **parts):
        super().__init__()
        for name, part in parts.items():
            setattr(self, name, part)


def twice(cell):
    return lambda m, x: cell(m.part(x, m.part(x)))


def kept_state(m, x):
    m.state = torch.zeros(len(x), 4, dtype=x.dtype)
    for _ in range(2):
        m.state = m.part(x, m.state)
    return m.state


def vector(*shape):
    return nn.Parameter(torch.randn(shape))


CASES = {
    "dense": (lambda: mlp(5, 4, 3), lambda m, x: m.part(x), True),
    "no bias": (lambda: nn.Linear(5, 3, bias=False), lambda m, x: m.part(x), True),
    "submodules": (lambda: mlp(5, 4, 5), lambda m, x: m.part[0](m.part(x)), True),
    "items": (lambda: mlp(1, 4, 2), lambda m, x: m.part(x[..., None]), True),
    "folded": (lambda: mlp(1, 2), lambda m, x: m.part(x.reshape(-1, 1)).view(len(x), -1), True),
    "GRU cell": (lambda: nn.GRUCell(5, 4), twice(lambda h: h), True),
    "LSTM cell": (lambda: nn.LSTMCell(5, 4), twice(lambda state: state[1]), True),
    "kept state": (lambda: nn.RNNCell(5, 4), kept_state, True),
    "LSTM": (
        lambda: nn.LSTM(1, 4, 2, batch_first=True), lambda m, x: m.part(x[..., None])[0], True
    ),
    "attention": (
        lambda: nn.TransformerEncoderLayer(4, 2, 7, 0.0, batch_first=True),
        lambda m, x: m.part(x[..., None] * torch.arange(4)),
        True,
    ),
    "convolution": (lambda: nn.Conv1d(1, 3, 2), lambda m, x: m.part(x[:, None]), False),
    "norm": (lambda: nn.BatchNorm1d(5), lambda m, x: m.part(x), False),
    "embedding": (lambda: nn.Embedding(2, 3), lambda m, x: m.part((x > 0).long()), False),
    "signs": (lambda: vector(3, 5), lambda m, x: functional.linear(x, m.part.tanh()).sign(), False),
    "a product": (lambda: vector(5, 3), lambda m, x: x @ m.part, False),
    "a first state": (lambda: vector(5), lambda m, x: x * m.part.expand(len(x), -1), False),
    "a penalty": (lambda: mlp(5, 3), lambda m, x: m.part(x) + m.part[0].weight.norm(), False),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
@given(pairs=st.sampled_from([1, 3]))
@torch.no_grad()
def test_each_row_has_the_weights_that_its_noise_stands_for(name, pairs):
    (make, call, is_low_rank), centres = CASES[name], 3
    model, x = Parts(part=make()).double().eval(), torch.randn(2 * centres * pairs, 5).double()
    network, random = Network(model), Random(0, CPU, torch.float64)
    with Observer(network) as seen:
        call(model, 3 * x + 1)
    noise = LoopNoise(network, {name: x.bias for name, x in seen.samples().items()})
    noise.measure(seen.samples(), random)
    assert bool(noise.layers) == is_low_rank
    points = network.read() + random.normal(centres, network.layout.dim)
    probes = noise.draw(random.uniform(centres), pairs, random)
    with Population(network, len(x), *noise.for_rows(points, probes)):
        found = call(model, x)
    for row in range(len(x)):
        centre, side, pair = torch.unravel_index(torch.tensor(row), (centres, 2, pairs))
        shares = torch.zeros(centres, pairs).double()
        shares[centre, pair] = 1 - 2 * side
        network.write(points[centre] + noise.combined(probes, shares))
        torch.testing.assert_close(found[row], call(model, x)[row])


@torch.no_grad()
def test_noise_of_one_moves_a_layer_s_outputs_by_one_in_any_units():
    layer, x = (
        nn.Linear(6, 50),
        torch.randn(240, 6) * torch.logspace(-4, 4, 6) + 300 * torch.eye(6)[5],
    )
    layer.weight.zero_()
    network, random = Network(layer), Random(0, CPU, torch.float32)
    with Observer(network) as seen:
        plain = layer(x)
    noise = LoopNoise(network, {name: x.bias for name, x in seen.samples().items()})
    noise.measure(seen.samples(), random)
    probes = noise.draw(torch.ones(1), 120, random)
    with Population(network, 240, *noise.for_rows(network.read()[None], probes)):
        assert (layer(x) - plain).std() == pytest.approx(1, rel=0.2)
