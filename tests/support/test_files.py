from pathlib import Path

import pytest

from psotrain.study.output.results import read_results
from psotrain.support.files import atomic

SAMPLES = Path(__file__).parents[1] / "samples"


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "kept"
    path.write_text("old")
    with pytest.raises(ZeroDivisionError), atomic(path) as file:
        file.write(b"half")
        raise ZeroDivisionError
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_results_of_format_1_open():
    rows, settings = read_results(SAMPLES / "autoencode-1")
    assert (settings["train"], settings["loss"]) == ("camera.png", "mse")
    assert [(row["method"], row["ratio"], row["evals"]) for row in rows] == [("pso", 16, 60)]


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"format": 2, "settings": {}, "results": []}', "newer"), ('{"format": 1', "damaged")],
)
def test_unreadable_results_are_refused(tmp_path, text, message):
    (tmp_path / "results.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_results(tmp_path)


def test_bench_results_of_format_1_open():
    (row,), settings = read_results(SAMPLES / "bench-1")
    assert (row["algorithm"], row["function"], row["dim"], row["evals"]) == ("pso", "sphere", 2, 60)
    assert len(row["errors"]) == settings["runs"] == 2 and row["curve"]["evals"][-1] == 60


def test_compare_results_of_format_1_open():
    (swarm, adam), settings = read_results(SAMPLES / "compare-1")
    assert (settings["command"], settings["max_evals"]) == ("compare", 60)
    assert (swarm["method"], swarm["evals"], adam["momentum"]) == ("pso", 60, 0.9)


def test_a_replaced_file_keeps_its_mode_and_may_have_a_long_name(tmp_path):
    path = tmp_path / ("画" * 84)
    path.touch(mode=0o600)
    with atomic(path) as file:
        file.write(b"new")
    assert path.read_bytes() == b"new" and path.stat().st_mode & 0o777 == 0o600
