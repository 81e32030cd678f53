"""What code that may be captured has to say of itself. Outside a capture it all does nothing."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, Generic, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class _Current(threading.local):
    capture: Any = None


current = _Current()


def is_capturing() -> bool:
    return current.capture is not None


def is_refused() -> bool:
    """Whether the step that is being captured has already shown that it cannot be repeated."""
    return current.capture is not None and bool(current.capture.refusal)


def is_compiling() -> bool:
    """Whether what is being captured will go to the compiler."""
    return current.capture is not None and current.capture.compiles


def graph_break(function: Callable[P, T], inline: bool = False) -> Callable[P, T]:
    """Have every repeat of a captured step call `function` anew. It may return only tensors.

    That is for what changes on the host, such as a count or a random draw, and for a user's
    code. With `inline`, it is compiled with the step, under the compiler's own guards.
    """

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if (capture := current.capture) is None:
            return function(*args, **kwargs)
        return capture.graph_break(function, args, kwargs, inline)

    return call


def refuse(reason: str) -> None:
    """Say that the step in hand cannot be repeated from a capture. It still runs to its end."""
    if (capture := current.capture) is not None:
        capture.refuse(reason)


class Changing(Generic[T]):
    """An attribute that changes on the host, so that a capture may read it only in a live call."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = f"_{name}"

    def __get__(self, instance: object, owner: type) -> T:
        refuse("the algorithm does other things as the run goes on")
        return getattr(instance, self.name)

    def __set__(self, instance: object, value: T) -> None:
        setattr(instance, self.name, value)
