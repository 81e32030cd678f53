"""Training mode and eval mode. A module's own `train` may do more than set a flag: one with a
LoRA pair merges it into its frozen weight."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress

from torch import nn

from psotrain.nn.model.memory import overwrite

Modes = Mapping[nn.Module, bool]


def modes_of(model: nn.Module) -> Modes:
    return {module: module.training for module in model.modules()}


@contextmanager
def modes_kept(model: nn.Module) -> Iterator[None]:
    """Put the modes back through `train`, and whatever that rounds in the weights."""
    modes = modes_of(model)
    own = (module for module in modes if type(module).train is not nn.Module.train)
    weights = {p: p.detach().clone() for p in {p for module in own for p in module.parameters()}}
    try:
        yield
    finally:
        _switch(modes)
        for parameter, value in weights.items():
            overwrite(parameter, value)


@contextmanager
def in_eval_mode(model: nn.Module) -> Iterator[None]:
    """As it will be deployed. The weights must not change meanwhile."""
    with modes_kept(model):
        _switch(dict.fromkeys(model.modules(), False))
        yield


@contextmanager
def flagged(model: nn.Module, modes: Modes | None = None) -> Iterator[None]:
    """Set the flags alone, by default to eval mode, so that every weight keeps its part."""
    before = modes_of(model)
    try:
        _flag(dict.fromkeys(before, False) if modes is None else modes)
        yield
    finally:
        _flag(before)


def _switch(modes: Modes) -> None:
    for module, mode in modes.items():  # A parent comes before its children.
        if module.training != mode:
            with suppress(NotImplementedError):  # A module from torch.export has one mode.
                module.train(mode)
    _flag(modes)


def _flag(modes: Modes) -> None:
    for module, mode in modes.items():
        if module.training != mode:
            module.training = mode


@contextmanager
def faint_dropout(model: nn.Module) -> Iterator[None]:
    """Have torch's dropouts draw as they do, but drop nothing."""
    with ExitStack() as undo:
        for module in model.modules():
            key = "p" if "Dropout" in type(module).__name__ else "dropout"
            if isinstance(share := vars(module).get(key), float) and share:
                undo.callback(setattr, module, key, share)
                setattr(module, key, 1e-12)
        yield
