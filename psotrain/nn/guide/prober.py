"""Runs a layer's probes through the model, and returns each row's loss."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

import torch
from torch import Tensor

from psotrain.nn.data.batch import Batch
from psotrain.nn.guide.probed import Changes, ProbedLayer, Probes
from psotrain.nn.guide.relay import Relay
from psotrain.nn.model.formulas import RowLosses
from psotrain.nn.tracing.model.traits import ModelTraits
from psotrain.nn.tracing.passes.replay import Reached, Replay
from psotrain.nn.tracing.passes.rows import move_rows
from psotrain.nn.tracing.passes.watch import Watch
from psotrain.support.nested import Output, filled, map_tensors, stacked

_TILE = 8 * 2**20
"""The bytes of layers' outputs that are computed at once."""


class Prober:
    """Batches the probes on the tape where a trial shows that it can, and else loops over them."""

    def __init__(self, traits: ModelTraits, axes: tuple[int, ...], rows: RowLosses) -> None:
        self.traits, self.network, self.axes, self.rows = traits, traits.network, axes, rows
        self.reset = traits.resetter()
        self._seed, self.like = 0, self.network.read().new_zeros(1, 1)

    def watch(self, batch: Batch, seed: int) -> Watch:
        """Make the pass that probes then repeat. They all share the random draws of `seed`."""
        self._seed = seed
        with self.afresh():
            return Watch(self.network, batch, is_random=self.traits.is_random)

    def try_batching(
        self, layer: ProbedLayer, watch: Watch, probes: Probes, relay: Relay | None = None
    ) -> None:
        def outputs() -> Output:
            return self._outputs(watch, probes.changes(slice(2)), layer.is_batched, relay)

        layer.is_batched = False
        expected, layer.is_batched = outputs(), True
        layer.is_batched = self.traits.agrees(outputs, expected)

    def losses(
        self,
        layer: ProbedLayer,
        watch: Watch,
        probes: Probes,
        which: range,
        relay: Relay | None = None,
    ) -> Tensor:
        """Return the losses, `[len(which), rows]`: the relay's, if there is one."""
        size = layer.facts.work * len(watch.batch) * self.network.dtype.itemsize
        at_once, parts = max(_TILE // size, 1), [self.like.expand(0, len(watch.batch))]
        for start in which[::at_once]:
            changes = probes.changes(slice(start, min(start + at_once, which.stop)))
            with self.network.calls.batched(min(at_once, which.stop - start)):
                found = self._outputs(watch, changes, layer.is_batched, relay)
            if relay is None:
                outputs = move_rows(found, self.axes, 1)
                base = move_rows(watch.output, self.axes, 0)
                with self.seeded():
                    found = self.rows(outputs, watch.batch.targets, base)
            parts.append(found)
        return torch.cat(parts).to(self.network.dtype)

    def _outputs(
        self, watch: Watch, changes: Changes, is_batched: bool, relay: Relay | None
    ) -> Output:
        """The first of the changed calls is replaced, and the later ones are added to."""
        first = min((key for key in changes if isinstance(key, int)), default=-1)
        if is_batched and (found := self._on_tape(watch, changes, first, relay)) is not None:
            return found
        parameters = self.network.parameters
        earlier = {i: x.z for i, x in enumerate(watch.calls[: max(first, 0)])}
        before = {key: parameters[key].clone() for key in changes if isinstance(key, str)}

        def forward(one: Changes) -> Output:
            added = {key: x for key, x in one.items() if isinstance(key, int)}
            replaced = earlier | {first: added.pop(first)} if added else {}
            replay = Replay(watch, replaced, added, relay.index if relay else -1)
            self.network.load({name: one[name] for name in before})
            with self.afresh(), replay, suppress(Reached):
                output = map_tensors(torch.clone, self.network.run(watch.batch.inputs))
            return output if relay is None else relay.row_losses(replay.last)

        count = len(next(iter(changes.values())))
        try:
            return stacked(
                [forward({key: x[i] for key, x in changes.items()}) for i in range(count)]
            )
        finally:
            self.network.load(before)

    def _on_tape(self, watch: Watch, changes: Changes, first: int, relay: Relay | None) -> Output:
        slots = {
            k: watch.slot_of[k] if isinstance(k, str) else watch.calls[k].slot for k in changes
        }
        starts = {slots[key] for key in changes if isinstance(key, str) or key == first}
        later = {watch.calls[key].node for key in changes if isinstance(key, int) and key != first}
        nodes = sorted(later.union(watch.reached(slots.values(), held=watch.statistics)))
        ends = [watch.calls[relay.index].slot] if relay else watch.outputs
        if (route := watch.route(nodes, ends)) is None:
            return None

        def forward(one: dict[int, Tensor]) -> Output:
            moved = {slot: one.pop(slot) for slot in starts}
            found = watch.replay(route, moved, one)
            return found if relay is None else relay.row_losses(found[0])

        with self.seeded():
            found = torch.vmap(forward, randomness="same")(
                {slots[k]: x for k, x in changes.items()}
            )
        return filled(watch.output, found) if relay is None else found

    def seeded(self) -> AbstractContextManager[None]:
        return self.network.seeded(self._seed) if self.traits.is_random else nullcontext()

    @contextmanager
    def afresh(self) -> Iterator[None]:
        with self.seeded():
            try:
                yield
            finally:
                self.reset()
