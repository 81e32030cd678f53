"""Runs a site's probes through the model, and returns each row's loss."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from psotrain.nn.data.batch import Batch
from psotrain.nn.guide.sites import Changes, Probes, Site
from psotrain.nn.kernels.modes import Unrolling
from psotrain.nn.model.formulas import Rows
from psotrain.nn.tracing.operations import recognise
from psotrain.nn.tracing.rows import move_rows
from psotrain.nn.tracing.traits import ModelTraits
from psotrain.nn.tracing.watch import Call, Watch
from psotrain.support.nested import Output, map_tensors, tensors_in

_TILE = 8 * 2**20
"""The bytes of layers' outputs that are computed at once."""


class Replay(Unrolling):
    """Repeats a watched pass, with a change to the result of some calls.

    What comes before the first of them is not computed again. That one is replaced, and the later
    ones are added to.
    """

    def __init__(self, calls: list[Call], changes: Mapping[int, Tensor]) -> None:
        super().__init__()
        self.calls, self.changes, self.first = calls, changes, min(changes, default=-1)
        self.index = -1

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
        return z + change if change is not None and change.shape == z.shape else z


class Prober:
    """Batches the probes with vmap where a trial shows that it can, and else loops over them."""

    def __init__(self, traits: ModelTraits, axes: tuple[int, ...], rows: Rows) -> None:
        self.traits, self.network, self.axes, self.rows = traits, traits.network, axes, rows
        self.batched: set[Site] = set()
        self._reset = traits.resetter()
        self._seed, self._none = 0, self.network.read().new_zeros(1, 1)

    def watch(self, batch: Batch, seed: int) -> Watch:
        """Make the pass that probes then repeat. They all share the random draws of `seed`."""
        self._seed = seed
        with self._afresh():
            return Watch(self.network, batch)

    def try_batching(self, site: Site, watch: Watch, probes: Probes) -> None:
        def outputs() -> Output:
            return self._outputs(watch, probes.changes(slice(2)), site in self.batched)

        if self.traits.keeps_tensors:
            return
        expected = outputs()
        self.batched.add(site)
        if not self.traits.agrees(outputs, expected):
            self.batched.remove(site)

    def losses(self, site: Site, watch: Watch, probes: Probes, which: range) -> Tensor:
        """Return the losses, `[len(which), rows]`."""
        size = site.facts.work * len(watch.batch) * self.network.dtype.itemsize
        at_once, parts = max(_TILE // size, 1), [self._none.expand(0, len(watch.batch))]
        for start in which[::at_once]:
            changes = probes.changes(slice(start, min(start + at_once, which.stop)))
            outputs = self._outputs(watch, changes, site in self.batched)
            outputs = move_rows(outputs, self.axes, lead=1)
            parts.append(self.rows(outputs, watch.batch.targets))
        return torch.cat(parts).to(self.network.dtype)

    def _outputs(self, watch: Watch, changes: Changes, is_batched: bool) -> Output:
        def forward(one: Changes) -> Output:
            results = {key: x for key, x in one.items() if isinstance(key, int)}
            weights = {key: x for key, x in one.items() if isinstance(key, str)}
            with nullcontext() if is_batched else self._afresh(), Replay(watch.calls, results):
                if is_batched and weights:
                    return self.network.run(watch.batch.inputs, weights)
                self.network.load(weights)
                return self.network.run(watch.batch.inputs)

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
        stacked = iter(map(torch.stack, zip(*map(tensors_in, each), strict=True)))
        return map_tensors(lambda _: next(stacked), each[0])

    @contextmanager
    def _afresh(self) -> Iterator[None]:
        with self.network.seeded(self._seed) if self.traits.is_random else nullcontext():
            try:
                yield
            finally:
                self._reset()
