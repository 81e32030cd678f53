"""Models that lean on the corners of torch: their own modes, buffers, dtypes and wrappers."""

import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.attention.bias import causal_upper_left
from torch.nn.utils import parametrizations
from torch.utils.data import DataLoader, TensorDataset

from psotrain import fit
from psotrain.nn.kernels.modes import Unrolling
from tests.helpers import at, mlp

MSE = nn.MSELoss()
both_ways = pytest.mark.parametrize("algorithm", ["pso-rank+guide", "pso-rank"])


def small_data(offset=0.0):
    x = torch.randn(200, 4)
    return x + offset, x[:, :1] - 2 * x[:, 1:2]


def small_net():
    return mlp(4, 16, 1, activation=nn.ReLU)


def trained(model, data, loss_fn=MSE, **options):
    return fit(model, data, loss_fn, **{"max_evals": 2000, "seed": 0} | options)


@torch.no_grad()
def error(model, data):
    return float(MSE(model(data[0]).float(), data[1]))


class Lora(nn.Linear):
    def __init__(self):
        super().__init__(4, 1)
        self.requires_grad_(False)
        self.a, self.b = nn.Parameter(torch.randn(2, 4) / 2), nn.Parameter(torch.zeros(1, 2))
        self.is_merged = False

    def train(self, mode=True):
        if self.is_merged == mode:
            self.weight.data += (-1 if mode else 1) * self.b @ self.a
            self.is_merged = not mode
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) + (0 if self.is_merged else x @ self.a.T @ self.b.T)


@both_ways
@pytest.mark.parametrize("looks", [False, True])
def test_modes_go_back_through_the_modules_own_train(algorithm, looks):
    model, data, seen = nn.Sequential(Lora(), nn.Dropout(0).eval()), small_data(), []
    frozen = model[0].weight.clone()

    def look(status):
        seen.append(error(model.eval(), data))

    trained(model, data, validation=0.2, algorithm=algorithm, callback=look if looks else None)
    assert [m.training for m in model.modules()] == [True, True, False]
    assert not model[0].is_merged and model[0].weight.equal(frozen)
    assert max(error(model, data), error(model.eval(), data), *seen[-1:]) < 0.1


class Centring(nn.Module):
    def __init__(self, momentum):
        super().__init__()
        self.momentum = momentum
        self.register_buffer("mean", torch.zeros(8))

    def forward(self, x):
        if not self.training:
            return x - self.mean
        self.mean = self.mean.lerp(x.mean(dim=0).detach(), self.momentum)
        return x - x.mean(dim=0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("norm", "wrap"),
    [
        (lambda: nn.BatchNorm1d(8), torch.jit.script),
        (lambda: nn.BatchNorm1d(8, momentum=0.01), torch.jit.script),
        (lambda: Centring(0.003), lambda model: model),
    ],
)
def test_every_running_average_fits_the_final_weights(norm, wrap):
    model, data = wrap(mlp(4, 8, 1).insert(1, norm())), small_data(3)
    result = trained(model, data, max_evals=900)
    assert error(model.eval(), data) == pytest.approx(result.best_loss, rel=0.05, abs=0.005)


@pytest.mark.slow
@both_ways
@pytest.mark.parametrize("outputs", [1, 4])
@pytest.mark.parametrize("wrap", [parametrizations.spectral_norm, nn.utils.spectral_norm])
def test_a_spectral_norm_is_one(wrap, outputs, algorithm):
    x, layer = torch.randn(200, 8), wrap(nn.Linear(8, outputs))
    trained(layer, (x, 5 * x[:, :outputs]), algorithm=algorithm, max_evals=200)
    layer.eval()(x)
    assert float(torch.linalg.matrix_norm(layer.weight.detach(), 2)) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
@both_ways
@pytest.mark.parametrize("kind", [nn.Embedding, nn.EmbeddingBag])
@pytest.mark.parametrize("options", [{"padding_idx": 0, "max_norm": 1}, {"padding_idx": -1}])
def test_a_padding_row_stays(kind, options, algorithm):
    x = torch.randint(10, (200, 1))
    model = nn.Sequential(kind(10, 4, **options), nn.Flatten(), nn.Linear(4, 1))
    result = trained(model, (x, (x % 2).float()), algorithm=algorithm, max_evals=900)
    assert not model[0].weight[options["padding_idx"]].any() and result.best_loss < 0.15


