"""Checkpoints outlive changes to psotrain's defaults and to torch."""

import dataclasses
import json
import re
import shutil
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import Subset, TensorDataset

from psotrain import fit, minimize
from psotrain.algorithms import PSORank
from psotrain.algorithms.registry import REGISTRY
from psotrain.nn.planning import swarm_rules as rules
from psotrain.running.migrations import FORMAT
from tests.helpers import at, sphere
from tests.running.stored_runs import (
    CALLS,
    FITS,
    STOPPED_AT,
    function,
    guided,
    network,
    rows,
    training,
)

SAMPLES = Path(__file__).parents[1] / "samples"
HISTORIES = json.loads((SAMPLES / "checkpoints-1" / "histories.json").read_text())
MAE = nn.L1Loss()


def assert_resumes(call, name, sample, tmp_path):
    path, seen, released = shutil.copy(SAMPLES / sample, tmp_path), [], HISTORIES[name]
    result = call(checkpoint=path, callback=lambda s: seen.append(s) or s.generation == 20)
    assert seen[0].generation == STOPPED_AT + 1
    # Only the first few: another processor rounds differently, and in time the runs part ways.
    count = len(released["losses"])
    assert result.history.evals[:count] == released["evals"]
    assert result.history[:count] == pytest.approx(released["losses"], rel=1e-4)
    assert result.best_loss < result.history[0]
    assert call(checkpoint=path, callback=at(22)).history[:count] == result.history[:count]


@pytest.mark.parametrize("name", CALLS)
def test_a_released_checkpoint_resumes(name, tmp_path):
    assert_resumes(CALLS[name], name, f"checkpoints-1/{name}.pt", tmp_path)


@pytest.mark.parametrize("name", ["algorithms/apso", "fit/subspace", "fit/batch-norm"])
def test_so_does_one_of_format_2(name, tmp_path):
    assert_resumes(CALLS[name], name, f"checkpoints-2/{Path(name).name}.pt", tmp_path)


def test_and_one_with_the_guide(tmp_path):
    path, seen = shutil.copy(SAMPLES / "checkpoints-2" / "guide.pt", tmp_path), []
    resumed, whole = guided(checkpoint=path, callback=seen.append), guided()
    assert (seen[0].generation, resumed.method) == (STOPPED_AT + 1, "pso-rank+guide")
    assert resumed.best_loss == pytest.approx(whole.best_loss, rel=0.5)


@pytest.mark.parametrize("name", ["layer-norm", "batch-norm"])
def test_and_one_made_under_an_older_torch(name, tmp_path):
    assert_resumes(FITS[name], f"fit/{name}", f"checkpoints-1/torch-2.6/{name}.pt", tmp_path)


@pytest.mark.parametrize("sample", ["checkpoints-1/fit", "checkpoints-2"])
def test_and_under_a_torch_that_describes_layers_anew(sample, tmp_path, monkeypatch):
    def make():
        model = network(4, 3, nn.BatchNorm1d(3))
        model[1].a_new_option = True
        return model

    def call(**options):
        return training(make, MAE, **options)

    monkeypatch.setattr(nn.BatchNorm1d, "extra_repr", lambda self: "other words")
    assert_resumes(call, "fit/batch-norm", f"{sample}/batch-norm.pt", tmp_path)


@pytest.mark.parametrize(
    ("between", "options", "part"),
    [
        ([nn.BatchNorm1d(3, eps=0.5)], {}, "model"),
        ([nn.BatchNorm1d(3), nn.ReLU()], {}, "model"),
        ([nn.LayerNorm(3)], {}, "model"),
        ([nn.BatchNorm1d(3)], {"validation": rows(8, 4)}, "validation"),
    ],
)
def test_another_model_is_still_refused(between, options, part, tmp_path):
    path, model = (
        shutil.copy(SAMPLES / "checkpoints-2" / "batch-norm.pt", tmp_path),
        network(4, 3, *between),
    )
    before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    with pytest.raises(ValueError, match=f"differs in its {part}"):
        training(lambda: model, MAE, checkpoint=path, **options)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_format_1_knows_another_model_by_its_size_or_its_loss(tmp_path):
    path = shutil.copy(SAMPLES / "checkpoints-1" / "fit" / "batch-norm.pt", tmp_path)
    with pytest.raises(ValueError, match="differs in its model"):
        training(lambda: network(4, 3), MAE, checkpoint=path)
    result = training(lambda: network(4, 3, nn.BatchNorm1d(3, eps=0.5)), MAE, checkpoint=path)
    assert "its records are dropped" in str(result.plan)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LaterPSORank(PSORank):
    alpha: float = 0.3
    novelty: float = 0.0


