"""Ordinary work on a GPU. Each job runs on the CPU too, which shows at least that it is fair."""

import time

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, Dataset, TensorDataset

import psotrain
from psotrain.nn.data.batch import Batch
from psotrain.nn.data.opening import _Shuffling
from psotrain.nn.model.losses import Loss
from psotrain.nn.model.plainness import widened
from tests.helpers import at, mlp, needs_cuda, sphere

ON_EACH = pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
X = torch.randn(400, 8, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] + X[:, 1].abs() > 0.8).long()


def assert_learns(model, data, loss_fn, device, share=0.7, **options):
    """The model and the data stay on the host: `device` is all that the caller adds."""
    with torch.no_grad():
        before = float(np.mean(np.asarray(loss_fn(model(data[0]), data[1]))))
    usual = {"max_evals": 400, "seed": 0, "device": device}
    result = psotrain.fit(model, data, loss_fn, **usual | options)
    assert result.best_loss < share * before and next(model.parameters()).is_cpu
    return result


def in_numpy(output, target):
    return np.abs(output.numpy()[:, 0] - target.numpy())


@ON_EACH
@pytest.mark.parametrize("loss_fn", [in_numpy, nn.CrossEntropyLoss(torch.tensor([1.0, 3]))])
def test_a_loss_gets_tensors_where_it_can_read_them(loss_fn, device):
    result = assert_learns(mlp(8, 16, 2), (X, Y), loss_fn, device)
    assert ("copies them to the CPU" in str(result.plan)) == (device != "cpu")


class Away(torch.Tensor):
    """Stands for a tensor on a GPU: only `cpu` gives one that NumPy can read."""

    is_cpu = False

    def cpu(self):
        return self.as_subclass(torch.Tensor)

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        return self.cpu().numpy()


def test_and_so_it_does_on_an_emulated_device():
    output, target = X[:, :2].as_subclass(Away), Y.as_subclass(Away)
    loss = Loss(in_numpy, output, Batch((X,), target))
    expected = (X[:, 0] - Y).abs().mean()
    assert loss.is_on_host and loss.plain(output, (target,), X) == pytest.approx(expected)


@ON_EACH
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("algorithm", ["auto", "pso-rank"])
def test_a_model_of_half_precision_trains_and_stays_one(algorithm, dtype, device):
    model = mlp(8, 16, 2).insert(1, nn.BatchNorm1d(16)).to(dtype)
    options = {"algorithm": algorithm, "max_evals": 900, "seed": 0, "device": device}
    result = psotrain.fit(model, (X.to(dtype), Y), functional.cross_entropy, **options)
    assert {x.dtype for x in model.state_dict().values()} == {dtype, torch.int64}
    assert result.best_x.cpu().equal(nn.utils.parameters_to_vector(model.parameters()).float())
    true = functional.cross_entropy(model.float()(X.to(dtype).float()), Y).item()
    assert result.best_loss == pytest.approx(true, rel=1e-2) and true < 0.5


def test_a_buffer_that_a_move_replaces_gets_its_dtype_back():
    with widened(model := nn.BatchNorm1d(3).bfloat16()):
        model.running_mean = model.running_mean.clone()
    assert model.running_mean.dtype == torch.bfloat16


class Through(nn.Module):
    def __init__(self, call):
        super().__init__()
        self.first, self.last, self.call = nn.Linear(8, 64), nn.Linear(64, 2), call
        self.register_buffer("table", torch.linspace(-1, 1, 16) ** 3)

    def forward(self, x):
        return self.last(self.call(self, self.first(x).sigmoid()))


RANGE_CHECKED = {
    "bernoulli": lambda _, p: torch.bernoulli(p),
    "a table": lambda model, p: model.table[(15 * p).round().long()],
}


@pytest.mark.slow
@ON_EACH
@pytest.mark.parametrize("guide", [True, "backprop"])
@pytest.mark.parametrize("name", RANGE_CHECKED)
def test_a_call_that_checks_its_range_trains(name, guide, device):
    model = Through(RANGE_CHECKED[name])
    assert_learns(model, (X, Y), functional.cross_entropy, device, 0.9, guide=guide)


@ON_EACH
def test_a_seed_repeats_with_an_embedding(device):
    def run():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Embedding(5, 8), nn.Flatten(), nn.Tanh(), nn.Linear(64, 2))
        tokens = (X + 2).clamp(0, 4).long()
        return assert_learns(model, (tokens, Y), functional.cross_entropy, device).best_x

    assert run().equal(run())


class Noisy(Dataset):
    def __init__(self, device):
        self.x, self.y = X.to(device), Y.to(device)

    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        return self.x[index] + 0.01 * torch.randn(8), self.y[index]


@ON_EACH
def test_a_dataset_trains_under_a_default_device_and_a_loader_from_the_host(device):
    options = {"max_evals": 150, "seed": 0, "device": device}
    with torch.device(device):
        result = psotrain.fit(mlp(8, 8, 2), Noisy(device), nn.CrossEntropyLoss(), **options)
    assert result.best_loss < 0.6  # Guessing gives 0.69.
    loader = DataLoader(TensorDataset(X, Y), 100, shuffle=True, pin_memory=device != "cpu")
    assert psotrain.fit(mlp(8, 8, 2), loader, nn.CrossEntropyLoss(), **options).best_loss < 0.6


def test_rows_are_shuffled_on_the_host_as_torch_shuffles_them():
    expected = list(torch.utils.data.RandomSampler(range(9)))
    torch.manual_seed(0)
    with torch.device("meta"):
        assert list(_Shuffling(range(9))) == expected


@ON_EACH
def test_a_worker_s_function_that_uses_a_gpu_is_refused_by_name(device):
    def f(x):
        if device == "cpu":
            raise RuntimeError("Cannot re-initialize CUDA in forked subprocess")
        return sphere(x - goal)

    goal = torch.ones(2, device=device)
    with pytest.raises(ValueError, match="workers run on the CPU"):
        psotrain.minimize(f, (-1, 2), dim=2, workers=2, max_evals=30, device=device)


@needs_cuda
def test_a_checkpoint_resumes_exactly_there_and_goes_on_on_the_cpu(tmp_path):
    def run(**options):
        torch.manual_seed(0)
        usual = {"max_evals": 900, "seed": 0, "device": "cuda"}
        return psotrain.fit(mlp(8, 40, 2), (X, Y), functional.cross_entropy, **usual | options)

    first, _ = (run(checkpoint=tmp_path / name, callback=at(6)) for name in "ab")
    assert run(checkpoint=tmp_path / "a").best_x.equal(run().best_x)
    assert run(checkpoint=tmp_path / "b", device="cpu").best_loss < first.best_loss


@needs_cuda
def test_the_host_stays_within_a_generation_of_the_device_when_time_limits_a_run():
    def f(x):
        torch.cuda._sleep(20_000_000)
        ends.append(torch.cuda.current_stream().record_event())
        waiting.append(sum(not end.query() for end in ends))
        time.sleep(0.001)
        return sphere(x)

    ends, waiting = [], []
    options = {"algorithm": "pso", "max_seconds": 600, "callback": at(20), "device": "cuda"}
    psotrain.minimize(f, (-1, 2), dim=3, **options)
    assert max(waiting) <= 2
