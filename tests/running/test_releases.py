"""What users stored with each release, and the programs that they wrote against it, carry on."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch

from psotrain.study.output.results import read_results
from psotrain.support.stored import digest
from tests import interface
from tests.helpers import at
from tests.running import releases
from tests.running.stored_runs import CALLS

SAMPLES = Path(__file__).parents[1] / "samples"


def sample(folder, name, tmp_path):
    outcome = json.loads((SAMPLES / folder / "outcomes.json").read_text())[Path(name).stem]
    return Path(shutil.copy(SAMPLES / folder / name, tmp_path)), outcome


def assert_opens_whole(call, path, stopped):
    """With no budget left, a resumed run gives what the file holds."""
    result = call(checkpoint=path, max_evals=stopped["evals"])
    assert (result.evals, result.generations) == (stopped["evals"], stopped["generations"])
    assert result.history[-1] == stopped["last"]
    assert result.best_loss == pytest.approx(stopped["best_loss"], rel=1e-4)
    return result


def test_the_interface_of_0_3_is_still_offered():
    lines = (SAMPLES / "release-0.3" / "interface.txt").read_text().splitlines()
    assert set(lines) <= interface.describe()


@pytest.mark.parametrize("version", ["0.1", "0.2", "0.3"])
@pytest.mark.parametrize("layer", releases.LAYERS)
def test_a_checkpoint_with_any_layer_opens_whole_and_goes_on(layer, version, tmp_path):
    def call(**options):
        guide = {} if version == "0.1" else {"guide": True}  # As the release was called.
        return releases.with_layer(layer, **guide, **options)

    path, stopped = sample(f"layers/{version}", f"{layer}.pt", tmp_path)
    opened = assert_opens_whole(call, path, stopped)
    result = call(checkpoint=path, callback=at(30 if version == "0.1" else 18))
    assert result.history[: opened.generations] == list(opened.history)
    assert result.validation_loss < opened.validation_loss


@pytest.mark.parametrize("name", releases.LINKED)
def test_a_checkpoint_with_links_opens_whole_and_goes_on(name, tmp_path):
    path, stopped = sample("release-0.3", f"{name}.pt", tmp_path)
    assert_opens_whole(releases.LINKED[name], path, stopped)
    result = releases.LINKED[name](checkpoint=path)
    assert result.evals == 1500 and result.best_loss < stopped["final_loss"] + 0.02
    assert result.method == "pso-rank+backprop" and "under guide='backprop'" in str(result.plan)


def test_a_policy_of_0_3_goes_on(tmp_path):
    path, stopped = sample("release-0.3", "policy.pt", tmp_path)
    result = releases.policy(checkpoint=path)
    assert result.history[: len(stopped["history"])] == stopped["history"]
    assert result.steps > stopped["steps"] and result.mean_return > 0.9 * stopped["final_return"]


def test_and_so_does_its_search(tmp_path):
    path, stopped = sample("release-0.3", "search.pickle", tmp_path)
    search = pickle.loads(path.read_bytes())
    assert (search.result.evals, search.result.best_loss) == (344, stopped["best_loss"])
    assert search.ask()[0].tolist() == pytest.approx(stopped["first_point"])
    while not search.done:
        search.tell(releases.bowl(search.ask()))
    assert search.result.best_loss < 1e-20


def test_a_comparison_that_0_3_pickled_prints_and_saves(tmp_path):
    report = pickle.loads((SAMPLES / "release-0.3" / "comparison.pickle").read_bytes())
    assert "0.5863" in str(report) and "0.0389" in str(report)
    last = report.curves["pso-rank"][1]["training"]["loss"][-1]
    assert last == pytest.approx(0.5823956, rel=1e-4)
    report.save(tmp_path)
    assert [row["loss"] for row in read_results(tmp_path)[0]] == [x["loss"] for x in report.rows]


def as_if_from_cuda(path):
    def rewritten(state):
        if "generator" in state:  # CUDA's holds a seed and an offset.
            state["generator"] = state["generator"][:16].clone()
        for part in state.values():
            if isinstance(part, dict):
                rewritten(part)

    rewritten(content := torch.load(path))
    content["identity"]["device"] = "cuda"
    parts = {key: x for key, x in content.items() if key not in ("format", "sha256")}
    torch.save(content | {"sha256": digest(parts)}, path)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no CUDA")
@pytest.mark.parametrize(
    "call", [CALLS["algorithms/pso"], releases.LINKED["known-loss"], releases.policy]
)
def test_a_checkpoint_from_a_gpu_goes_on_on_the_cpu(call, tmp_path):
    first = call(checkpoint=tmp_path / "a.pt", callback=at(2))
    as_if_from_cuda(tmp_path / "a.pt")
    shutil.copy(tmp_path / "a.pt", tmp_path / "b.pt")
    asked = call(checkpoint=tmp_path / "a.pt", device="cpu", callback=at(6))
    with pytest.warns(UserWarning, match="there is no cuda here"):
        unasked = call(checkpoint=tmp_path / "b.pt", callback=at(6))
    assert asked.history[:2] == list(first.history) and len(asked.history) == 6
    assert asked.history == unasked.history