@pytest.fixture
def change_the_defaults(monkeypatch):
    def change():
        monkeypatch.setitem(REGISTRY, "pso-rank", LaterPSORank)
        monkeypatch.setattr(PSORank, "usual_particles", 11)
        monkeypatch.setattr(rules, "DEFAULT_EVALS", {"search": 500, "solve": 500})
        monkeypatch.setattr(rules, "DEFAULT_BATCH", 100)
        monkeypatch.setattr(rules, "_DEFAULT_DIRECTIONS", 3)
        monkeypatch.setattr(rules, "_WIDE_INPUTS", 500)

    return change


@pytest.mark.parametrize("name", [*(f"fit/{name}" for name in FITS), "algorithms/pso-rank"])
def test_changed_defaults_do_not_reach_a_resumed_run(name, change_the_defaults, tmp_path):
    change_the_defaults()
    assert_resumes(CALLS[name], name, f"checkpoints-1/{name}.pt", tmp_path)


def test_nor_does_a_new_budget(change_the_defaults, tmp_path):
    data = Subset(TensorDataset(*rows(64, 4)), range(64))

    def call(**options):
        return fit(network(4, 3), data, MAE, algorithm="pso-rank", validation=data, **options)

    whole = call(seed=0, callback=at(20))
    call(seed=0, checkpoint=tmp_path / "run.pt", callback=at(5))
    change_the_defaults()
    assert call(checkpoint=tmp_path / "run.pt", callback=at(20)).history == whole.history


def test_whatever_is_left_at_its_default_comes_from_the_file(tmp_path):
    options = {"algorithm": PSORank(inertia=(0.8, 0.3)), "particles": 7, "max_evals": 500}
    only = {"dim": 3, "runs": 2, "dtype": torch.float32, "x0": 0.5}
    whole = minimize(sphere, (-1, 2), seed=1, **options, **only)
    minimize(sphere, (-1, 2), seed=1, checkpoint=tmp_path / "a", callback=at(9), **options, **only)
    assert minimize(sphere, (-1, 2), checkpoint=tmp_path / "a").history == whole.history

    options |= {"algorithm": "cso", "readout": "solve", "subspace": 2, "batch_size": 16, "seed": 1}
    whole = fit(network(4, 3), rows(64, 4), MAE, **options)
    fit(network(4, 3), rows(64, 4), MAE, checkpoint=tmp_path / "b", callback=at(9), **options)
    assert fit(network(4, 3), rows(64, 4), MAE, checkpoint=tmp_path / "b").history == whole.history


@pytest.mark.parametrize(
    ("first", "then", "message"),
    [
        ("pso", "pso-rank", "differs in its algorithm"),
        (PSORank(alpha=0.5), PSORank(alpha=PSORank.alpha), "differs in its setting alpha"),
        ("pso-rank", LaterPSORank(novelty=1.0), "differs in its setting novelty"),
        (LaterPSORank(), PSORank(), "novelty, which needs a newer psotrain"),
    ],
)
def test_what_the_caller_names_must_match(first, then, message, change_the_defaults, tmp_path):
    function(first, checkpoint=tmp_path / "run.pt", callback=at(2))
    change_the_defaults()
    with pytest.raises(ValueError, match=message):
        function(then, checkpoint=tmp_path / "run.pt")


def test_the_portable_names_are_the_documented_ones(tmp_path):
    page = (SAMPLES.parents[1] / "docs" / "formats.md").read_text()
    section = page.split(f"## Checkpoints, format {FORMAT}")[1].split("\n#")[0]
    rows = [line.split("|")[1:3] for line in section.splitlines() if line.startswith("| ")][1:]
    documented = {within.strip(" `"): set() for within, _ in rows}
    for within, names in rows:
        documented[within.strip(" `")].update(re.findall("`([^`]+)`", names))
    guided(checkpoint=tmp_path / "run.pt", callback=at(2))
    state = (file := torch.load(tmp_path / "run.pt"))["state"]
    parts = {"The file": file, "limits": file["limits"], "state": state}
    parts |= {key: state[key] for key in ("best", "history", "method")}
    assert documented == {within: set(part) for within, part in parts.items()}
