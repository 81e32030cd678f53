"""Some modules set themselves up in their first calls: ActNorm in one, Brevitas's in hundreds."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from torch import nn

from psotrain.nn.data.sources import Source
from psotrain.nn.model.memory import TORCHS_OWN, Snapshot
from psotrain.nn.model.network import Network
from psotrain.support.stored import digest

_MAX_PASSES, _ROWS = 1000, 128


def settle(network: Network, source: Source) -> None:
    """Run the model until its flags and counters rest. If they never do, leave it as it was.

    Otherwise a trial would set a flag, while the values that go with it were undone.
    """
    if not (flags := _flags(network.model)) or source.sample.form.shared:
        return
    model, parts, is_kept = network.model, -(-len(source.sample) // _ROWS), False
    first = digest([*model.parameters(), *model.buffers()])
    # The first trial has better words for a fault.
    with untouched(network, lambda: is_kept), network.seeded(0), suppress(Exception):
        for index in range(_MAX_PASSES):
            network.run(source.sample[index % parts :: parts].inputs)
            if flags == (flags := _flags(model)):
                is_kept = index > 0
                break
            # A count that no tensor follows is no set-up, and a device's calls cost.
            if is_kept := index == 1 and first == digest([*model.parameters(), *model.buffers()]):
                break


@contextmanager
def untouched(network: Network, unless: Callable[[], bool] = bool) -> Iterator[None]:
    """Put back the weights, the other tensors, and the flags and plain numbers too."""
    weights, snapshot = network.read(), Snapshot(network.model)
    try:
        with kept_attributes(network.model, (int, bool, float), unless):
            yield
    finally:
        if not unless():
            network.write(weights)
            snapshot.restore()


@contextmanager
def kept_attributes(
    model: nn.Module, kinds: tuple[type, ...], unless: Callable[[], bool] = bool
) -> Iterator[None]:
    own = {module: dict(vars(module)) for module in model.modules()}
    try:
        yield
    finally:
        for module, key in () if unless() else _flags(model, kinds):
            if key in own.get(module, ()):
                vars(module)[key] = own[module][key]
            elif hasattr(type(module), key):  # It was its class's.
                del vars(module)[key]


def _flags(
    model: nn.Module, kinds: tuple[type, ...] = (int, bool)
) -> dict[tuple[nn.Module, str], object]:
    """Return those of the modules that are not torch's."""
    return {
        (module, key): value
        for module in model.modules()
        if not type(module).__module__.startswith("torch.")
        for key, value in vars(module).items()
        if type(value) in kinds and key not in TORCHS_OWN
    }
