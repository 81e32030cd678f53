"""The ways in which Windows and macOS differ from Linux, each emulated."""

import io
import multiprocessing
from functools import partial
from pathlib import Path

import pytest

from psotrain import minimize
from psotrain.cli.main import main
from psotrain.running import workers
from psotrain.support import files
from tests.helpers import sphere


def refuse_renames(monkeypatch, times):
    replace, refusals = Path.replace, [PermissionError(13, "held by another process")] * times

    def held(self, target):
        if refusals:
            raise refusals.pop()
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(files, "_PAUSES", (0, 0, 0))


def test_a_rename_that_a_scanner_refuses_is_tried_again(tmp_path, monkeypatch):
    refuse_renames(monkeypatch, 3)
    files.write_text(tmp_path / "a", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


def test_a_checkpoint_that_is_held_for_long_does_not_end_the_run(tmp_path, monkeypatch):
    refuse_renames(monkeypatch, 4)
    run = partial(minimize, bounds=(0, 1), dim=2, max_evals=300, checkpoint=tmp_path / "run.pt")
    assert run(sphere).history == run(lambda x: 1 / 0).history


def test_a_folder_that_refuses_files_is_asked_once(tmp_path, monkeypatch):
    tries = []

    def refuse(*args, **kwargs):
        tries.append(args)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr("os.open", refuse)
    with pytest.raises(ValueError, match="Access is denied"):
        files.prepare_folder(tmp_path)
    assert len(tries) == 1


@pytest.mark.slow
def test_spawned_workers_take_a_lambda_and_windows_gets_at_most_61(monkeypatch):
    shift, spawning = 0.25, multiprocessing.get_context("spawn")
    with monkeypatch.context() as patch:
        patch.setattr(workers, "sys", type("Windows", (), {"platform": "win32"}))
        assert workers.count_of(100) == 61
    monkeypatch.setattr("psotrain.running.pool.multiprocessing.get_context", lambda *_: spawning)
    run = partial(minimize, lambda x: ((x - shift) ** 2).sum(), (0, 1), dim=2, max_evals=60, seed=0)
    assert run(workers=2).history == run(vectorized=False).history


@pytest.mark.parametrize("encoding", ["ascii", "cp932"])
def test_the_list_prints_on_any_terminal(encoding, monkeypatch):
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), encoding))
    assert main(["list"]) == 0
    terminal.flush()
    assert b"pso-rank" in terminal.buffer.getvalue()
