"""What users stored with each release, and the programs that they wrote against it, carry on."""

import json
import pickle
import shutil
from functools import partial
from pathlib import Path

import pytest
import torch

from psotrain.study.output.results import read_results
from psotrain.support.stored import digest
from tests import interface
from tests.helpers import at
from tests.running import format_3, format_4, format_5, format_6, release_2, release_4, releases
from tests.running.stored_runs import CALLS

SAMPLES = Path(__file__).parents[1] / "samples"


def sample(folder, name, tmp_path):
    outcome = json.loads((SAMPLES / folder / "outcomes.json").read_text())[Path(name).stem]
    return Path(shutil.copy(SAMPLES / folder / name, tmp_path)), outcome


def _layers(version):
    guide = {} if version == "0.1" else {"guide": True}  # As the release was called.
    return {name: partial(releases.with_layer, name, **guide) for name in releases.LAYERS}


def _calls(runs):
    return {name: call for name, (call, _) in runs.items()}


CHECKPOINTS = {
    **{f"layers/{version}": _layers(version) for version in ("0.1", "0.2", "0.3")},
    "checkpoints-3": _calls(format_3.RUNS),
    "checkpoints-4": _calls(format_4.RUNS),
    "checkpoints-5": _calls(format_5.RUNS),
    "checkpoints-6": _calls(format_6.RUNS),
    "release-0.2": _calls(release_2.RUNS),
    "release-0.3": releases.LINKED,
    "release-0.4": _calls(release_4.RUNS),
}
"""By their folders, the calls that made them."""


@pytest.mark.parametrize("release", ["0.2", "0.3", "0.4"])
def test_the_interface_of_each_release_is_still_offered(release):
    lines = (SAMPLES / f"release-{release}" / "interface.txt").read_text().splitlines()
    assert set(lines) <= interface.describe()


@pytest.mark.filterwarnings("ignore:This run has learnt nothing")
@pytest.mark.parametrize(("folder", "name"), [(f, x) for f in CHECKPOINTS for x in CHECKPOINTS[f]])
def test_a_checkpoint_opens_whole(folder, name, tmp_path):
    """With no budget left, a resumed run gives what the file holds."""
    path, stopped = sample(folder, f"{name}.pt", tmp_path)
    result = CHECKPOINTS[folder][name](checkpoint=path, max_evals=stopped["evals"])
    assert (result.evals, result.seed) == (stopped["evals"], 0)
    history = stopped.get("history") or [stopped["last"]]
    assert result.history[-len(history) :] == history or result.history[: len(history)] == history
    assert "records are dropped" not in str(getattr(result, "plan", ""))
    if name.startswith("evolve"):  # The last choice now has the swarm's best point too.
        assert result.best_loss <= stopped["best_loss"] * (1 + 1e-4)
    elif name != "noisy" and not name.startswith("policy"):  # Those are judged by fresh draws.
        assert result.best_loss == pytest.approx(stopped["best_loss"], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "stored",
    [
        "layers/0.1/lstm",
        "layers/0.2/embedding",
        "layers/0.3/signs",
        "checkpoints-3/penalty",
        "checkpoints-4/linked",
        "release-0.2/constraints",
        "release-0.2/last-search",
        "release-0.2/dropped-stand-in",
        "release-0.3/numpy-loss",
        *(f"release-0.4/{name}" for name in release_4.RUNS),
        *(f"checkpoints-6/{name}" for name in format_6.RUNS),
    ],
)
def test_and_goes_on_from_no_worse_than_it_stood(stored, tmp_path):
    """It makes a good part of its own release's gain from there, unless it had all but ended."""
    folder, _, name = stored.rpartition("/")
    path, stopped = sample(folder, f"{name}.pt", tmp_path)
    result = CHECKPOINTS[folder][name](checkpoint=path)
    before, reached = stopped["best_loss"], stopped["final_loss"]
    assert result.evals > stopped["evals"]
    assert result.best_loss <= before - (before - reached) / 4 * (name != "last-search") + 1e-6


@pytest.mark.parametrize("name", ["swarm", "readout", "subspace", "box"])
def test_a_swarm_of_0_4_keeps_its_particles(name, tmp_path):
    path, stopped = sample("release-0.4", f"{name}.pt", tmp_path)
    result = release_4.RUNS[name][0](checkpoint=path)
    assert result.best_loss == pytest.approx(stopped["final_loss"], rel=0.05)
    assert "afresh" not in str(result.plan)


def test_a_run_that_0_3_began_with_backprop_uses_it_only_if_asked(tmp_path):
    for guide, method in ((True, "pso-rank+guide"), ("backprop", "pso-rank+backprop")):
        path, stopped = sample("release-0.3", "known-loss.pt", tmp_path)
        call = partial(releases.LINKED["known-loss"], max_evals=stopped["evals"])
        assert call(checkpoint=path, guide=guide).method == method


@pytest.mark.parametrize("name", ["fit", "evolve", "policy"])
def test_a_result_that_0_4_pickled_has_all_the_common_fields(name):
    result = pickle.loads((SAMPLES / "release-0.4" / f"{name}-result.pickle").read_bytes())
    outcomes = json.loads((SAMPLES / "release-0.4" / "outcomes.json").read_text())
    stopped = outcomes[name.replace("fit", "readout")]
    assert (result.best_loss, result.evals) == (stopped["best_loss"], stopped["evals"])
    assert (result.stop_reason, result.history) == ("callback", stopped["history"])
    assert stopped["method"] in repr(result) and stopped["method"] in str(result.plan)


@pytest.mark.parametrize(
    ("release", "name", "table"),
    [("0.2", "classifier", release_2.table), ("0.4", "regressor", release_4.table)],
)
def test_a_pickled_estimator_predicts_the_same_and_can_be_fitted_again(
    release, name, table, tmp_path
):
    path, stored = sample(f"release-{release}", f"{name}.pickle", tmp_path)
    estimator, (x, y) = pickle.loads(path.read_bytes()), table()
    if name == "classifier":
        assert estimator.predict_proba(x)[:, 1].tolist() == pytest.approx(stored["probabilities"])
    else:
        assert estimator.predict(x[:10]).tolist() == pytest.approx(stored["predictions"])
    assert estimator.method_ == stored["method"] and estimator.fit(x, y).score(x, y) > 0.7


def test_a_comparison_that_0_4_pickled_prints(tmp_path):
    path, stored = sample("release-0.4", "comparison.pickle", tmp_path)
    report = pickle.loads(path.read_bytes())
    assert [row["loss"] for row in report.rows] == stored["losses"] and "adam" in str(report)


def test_a_policy_of_0_3_goes_on(tmp_path):
    path, stopped = sample("release-0.3", "policy.pt", tmp_path)
    result = releases.policy(checkpoint=path)
    assert result.history[: len(stopped["history"])] == stopped["history"]
    assert result.steps > stopped["steps"] and result.mean_return > 0.9 * stopped["final_return"]


def test_a_search_of_0_3_goes_on(tmp_path):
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


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no CUDA")
@pytest.mark.parametrize(
    "call",
    [
        CALLS["algorithms/pso"],
        releases.LINKED["known-loss"],
        partial(releases.policy, max_steps=60_000),
    ],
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