@pytest.mark.parametrize(
    "loss_fn",
    [
        nn.CrossEntropyLoss(weight=torch.tensor([1.0, 10, 1])),
        nn.CrossEntropyLoss(ignore_index=2),
        lambda out, y: functional.nll_loss(out.log_softmax(1), y, torch.tensor([5.0, 1, 2])),
    ],
)
def test_batches_count_as_their_class_weights_do(loss_fn):
    x, y = torch.randn(200, 4), torch.arange(200) // 90
    loader = DataLoader(TensorDataset(x, y), 32, shuffle=False)
    with warnings.catch_warnings(action="ignore"):
        result = trained(model := nn.Linear(4, 3), loader, loss_fn, max_evals=300)
    assert result.best_loss == pytest.approx(loss_fn(model(x), y).item(), rel=1e-5)


class Wrapped(nn.Module):
    def __init__(self, run):
        super().__init__()
        self.net, self.run, self.bias = small_net(), run, nn.Parameter(torch.tensor(0.0))

    def forward(self, x):
        return self.run(self, x)


def autocast(self, x):
    with torch.autocast("cpu", torch.bfloat16):
        return self.net(x)


def cast(dtype, self, x):
    first, _, last = self.net
    h = functional.linear(x.to(dtype), first.weight.to(dtype), first.bias.to(dtype))
    return last(h.relu().float())


INSIDE = {
    "autocast": autocast,
    "autocast, then float": lambda self, x: autocast(self, x).float(),
    "doubles": partial(cast, torch.float64),
    "halves": partial(cast, torch.bfloat16),
    "a double output": lambda self, x: self.net(x).double(),
    "0-d bias": lambda self, x: functional.linear(self.net[:2](x), self.net[2].weight, self.bias),
    "one bias for all": lambda self, x: self.net[2](
        functional.linear(x, self.net[0].weight, self.bias[None]).relu()
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["auto", "pso-rank", "pso-rank+guide"])
@pytest.mark.parametrize("name", INSIDE)
def test_other_dtypes_and_shapes_inside_the_forward_pass(name, algorithm):
    model, data = Wrapped(INSIDE[name]), small_data()
    trained(model, data, algorithm=algorithm)
    assert error(model, data) < 0.15


class Encoded(nn.Module):
    def __init__(self):
        super().__init__()
        layer = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
        self.encoder = nn.TransformerEncoder(layer, 1).requires_grad_(False).eval()
        self.head = nn.Linear(4, 1)

    def forward(self, x, mask):
        return self.head(self.encoder(x, src_key_padding_mask=mask)[:, 0])


@pytest.mark.filterwarnings("ignore:.*nested tensors")
@both_ways
def test_a_frozen_encoder_with_padding(algorithm):
    x, mask = torch.randn(100, 5, 4), torch.arange(5) >= torch.randint(2, 6, (100, 1))
    teacher, model = Encoded(), Encoded()
    model.encoder = teacher.encoder
    y = teacher(x, mask).detach()
    trained(model, (x, mask, y), nn.L1Loss(), algorithm=algorithm, max_evals=900)
    assert MSE(model(x, mask), y) < 0.05 * y.var()


def test_a_compiled_model_is_never_compiled():
    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    graphs, data = [], small_data()
    model = torch.compile(small_net(), fullgraph=True, backend=backend)
    assert trained(model, data).best_loss < 0.05 and not graphs
    assert error(model, data) < 0.05 and graphs


@pytest.mark.parametrize("rows", [200, 7])
def test_an_exported_model_is_told_what_to_pass(rows):
    x, y = small_data()
    with pytest.raises(ValueError, match="before the export"):
        trained(torch.export.export(small_net(), (x[:rows],)).module(), (x, y))


BUFFERS = {
    "coo": lambda: torch.eye(4).to_sparse(),
    "csr": lambda: torch.eye(4).to_sparse_csr(),
    "expanded": lambda: torch.ones(1).expand(4, 4),
    "nan": lambda: torch.eye(4).masked_fill(torch.eye(4) == 0, torch.nan),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Sparse")
@both_ways
@pytest.mark.parametrize("name", BUFFERS)
def test_buffers_of_any_layout(name, algorithm, tmp_path):
    def run(self, x):
        if self.table.layout != torch.strided:
            return self.net((self.table @ x.T).T)
        return self.net(x * self.table.diagonal())

    model, data = Wrapped(run), small_data()
    model.register_buffer("table", BUFFERS[name]())
    for callback in (at(2), None):
        trained(model, data, algorithm=algorithm, checkpoint=tmp_path / "run", callback=callback)
    assert error(model, data) < 0.15


def test_a_mask_that_holds_no_values_speaks_for_itself():
    x = torch.randn(2, 3, 5, 4)
    with Unrolling():
        found = functional.scaled_dot_product_attention(x, x, x, causal_upper_left(5, 5))
    expected = functional.scaled_dot_product_attention(x, x, x, is_causal=True)
    assert found.allclose(expected, atol=1e-5)
