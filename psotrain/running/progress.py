"""A progress bar for a terminal or a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from psotrain.swarm.result import Status

_SECONDS_BETWEEN_UPDATES = 0.2

Show = Callable[[float, str], None]
"""Takes the share that is done, and some words."""


@contextmanager
def bar(label: str, enabled: bool | None) -> Iterator[Show | None]:
    """Yield a function that moves the bar. With `enabled=None`, only if someone is watching."""
    if enabled is False or sys.stderr is None:
        yield None
        return

    from tqdm.auto import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    with tqdm(
        total=1.0, desc=label, bar_format=layout, leave=False, dynamic_ncols=True,
        disable=False if enabled else None,
    ) as shown:  # fmt: skip

        def show(done: float, words: str) -> None:
            shown.n = done
            shown.set_postfix_str(words)

        yield None if shown.disable else show


@contextmanager
def progress_bar(label: str, enabled: bool | None) -> Iterator[Callable[[Status], None]]:
    """Yield a function that shows a run's status, a few times a second."""
    with bar(label, enabled) as move:
        due = 0.0

        def show(status: Status) -> None:
            nonlocal due
            if move is not None and status.seconds >= due:
                due = status.seconds + _SECONDS_BETWEEN_UPDATES
                move(status.progress, status._summary())

        yield show
