"""Which parts of a batch go to the model, and which to the loss. docs/data.md gives the rules."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from psotrain.support.nested import filled

TARGET_KEYS = ("labels", "label", "targets", "target", "y")


class Arguments(NamedTuple):
    args: tuple = ()
    kwargs: dict[str, Any] = {}  # noqa: RUF012


@dataclass(frozen=True, eq=False)
class Form:
    """How a batch's tensors are nested in the two calls. None stands for plain positions.

    Attributes:
        shared: The inputs that have no rows, such as a graph's edges.
    """

    model: Arguments | None = None
    loss: Arguments | None = None
    shared: tuple[int, ...] = ()

    def for_model(self, inputs: tuple[Tensor, ...]) -> Arguments:
        return Arguments(inputs) if self.model is None else filled(self.model, inputs)


PLAIN = Form()


@dataclass(frozen=True)
class Signature:
    """What a function takes, after `skip` arguments. One that does not say takes anything."""

    names: tuple[str, ...] = ()
    fewest: int = 0
    most: float = math.inf
    takes_any_key: bool = False

    @classmethod
    def of(cls, function: Callable, skip: int = 0) -> "Signature":
        try:
            every = inspect.signature(getattr(function, "forward", function)).parameters.values()
        except (TypeError, ValueError):
            return cls()
        kinds = {p.kind for p in every}
        named = [p for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)][skip:]
        positional = [p for p in named if p.kind is not p.KEYWORD_ONLY]
        return cls(
            names=tuple(p.name for p in named),
            fewest=sum(p.default is p.empty for p in positional),
            most=math.inf if inspect.Parameter.VAR_POSITIONAL in kinds else len(positional),
            takes_any_key=inspect.Parameter.VAR_KEYWORD in kinds,
        )


def is_torchs(loss_fn: object) -> bool:
    """Whether it is one of torch's own losses, which take one tensor of targets."""
    return (getattr(loss_fn, "__module__", None) or "").startswith("torch.nn")


def divide(
    parts: Sequence | Mapping, model: Signature, loss: Signature | None, name: str
) -> tuple[Arguments, Arguments]:
    """Return the model's arguments and the loss's. With no loss, the model gets everything."""
    if isinstance(parts, Mapping):
        keys = [key for key in TARGET_KEYS if key in parts] if loss is not None else []
        if loss is not None and loss.fewest and not keys:
            raise ValueError(
                f"{name} has no key for its targets: use one of {', '.join(TARGET_KEYS)}. "
                f"It has {', '.join(map(str, parts))}"
            )
        rest = {key: value for key, value in parts.items() if key not in keys[:1]}
        asked = loss.names[len(keys[:1]) :] if loss is not None else ()
        extras = {key: rest.pop(key) for key in asked if key in rest and key not in model.names}
        return _by_key(rest, model), Arguments(tuple(parts[key] for key in keys[:1]), extras)
    count = len(parts) if loss is None else max(len(parts) - 1, 1)
    if loss is not None and loss.most == 0:
        count = len(parts)
    if loss is not None and max(model.fewest, 1) <= len(parts) - loss.fewest < count:
        count = len(parts) - loss.fewest  # The model can do without what the loss cannot.
    count = int(min(count, max(model.most, 1)))
    inputs, targets = parts[:count], tuple(parts[count:])
    if loss is None and targets:
        raise ValueError(f"{name} has more parts than the model takes: give a loss_fn")
    if loss is not None and len(targets) < loss.fewest and (not targets or count == 1):
        raise ValueError(
            f"{name} must be (inputs, targets), since the loss takes targets. For an autoencoder "
            "give (x, x); a loss that needs none takes the output alone"
        )
    if loss is not None and len(targets) > loss.most > 0:
        targets = (targets,)  # The loss takes them as one tuple.
    if len(inputs) == 1 and isinstance(inputs[0], Mapping):
        return _by_key(inputs[0], model), Arguments(targets)
    if len(inputs) == 1 and isinstance(inputs[0], tuple) and model.most >= len(inputs[0]):
        inputs = inputs[0]
    return Arguments(tuple(inputs)), Arguments(targets)


def _by_key(parts: Mapping, model: Signature) -> Arguments:
    """The model gets the keys that it names. If it names none: the one value, or the dict."""
    named = {key: value for key, value in parts.items() if key in model.names}
    numbers = {key: value for key, value in parts.items() if not _is_text(value)}
    if model.takes_any_key and (named or not model.fewest):
        return Arguments((), numbers | named)
    if named:
        return Arguments((), named)
    return Arguments((*numbers.values(),) if len(numbers) == 1 else (numbers,))


def _is_text(value: object) -> bool:
    """Such as the file names that a data set gives beside its images."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    return isinstance(first, str)
