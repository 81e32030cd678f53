"""Some modules count their first calls, and only then fix a scale, as Brevitas's quantisers do."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from torch import nn

from psotrain.nn.data.sources import Source
from psotrain.nn.model.memory import Snapshot
from psotrain.nn.model.network import Network

_MOST_PASSES, _ROWS = 1000, 128

Counters = dict[tuple[nn.Module, str], int]


def settle(network: Network, source: Source) -> None:
    """Run the model until its counters rest. If they never do, leave it as it was.

    Otherwise a trial's passes would be counted, while their statistics were undone.
    """
    if not (counts := _counters(network.model)) or source.sample.form.shared:
        return
    weights, snapshot, has_settled = network.read(), Snapshot(network.model), False
    parts = -(-len(source.sample) // _ROWS)
    # The first trial has better words for a fault.
    with counters_kept(network.model, lambda: has_settled), network.seeded(0), suppress(Exception):
        for index in range(_MOST_PASSES):
            network.run(source.sample[index % parts :: parts].inputs)
            if counts == (counts := _counters(network.model)):
                has_settled = index > 0
                break
    if not has_settled:
        network.write(weights)
        snapshot.restore()


@contextmanager
def counters_kept(model: nn.Module, unless: Callable[[], bool]) -> Iterator[None]:
    before = _counters(model)
    try:
        yield
    finally:
        for (module, key), count in () if unless() else before.items():
            setattr(module, key, count)


def _counters(model: nn.Module) -> Counters:
    """Return the whole numbers of the modules that are not torch's and have weights and buffers."""
    return {
        (module, key): value
        for module in model.modules()
        if module._buffers
        and module._parameters
        and not type(module).__module__.startswith("torch.")
        for key, value in vars(module).items()
        if type(value) is int
    }
