"""Real ranks on loopback. They are started by hand, so that no launcher tidies up after them."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from psotrain.study.output.results import read_results
from tests.running import ranks

# One group, so that the ranks are started once.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ranks")]
LOOPBACK = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))


def launch(*arguments, folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    shared |= {"GLOO_SOCKET_IFNAME": LOOPBACK, "OMP_NUM_THREADS": "1"}
    shared["PYTHONPATH"] = str(Path(__file__).parents[2])
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", *arguments],
            env=os.environ | shared | {"RANK": str(rank)},
            cwd=folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        return [(*process.communicate(timeout=120), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    outcomes = launch("tests.running.ranks", "scenarios", folder=tmp_path_factory.mktemp("ranks"))
    assert [code for *_, code in outcomes] == [0, 0], outcomes
    return [json.loads(out) for out, *_ in outcomes]


@pytest.mark.parametrize("name", ranks.REPEATABLE)
def test_two_ranks_give_the_one_process_result(found, name):
    assert found[0][name] == found[1][name] == ranks.REPEATABLE[name]()


def test_the_ranks_share_the_guides_probes(found):
    (first, probes), (second, others), (alone, all_probes) = (
        *(r["guided"] for r in found),
        ranks.guided(),
    )
    assert first == second == pytest.approx(alone, abs=0.01)
    assert probes == others < 0.55 * all_probes


def test_the_ranks_share_a_policys_episodes(found):
    first, second = (each["policy"] for each in found)
    assert first[:2] == second[:2] and first[1] > -1 and max(first[2], second[2]) < 0.65


def test_each_rank_scores_half_of_the_points(found):
    assert [each["points"] for each in found] == [450, 450]


@pytest.mark.parametrize("name", ["unseeded", "timed", "stopped by rank 1"])
def test_ranks_decide_alike(found, name):
    assert found[0][name] == found[1][name]
    assert found[0][name][0] in {"timed": ["max_seconds"], "unseeded": ["max_evals"]}.get(
        name, ["callback"]
    )


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("drift", "drifted apart", "drifted apart"),
        ("other data", "differs from 0 in its data", "differs from 0 in its data"),
        ("failure", "rank 1 has failed", "division by zero"),
    ],
)
def test_trouble_on_one_rank_stops_both(found, name, first, second):
    assert first in found[0][name] and second in found[1][name]


def test_a_killed_rank_fails_the_other_and_the_job_resumes(tmp_path):
    (_, error, code), (*_, killed) = launch("tests.running.ranks", "die", folder=tmp_path)
    assert (code, killed) == (1, -9) and "another rank has died" in error
    alone = shutil.copy(tmp_path / "run-0.pt", tmp_path / "alone.pt")
    assert ranks.minibatches(checkpoint=alone) == ranks.minibatches()
    alone.unlink()
    for out, _, code in launch("tests.running.ranks", "resume", folder=tmp_path):
        assert (code, json.loads(out)) == (0, [21, ranks.minibatches()])
    assert [path.name for path in tmp_path.iterdir()] == ["run-0.pt"]


def test_bench_splits_its_cells(found, tmp_path):
    (code, printed, folder), other = (each["bench"] for each in found)
    assert code == 0 and "sphere" in printed and other[:2] == [0, ""]
    assert ranks.bench(tmp_path)[0] == 0
    two, one = (
        {row["algorithm"]: row["errors"] for row in read_results(place)[0]}
        for place in (Path(folder), tmp_path)
    )
    assert two == one and len(two) == 3
