"""Data as people have them. Each result is checked against the loss worked out by hand."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.nn import functional
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, TensorDataset

from psotrain import compare, fit
from tests.helpers import at, mlp, weights_of

MSE, CE = nn.MSELoss(), nn.CrossEntropyLoss()
GENERATOR = torch.Generator().manual_seed(0)
X, W = torch.randn(42, 3, generator=GENERATOR), torch.rand(42, 1, generator=GENERATOR)
Y, LABELS = X[:, :1] - X[:, 1:2], X.argmax(dim=1)
EDGES = torch.stack([torch.arange(41), torch.arange(1, 42)])
MASKED = Y.where(torch.arange(42)[:, None] % 4 > 0, math.nan)
WHOLE, ADJACENCY = (X * 3).long(), torch.eye(42).to_sparse()
FRAME = pd.get_dummies(pd.DataFrame({"size": X[:, 0], "kind": np.where(X[:, 1] > 0, "a", "b")}))
DUMMIES = torch.tensor(FRAME.to_numpy(np.float32))


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = mlp(3, 4, 1)


class Keywords(Net):
    def forward(self, features, *, gain=1):
        return self.net(features) * gain


class OwnLoss(Net):
    def forward(self, features, labels):
        return {"loss": MSE(self.net(features), labels), "logits": self.net(features)}


class TwoHeads(Net):
    def forward(self, x):
        return self.net(x), 2 * self.net(-x)


class Graph(Net):
    def forward(self, x, edges):
        return self.net(x.index_add(0, edges[1], x[edges[0]] / 9))


class Spreading(Net):
    def forward(self, x, adjacency):
        return self.net(torch.sparse.mm(adjacency, x))


def weighted(output, target, weight):
    return (weight * (output - target).square()).mean()


def both(outputs, targets):
    return MSE(outputs[0], targets[0]) + MSE(outputs[1], targets[1])


def masking(output, target):
    known = ~target.isnan()
    return (output[known] - target[known]).square().mean()


def one():
    return mlp(3, 4, 1)


def rows(**columns):
    return DataLoader([{key: x[i] for key, x in columns.items()} for i in range(42)], 21)


FORMS = {
    "a dict": (Keywords, {"features": X, "y": Y}, MSE, lambda m: MSE(m(X), Y)),
    "keywords": (Keywords, ({"gain": W, "features": X}, Y), MSE, lambda m: MSE(m(X, gain=W), Y)),
    "batches as dicts": (
        one, rows(image=X, label=Y, file=["a.png"] * 42), MSE, lambda m: MSE(m(X), Y)
    ),
    "a key for the loss": (
        Keywords, rows(features=X, target=Y, weight=W), weighted, lambda m: weighted(m(X), Y, W)
    ),
    "its own loss": (OwnLoss, rows(features=X, labels=Y), None, lambda m: m(X, Y)["loss"]),
    "its own loss, by position": (OwnLoss, (X, Y), None, lambda m: m(X, Y)["loss"]),
    "two targets": (TwoHeads, (X, (Y, W)), both, lambda m: both(m(X), (Y, W))),
    "two targets in a row": (
        TwoHeads, DataLoader(TensorDataset(X, Y, W), 21), both, lambda m: both(m(X), (Y, W))
    ),
    "two targets, collated": (
        TwoHeads,
        DataLoader([(x, (y, w)) for x, y, w in zip(X, Y, W, strict=True)], 2),
        both,
        lambda m: both(m(X), (Y, W)),
    ),
    "weights": (one, (X, Y, W), weighted, lambda m: weighted(m(X), Y, W)),
    "flat targets and weights": (one, (X, Y[:, 0], W), weighted, lambda m: weighted(m(X), Y, W)),
    "no targets": (one, X, lambda o: (o - 1).abs().mean(), lambda m: (m(X) - 1).abs().mean()),
    "dummies": (one, (FRAME, pd.Series(Y[:, 0])), MSE, lambda m: MSE(m(DUMMIES), Y)),
    "integers": (one, (WHOLE.numpy(), Y), MSE, lambda m: MSE(m(WHOLE.float()), Y)),
    "masked": (one, (X, MASKED), masking, lambda m: masking(m(X), MASKED)),
    "a graph": (Graph, ((X, EDGES), Y), MSE, lambda m: MSE(m(X, EDGES), Y)),
    "sparse": (one, (X.to_sparse(), Y), MSE, lambda m: MSE(m(X), Y)),
    "SciPy's sparse": (one, (scipy.sparse.csr_matrix(X), Y), MSE, lambda m: MSE(m(X), Y)),
    "a sparse graph": (Spreading, (X, ADJACENCY, Y), MSE, lambda m: MSE(m(X, ADJACENCY), Y)),
    "NumPy's mean": (one, (X, Y), lambda o, t: np.mean((o - t) ** 2), lambda m: MSE(m(X), Y)),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("guide", [False, "auto"])
@pytest.mark.parametrize("form", FORMS)
def test_it_trains_on_the_loss_that_was_meant(form, guide):
    make, data, loss_fn, by_hand = FORMS[form]
    before = by_hand(model := make()).item()
    options = {"max_evals": 2000, "callback": at(30 if guide is False else 8), "guide": guide}
    result = fit(model, data, loss_fn, seed=0, **options)
    assert result.best_loss == pytest.approx(by_hand(model).item(), rel=1e-3, abs=1e-7)
    assert result.best_loss < 0.9 * before


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels", [LABELS[:, None], LABELS.double(), LABELS.int(), LABELS.float()[:, None]]
)
@pytest.mark.parametrize(
    "loss_fn",
    [
        CE,
        nn.CrossEntropyLoss(torch.tensor([1.0, 2, 3])),
        lambda o, t: functional.nll_loss(o.log_softmax(dim=1), t),
        lambda o, t: (o.argmax(dim=1) != t).float().mean(),
    ],
)
def test_class_labels_in_any_form(labels, loss_fn):
    before = loss_fn((model := mlp(3, 4, 3))(X), LABELS).item()
    result = fit(model, (X, labels), loss_fn, max_evals=400, seed=0)
    assert before > result.best_loss == pytest.approx(loss_fn(model(X), LABELS).item(), rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": {"x": X, "answer": Y}}, "no key for its targets: use one of labels"),
        ({"data": (X, Y, W)}, "MSELoss takes one tensor of targets.*weight"),
        ({"data": X}, r"give \(x, x\)"),
        ({"loss_fn": None}, "give a loss_fn"),
        ({"data": X, "loss_fn": None}, "with no loss_fn, the model must return a scalar"),
        ({"data": (X, MASKED)}, "targets of data hold NaN or infinity, first in row 0"),
        ({"data": (pd.DataFrame({"a": ["x"] * 42}), Y)}, "get_dummies"),
        ({"model": Graph(), "data": ((X, EDGES), Y), "batch_size": 8}, "an input has no rows"),
        ({"model": Graph(), "data": ((X, EDGES), Y), "validation": 0.2}, "an input has no rows"),
        ({"validation": 20}, "share between 0 and 1"),
        ({"data": DataLoader(TensorDataset(X, Y)), "validation": 0.2}, "loader of its own"),
        ({"model": nn.Linear(3, 1, dtype=torch.cfloat)}, "complex.*view_as_real"),
    ],
)
def test_the_error_shows_the_form_to_use(change, message):
    options = {"model": one(), "data": (X, Y), "loss_fn": MSE, "max_evals": 900} | change
    before = weights_of(options["model"])
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)
    assert weights_of(options["model"]).equal(before)


def test_nan_in_a_later_batch_is_refused_too():
    with pytest.raises(ValueError, match="targets of a batch of data hold NaN"):
        fit(one(), DataLoader(TensorDataset(X, MASKED.flip(0)), 1), MSE, max_evals=900)


def test_the_advice_on_complex_weights_works():
    class Complex(nn.Module):
        def __init__(self):
            super().__init__()
            self.w = nn.Parameter(torch.view_as_real(torch.ones(2, dtype=torch.cfloat)))

        def forward(self, z):
            return z @ torch.view_as_complex(self.w)

    z, w, model = torch.randn(30, 2, dtype=torch.cfloat), torch.tensor([1j, 2 - 1j]), Complex()
    fit(model, (z, z @ w), lambda o, t: (o - t).abs().mean(), max_evals=4000, seed=0)
    assert torch.view_as_complex(model.w).allclose(w, atol=0.02)


class Endless(torch_data.Sampler):
    def __iter__(self):
        return itertools.cycle(range(42))


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": Endless(), "batch_size": 7},
        {"batch_sampler": torch_data.BatchSampler(Endless(), 7, False)},
        {"drop_last": True, "batch_size": 16, "shuffle": True},
    ],
)
def test_best_loss_is_that_of_every_row_once(options):
    result = fit(model := one(), DataLoader(TensorDataset(X, Y), **options), MSE, max_evals=300)
    assert result.best_loss == pytest.approx(MSE(model(X), Y).item(), rel=1e-5)


def test_a_distributed_sampler_is_refused_among_ranks_and_reshuffled_alone():
    data = TensorDataset(X, Y)
    sampler = torch_data.DistributedSampler(data, num_replicas=2, rank=0)
    with pytest.raises(ValueError, match="remove the DistributedSampler"):
        fit(one(), DataLoader(data, 21, sampler=sampler), MSE, distributed=True)
    seen, loader = set(), DataLoader(data, 21, sampler=sampler)
    fit(
        one(),
        loader,
        lambda o, t: seen.update(t.flatten().tolist()) or MSE(o, t).item(),
        max_evals=1500,
    )
    assert len(seen) > 30


@pytest.mark.parametrize("as_dataset", [False, True])
def test_a_share_is_held_out_by_the_seed(as_dataset):
    x, y = torch.arange(100.0)[:, None] / 100, (torch.arange(100) < 10).float()[:, None]
    data = torch_data.Subset(TensorDataset(x, y), range(100)) if as_dataset else (x, y)

    def split(seed):
        seen, model = {}, nn.Linear(1, 1)
        model.register_forward_hook(lambda m, i, o: seen.update({len(o): i[0]}))
        result = fit(model, data, nn.L1Loss(), validation=0.2, max_evals=60, seed=seed)
        kept, held = ((100 * seen[count]).round().long().flatten() for count in (80, 20))
        assert sorted([*kept, *held]) == list(range(100))
        assert result.validation_loss == pytest.approx((model(x) - y)[held].abs().mean().item())
        return held

    assert split(0).equal(split(0)) and not split(0).equal(split(1))
    assert as_dataset or (split(2) < 10).sum() == 2


def test_compare_holds_out_the_same_rows_for_all():
    report = compare(one(), (X, Y, W), weighted, ["pso", "adam"], 2, 0.25, max_evals=200)
    assert all(row["validation_loss"] < 0.5 for row in report.rows)


def test_lists_of_rows_are_rows():
    x = torch.randn(4, 4)
    for data in ((rows := list(x.numpy()), rows), (x, list(x))):
        model = mlp(4, 3, 4)
        result = fit(model, data, nn.L1Loss(), max_evals=40)
        assert result.best_loss == pytest.approx((model(x) - x).abs().mean().item())


def test_a_loss_that_needs_a_rare_class_keeps_all_rows():
    x, y = torch.randn(2500, 4), (torch.arange(2500) % 400 == 0).float()
    result = fit(
        mlp(4, 48, 1), (x, y), lambda o, t: o.mean() - o[t == 1].min(), subspace=2, max_evals=400
    )
    assert result.batch_size is None


@pytest.mark.parametrize(
    "loss_fn",
    [
        lambda o, t: ((o - t) / t.std()).square().mean(),
        lambda o, t: (o.view(16) - t.view(16)).norm(),
    ],
    ids=["NaN", "error"],
)
def test_a_short_batch_that_training_drops_may_fail(loss_fn):
    x, model = torch.randn(33, 3), mlp(3, 4, 1)
    loader = DataLoader(TensorDataset(x, x[:, :1]), 16, drop_last=True)
    result = fit(model, loader, loss_fn, max_evals=60)
    expected = sum(loss_fn(model(a), b).item() for a, b in loader) / 2
    assert result.best_loss == pytest.approx(expected, rel=1e-4)


def test_batches_of_uneven_sizes_all_count():
    class Buckets:
        def __iter__(self):
            return iter([list(range(40)), *([i, i + 1] for i in range(40, 64, 2))])

    x, model = torch.randn(64, 3), mlp(3, 4, 1)
    loader = DataLoader(TensorDataset(x, y := torch.arange(64.0)[:, None]), batch_sampler=Buckets())
    result = fit(model, loader, nn.L1Loss(), max_evals=60)
    assert result.best_loss == pytest.approx((model(x) - y).abs().mean().item())
