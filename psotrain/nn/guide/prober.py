"""Runs a site's probes through the model, and returns each row's loss."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from psotrain.nn.data.batch import Batch
from psotrain.nn.guide.credit.relay import Relay
from psotrain.nn.guide.sites import Changes, Probes, Site
from psotrain.nn.kernels.modes import Unrolling
from psotrain.nn.model.formulas import Rows
from psotrain.nn.tracing.operations import recognise
from psotrain.nn.tracing.rows import move_rows
from psotrain.nn.tracing.traits import ModelTraits
from psotrain.nn.tracing.watch import Call, Watch
from psotrain.support.nested import Output, map_tensors, stacked

_TILE = 8 * 2**20
"""The bytes of layers' outputs that are computed at once."""


class _Reached(BaseException):
    """Ends a forward pass early."""


class Replay(Unrolling):
    """Repeats a watched pass, with a change to the result of some calls.

    What comes before the first of them is not computed again. That one is replaced, and the later
    ones are added to. It ends after the call `until`, whose result is then `last`.
    """

    def __init__(self, calls: list[Call], changes: Mapping[int, Tensor], until: int) -> None:
        super().__init__()
        self.calls, self.changes, self.first = calls, changes, min(changes, default=-1)
        self.index, self.until = -1, until
        self.last: Any = calls[until].z if until >= 0 else None

    def call(self, function: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
        if function is functional.batch_norm and kwargs.get("training") and len(args) == 3:
            args = args[0], None, None  # Probes leave running statistics alone.
        if recognise(function, args, kwargs) is None:
            return super().call(function, args, kwargs)
        self.index += 1
        if self.index < self.first:
            return self.calls[self.index].z.clone()
        if self.index == self.first:
            return self.changes[self.index]
        z, change = super().call(function, args, kwargs), self.changes.get(self.index)
        # The noise may have sent the module down another branch.
        z = z + change if change is not None and change.shape == z.shape else z
        if self.index == self.until and z.shape == self.last.shape:
            self.last = z
            raise _Reached
        return z


class Prober:
    """Batches the probes with vmap where a trial shows that it can, and else loops over them."""

    def __init__(self, traits: ModelTraits, axes: tuple[int, ...], rows: Rows) -> None:
        self.traits, self.network, self.axes, self.rows = traits, traits.network, axes, rows
        self._reset = traits.resetter()
        self._seed, self._none = 0, self.network.read().new_zeros(1, 1)

    def watch(self, batch: Batch, seed: int) -> Watch:
        """Make the pass that probes then repeat. They all share the random draws of `seed`."""
        self._seed = seed
        with self._afresh():
            return Watch(self.network, batch)

    def whole_loss(self, output: Output, *targets: Tensor) -> Tensor:
        """Return the mean of the rows' losses, for one output as the model gives it."""
        return self.rows(
            move_rows(map_tensors(lambda x: x[None], output), self.axes, 1), targets
        ).mean()

    def try_batching(
        self, site: Site, watch: Watch, probes: Probes, relay: Relay | None = None
    ) -> None:
        def outputs() -> Output:
            return self._outputs(watch, probes.changes(slice(2)), site.is_batched, relay)

        if self.traits.keeps_tensors:
            return
        site.is_batched = False
        expected, site.is_batched = outputs(), True
        site.is_batched = self.traits.agrees(outputs, expected)

    def losses(
        self, site: Site, watch: Watch, probes: Probes, which: range, relay: Relay | None = None
    ) -> Tensor:
        """Return the losses, `[len(which), rows]`: the relay's, if there is one."""
        size = site.facts.work * len(watch.batch) * self.network.dtype.itemsize
        at_once, parts = max(_TILE // size, 1), [self._none.expand(0, len(watch.batch))]
        for start in which[::at_once]:
            changes = probes.changes(slice(start, min(start + at_once, which.stop)))
            found = self._outputs(watch, changes, site.is_batched, relay)
            if relay is None:
                outputs, base = (
                    move_rows(found, self.axes, 1),
                    move_rows(watch.output, self.axes, 0),
                )
                with self.network.seeded(self._seed) if self.traits.is_random else nullcontext():
                    found = self.rows(outputs, watch.batch.targets, base)
            parts.append(found)
        return torch.cat(parts).to(self.network.dtype)

    def _outputs(
        self, watch: Watch, changes: Changes, is_batched: bool, relay: Relay | None
    ) -> Output:
        def forward(one: Changes) -> Output:
            results = {key: x for key, x in one.items() if isinstance(key, int)}
            weights = {key: x for key, x in one.items() if isinstance(key, str)}
            replay = Replay(watch.calls, results, relay.index if relay else -1)
            with nullcontext() if is_batched else self._afresh(), replay, suppress(_Reached):
                if not is_batched:
                    self.network.load(weights)
                output = self.network.run(
                    watch.batch.inputs, weights if is_batched and weights else None
                )
            return output if relay is None else relay.row_losses(replay.last)

        if is_batched:
            with self._afresh():
                return torch.vmap(forward, randomness="same")(changes)
        parameters = self.network.parameters
        before = {key: parameters[key].clone() for key in changes if isinstance(key, str)}
        count = len(next(iter(changes.values())))
        try:
            each = [
                map_tensors(torch.clone, forward({key: x[i] for key, x in changes.items()}))
                for i in range(count)
            ]
        finally:
            self.network.load(before)
        return stacked(each)

    @contextmanager
    def _afresh(self) -> Iterator[None]:
        with self.network.seeded(self._seed) if self.traits.is_random else nullcontext():
            try:
                yield
            finally:
                self._reset()
