"""Models from other libraries train as their users write them."""

import warnings

import pytest
import torch
from torch import nn

from psotrain import fit
from tests.helpers import mlp

pytestmark = pytest.mark.slow


def imported(name):
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip(name)


def trained(model, loss_fn=None, scores=lambda output: output, guide="auto"):
    """Return the result, once every weight has moved and unseen rows are classed well."""
    x = torch.randn(900, 8)
    y, before = x[:, :3].argmax(dim=1), [p.clone() for p in model.parameters()]
    options = {"guide": guide, "max_evals": 400, "seed": 0}
    result = fit(model, (x[:600], y[:600]), loss_fn or nn.CrossEntropyLoss(), **options)
    assert result.method == ("pso-rank+guide" if guide == "auto" else "pso-rank+backprop")
    assert guide == "auto" or not any("slowly" in x or "fails" in x for x in result.plan.notes)
    assert not any(p.equal(old) for p, old in zip(model.parameters(), before, strict=True))
    assert (scores(model.eval()(x[600:])).argmax(dim=1) == y[600:]).float().mean() > 0.8
    return result


class Spiking(nn.Module):
    """As in snntorch's tutorials: the neurons keep their own state, and time comes first."""

    def __init__(self):
        super().__init__()
        leaky, self.reset = imported("snntorch").Leaky, imported("snntorch.utils").reset
        self.net = nn.Sequential(
            nn.Linear(8, 32), leaky(0.9, init_hidden=True),
            nn.Linear(32, 3), leaky(0.9, init_hidden=True, output=True),
        )  # fmt: skip

    def forward(self, x):
        self.reset(self.net)
        return torch.stack([self.net(x)[0] for _ in range(5)])


@pytest.mark.parametrize(
    ("name", "guide"),
    [("ce_rate_loss", "auto"), ("ce_count_loss", "auto"), ("mse_count_loss", "backprop")],
)
def test_snntorchs_neurons_and_losses(name, guide):
    loss_fn = getattr(imported("snntorch.functional"), name)()
    assert trained(Spiking(), loss_fn, lambda spikes: spikes.sum(dim=0), guide).evaluator != "loop"


@pytest.mark.filterwarnings("ignore::UserWarning:brevitas", "ignore:Named tensors")
@pytest.mark.parametrize("guide", ["auto", "backprop"])
def test_brevitas(guide):
    layers = imported("brevitas.nn")
    model = nn.Sequential(
        layers.QuantLinear(8, 32, weight_bit_width=3),
        layers.QuantReLU(bit_width=3),
        layers.QuantLinear(32, 3, weight_bit_width=3),
    )
    assert trained(model, guide=guide).evaluator != "loop"


@pytest.mark.filterwarnings("ignore:Please use quant_min", "ignore::DeprecationWarning")
def test_torchs_fake_quantisation():
    quantization = imported("torch.ao.quantization")
    model = nn.Sequential(
        quantization.QuantStub(), *mlp(8, 32, 3, activation=nn.ReLU), quantization.DeQuantStub()
    )
    model.qconfig = quantization.get_default_qat_qconfig()
    trained(quantization.prepare_qat(model))
