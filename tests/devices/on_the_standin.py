"""Tests that need the stand-in device, and so run in its process."""

import pytest
import torch

from psotrain.cli.main import main
from psotrain.study.output.results import read_results
from tests.contract.test_contract import task_of
from tests.devices import standin

pytestmark = pytest.mark.on_devices


def test_it_is_strict():
    x = torch.ones(2, device=standin.DEVICE)
    for mistake in (
        x.numpy,
        lambda: x + torch.ones(2),
        lambda: x.normal_(generator=torch.Generator()),
    ):
        with pytest.raises((TypeError, RuntimeError)):
            mistake()
    before = standin.waits.total()
    assert float((x + x).sum()) == 4 and standin.waits.total() == before + 1


@pytest.mark.parametrize(
    ("way", "most"),
    [
        ("swarm", 0),
        ("swarm on a stack", 0),
        ("box", 0),
        ("readout", 2),
        ("guide", 4),
        ("pairs", 3),
        ("swarm on a loop", 1),
    ],
)
def test_the_host_waits_no_more_in_a_usual_generation(way, most):
    counts = []
    task_of(way, standin.NAME).train(callback=lambda _: counts.append(standin.waits.total()))
    assert torch.tensor(counts).diff().median() <= most


def test_the_autoencoder_runs(tmp_path):
    options = f"--ratios 16 --methods pso-rank,pso-rank+readout --device {standin.NAME}"
    assert not main(["autoencode", *options.split(), "--max-evals", "150", "--out", str(tmp_path)])
    alone, solved = read_results(tmp_path)[0]
    assert solved["floor_mse"] < solved["mse"] < min(alone["mse"], 3 * solved["floor_mse"])
