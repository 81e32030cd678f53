"""The run loop, which survives being stopped at any moment."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Protocol

from psotrain.running.checkpoint import Checkpoint
from psotrain.running.progress import progress_bar
from psotrain.running.team import Team
from psotrain.support.stored import State
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.result import Status

Callback = Callable[[Status], object]


class Runner(Protocol):
    name: str

    @property
    def stop_reason(self) -> str | None: ...

    def advance(self) -> None:
        """Make one generation."""

    def status(self) -> Status: ...


class Resumable(Runner, Protocol):
    budget: Budget

    def state(self) -> State:
        """Return all that changes, between two generations. It is cheap: nothing is copied."""

    def restore(self, state: State) -> None: ...


def run(runner: Runner, callback: Callback | None, progress: bool | None) -> str:
    """Make generations until something stops the run, and return what did."""
    with progress_bar(runner.name, progress) as show:
        while (reason := runner.stop_reason) is None:
            runner.advance()
            status = runner.status()
            show(status)
            if callback is not None and callback(status):
                return "callback"
            if status.swarm is not None:
                status.swarm._release()
    return reason


def run_safely(
    runner: Resumable,
    callback: Callback | None,
    progress: bool | None,
    checkpoint: Checkpoint,
    team: Team,
    to_store: Callable[[State], State] = dict,
) -> str:
    """Like `run`, but on any stop the runner stands after a whole generation, which is saved.

    `to_store` may add to the runner's present state what only a file needs.
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    whole = checkpoint.state
    if whole is not None:
        runner.restore(whole)
    resumed, budget = whole, runner.budget
    checkpoint.limits |= budget.limits
    # Without a callback or a time limit, the ranks come to the same decisions with no message.
    must_confer = any(team.gather(lambda: callback is not None or budget.max_seconds is not None))

    def confer(stop: bool) -> bool:
        if must_confer and team.size > 1:
            stop, budget.agreed_seconds = team.settle(stop, budget.clock)
        return stop

    def after_generation(status: Status) -> object:
        nonlocal whole
        whole = runner.state()
        if checkpoint.is_due:
            with suppress(PermissionError):  # Another program holds the file. Try again later.
                checkpoint.save(to_store(whole))
        return confer(callback is not None and bool(callback(status)))

    try:
        with _sigterm_as_exit():
            confer(False)
            return run(runner, after_generation, progress if team.rank == 0 else False)
    except BaseException:
        if whole is not None:
            runner.restore(whole)
        raise
    finally:
        if checkpoint.path is not None and whole is not None and whole is not resumed:
            checkpoint.save(to_store(whole))


@contextmanager
def _sigterm_as_exit() -> Iterator[None]:
    """Have SIGTERM unwind the stack as Ctrl-C does, unless the program handles it itself."""

    def leave(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
