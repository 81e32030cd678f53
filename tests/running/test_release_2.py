"""What users stored with version 0.2.0, and the programs that they wrote against it, carry on."""

import json
import pickle
import shutil
from pathlib import Path

import pytest

from tests import interface
from tests.running.release_2 import RUNS, table

SAMPLES = Path(__file__).parents[1] / "samples" / "release-0.2"
OUTCOMES = json.loads((SAMPLES / "outcomes.json").read_text())


def test_its_interface_is_still_offered():
    assert set((SAMPLES / "interface.txt").read_text().splitlines()) <= interface.describe()


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_opens_whole(name, tmp_path):
    """With no budget left, a resumed run gives what the file holds."""
    stopped, path = OUTCOMES[name], shutil.copy(SAMPLES / f"{name}.pt", tmp_path)
    result = RUNS[name][0](checkpoint=path, max_evals=stopped["evals"], seed=None)
    assert (result.method, result.seed) == (stopped["method"], 0)
    assert result.evals == stopped["evals"]
    assert result.history[: len(stopped["history"])] == stopped["history"]
    if name != "noisy":  # Its best point is chosen by fresh evaluations.
        assert result.best_loss == pytest.approx(stopped["best_loss"], rel=1e-4)
        assert result.best_x[:40].tolist() == pytest.approx(stopped["first_weights"], abs=1e-5)


@pytest.mark.parametrize("name", RUNS)
def test_and_goes_on_to_its_end(name, tmp_path):
    stopped, path = OUTCOMES[name], shutil.copy(SAMPLES / f"{name}.pt", tmp_path)
    result = RUNS[name][0](checkpoint=path, max_evals=None)
    assert result.history[: len(stopped["history"])] == stopped["history"]
    assert result.evals == stopped["final_evals"]
    assert result.best_loss <= stopped["final_loss"] + 0.03


def test_a_pickled_classifier_predicts_the_same_and_can_be_fitted_again():
    classifier, (x, y) = pickle.loads((SAMPLES / "classifier.pickle").read_bytes()), table()
    stored = OUTCOMES["classifier"]
    assert classifier.predict_proba(x)[:, 1].tolist() == pytest.approx(stored["probabilities"])
    assert classifier.method_ == stored["method"]
    assert classifier.fit(x, y).score(x, y) > 0.8
