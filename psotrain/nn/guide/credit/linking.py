"""Credit for the sites that are too wide to probe: it is passed back from those after them."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from psotrain.fusing.live import live
from psotrain.nn.guide.sites import Credit, Site
from psotrain.nn.model.formulas import Targets
from psotrain.nn.recording.chain import Chain
from psotrain.nn.recording.losses import LossTape
from psotrain.nn.tracing.rows import move_rows
from psotrain.nn.tracing.watch import Watch
from psotrain.support.nested import Output, tensors_in
from psotrain.swarm.random import Random


class Linking:
    """`total` is the sum of the rows' losses, for an output as the model gives it."""

    def __init__(
        self, width: float, total: Callable[[Output, Targets], Tensor], axes: tuple[int, ...]
    ) -> None:
        self.chain, self.total, self.axes = Chain(width), total, axes
        self._at_outputs = list[Tensor]()

    def record_loss(self, watch: Watch, random: Random, is_users: bool) -> None:
        """Find the credit at the model's outputs. A user's own loss is called each time."""
        find = live(self._credit_at) if is_users else self._credit_at
        self._at_outputs = find(watch.output, watch.batch.targets, random)

    def _credit_at(self, output: Output, targets: Targets, random: Random) -> list[Tensor]:
        found = LossTape(lambda x: self.total(x, targets), output).credit(self.chain, random)
        return [x.clone(memory_format=torch.contiguous_format) for x in found]

    def forget_loss(self) -> None:
        self._at_outputs = []

    def rows(self, outputs: Output, targets: Targets, base: Output) -> Tensor:
        """Return each probe's and row's loss, as far as that credit tells it."""
        credits = tensors_in(move_rows(self._at_outputs, self.axes, 0))
        parts = zip(tensors_in(outputs), tensors_in(base), credits, strict=True)
        terms = (
            ((x - centre) * c).reshape(len(x), len(c), -1)
            for x, centre, c in parts
            if c.is_floating_point()
        )
        return torch.cat(list(terms), dim=2).sum(dim=2)

    def credit(
        self, watch: Watch, sites: list[Site], probed: Mapping[Site, Credit], random: Random
    ) -> dict[Site, Credit]:
        """Return the credit of some sites, from that of the probed ones and of the outputs."""
        whole = {
            watch.calls[key].slot: x
            for credit in probed.values()
            for key, x in credit.items()
            if isinstance(key, int)
        }
        given = dict[int, Tensor]()
        for slot, x in zip(watch.outputs, self._at_outputs, strict=False):
            given[slot] = given.get(slot, 0) + x
        slots = {site: site.slots(watch) for site in sites}
        wanted = {slot for each in slots.values() for slot in each.values()}
        found = self.chain.credit(watch, given | whole, wanted, random, whole, watch.statistics)
        return {
            site: {
                key: found[slot] if slot in found else torch.zeros_like(watch.values[slot])
                for key, slot in each.items()
            }
            for site, each in slots.items()
        }


def is_outdone(linked: Credit, first: Credit, second: Credit) -> bool:
    """Whether two sets of probes agree far better with each other than with linked credit.

    Probes are noisy and cost far more, so linked credit is kept unless it is nearly worthless.
    """
    vectors = [torch.cat([x.flatten() for x in each.values()]) for each in (linked, first, second)]
    ours, *theirs = (x.nan_to_num(0, 0, 0) / x.norm().clamp(min=1e-30) for x in vectors)
    terms = theirs[0] * theirs[1] - 1.5 * ours * (theirs[0] + theirs[1])
    return bool(terms.sum() > 0.02 + 3 * terms.norm())
