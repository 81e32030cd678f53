"""Estimates the gradient from forward passes alone: it probes each layer in turn."""

from collections.abc import Callable
from functools import partial
from typing import cast

from torch import Tensor

from psotrain.fusing.live import live
from psotrain.nn.data.batch import Batch
from psotrain.nn.guide.calibration import MOST_TRIALS, TRIAL_PROBES, calibrate
from psotrain.nn.guide.layers import Outputs
from psotrain.nn.guide.meter import Meter
from psotrain.nn.guide.penalty import Penalty
from psotrain.nn.guide.prober import Prober
from psotrain.nn.guide.relay import Relay
from psotrain.nn.guide.sites import Gradient, Site
from psotrain.nn.model.failures import failures_as_worst
from psotrain.nn.model.formulas import Rows
from psotrain.nn.planning.plan import Stage
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.tracing.facts import Facts
from psotrain.nn.tracing.watch import Watch
from psotrain.running.team import Team
from psotrain.support.stored import State
from psotrain.swarm.random import Random


class Estimator:
    """Follows what a stage says to, and charges for it.

    Attributes:
        head: The last layer, if it alone is probed on the loss for the sites that it relays.
        is_users: Whether the loss that it follows is the user's own code.
        is_unchecked: Whether the budget could not pay for a `review` that was needed.
    """

    def __init__(
        self, setup: TrainingSetup, facts: Facts, stage: Stage, sites: list[Site], meter: Meter,
        team: Team,
    ) -> None:  # fmt: skip
        self.facts, self.stage, self.sites, self.meter, self.team = facts, stage, sites, meter, team
        self.traits = traits = setup.traits
        stand_in = facts.stand_in if stage.follows == "stand-in" else None
        rows = stand_in[1] if stand_in else cast(Rows, facts.own_rows)
        self.is_users, self.is_unchecked = not (stand_in or traits.loss.kind), False
        self.prober = Prober(traits, facts.output_axes, live(rows) if self.is_users else rows)
        heads = (site for site in sites if site.facts.role == "head" and stage.follows == "outputs")
        self.head, self.penalty = cast(Outputs | None, next(heads, None)), None
        if facts.has_penalty and not stand_in:
            self.penalty = Penalty(
                setup.network, setup.start, partial(traits.of_loss.held, facts.loss == "tied")
            )
        self._call_rows = max(round(sites[0].settings.call_cost * meter.rows_per_eval), 1)

    @property
    def passes(self) -> float:
        """Those over its batch that an estimate counts as."""
        probed = [site for site in self.sites if not site.by_backprop]
        backward = self.stage.backward_passes * (len(probed) < len(self.sites))
        probes = sum(site.probes * self._price(site) for site in probed)
        return 1 + backward + probes

    @property
    def calibration_passes(self) -> float:
        return 2 * self.passes + MOST_TRIALS * TRIAL_PROBES * sum(map(self._price, self.sites))

    @property
    def penalty_rows(self) -> int:
        """The most that a penalty can add to the cost of an estimate."""
        return self.penalty.most_calls * self._call_rows if self.penalty else 0

    @property
    def choices(self) -> list:
        """The Python values that an estimate depends on."""
        return [(site.noise, site.probes, site.is_batched, site.by_backprop) for site in self.sites]

    def calibrate(self, watch: Watch, random: Random) -> None:
        """Choose each site's noise, the head's first, since the others may need its gradient."""
        relay, sites = None, [site for site in self.sites if site.is_called(watch)]
        for site in sorted(sites, key=lambda site: site is not self.head):
            site.noise, own = site.settings.noise[1], relay if self.is_relayed(site) else None
            self.prober.try_batching(site, watch, site.draw(watch, random), own)
            calibrate(site, partial(self._trials, site, watch, random, own), site is self.head)
            if site is self.head:
                relay = self.relay(watch, self.probe(watch, [site], random)[site])

    def review(self, updates: int, watched: Callable[[], Watch], random: Random) -> None:
        """Probes need no check."""

    def directions(self, batch: Batch, seed: int, random: Random) -> dict[Site, list[Tensor]]:
        """Return each site's estimate of the gradient of the sum of the rows' losses."""
        found = self.gradients(watch := self.prober.watch(batch, seed), random)
        return {site: site.directions(watch, gradient) for site, gradient in found.items()}

    def add_penalty(self, found: dict[Site, list[Tensor]], rows: int, random: Random) -> None:
        if self.penalty is not None:
            slopes, weight = self.penalty.slopes(random), self._penalty_weight(rows)
            self.meter.charge(self.penalty.calls * self._call_rows)
            for site, directions in found.items():
                for direction, slope in zip(directions, site.as_directions(slopes), strict=False):
                    direction.add_(slope, alpha=weight)

    def gradients(self, watch: Watch, random: Random) -> dict[Site, Gradient]:
        return self.by_probes(watch, [site for site in self.sites if site.is_called(watch)], random)

    def by_probes(self, watch: Watch, sites: list[Site], random: Random) -> dict[Site, Gradient]:
        found = self.probe(watch, [site for site in sites if not self.is_relayed(site)], random)
        if self.head in found:
            relay = self.relay(watch, found[self.head])
            found |= self.probe(watch, [site for site in sites if site not in found], random, relay)
        return found

    def probe(
        self, watch: Watch, sites: list[Site], random: Random, relay: Relay | None = None
    ) -> dict[Site, Gradient]:
        """Each rank runs its share of every site's probes."""
        rank, ranks = self.team.rank, self.team.size
        drawn = {site: site.draw(watch, random) for site in sites}

        def share(site: Site) -> Tensor:
            self.charge(site, watch, site.probes)
            mine = range(site.probes * rank // ranks, site.probes * (rank + 1) // ranks)
            return self.prober.losses(site, watch, drawn[site], mine, relay)

        found = self.team.joined(lambda: [*map(share, drawn)]) if drawn else []
        may_fail = not self.traits.loss.kind and relay is None
        losses = map(failures_as_worst, found) if may_fail else found
        return {site: drawn[site].gradient(x) for site, x in zip(drawn, losses, strict=True)}

    def is_relayed(self, site: Site) -> bool:
        return self.head is not None and site.facts.role == "relayed"

    def relay(self, watch: Watch, gradient: Gradient) -> Relay:
        head = cast(Outputs, self.head)
        index, axis = min(head.calls(watch)), head.facts.axis
        return Relay(index, axis, axis.split(gradient[index], len(watch.batch)))

    def charge(self, site: Site, watch: Watch, probes: int) -> None:
        self.meter.charge(probes * self._price(site) * self.charged_rows(watch))

    def charged_rows(self, watch: Watch) -> int:
        return min(len(watch.batch), self.stage.batch_size)

    def state(self) -> State:
        return {"penalty": self.penalty and self.penalty.state()}

    def restore(self, state: State) -> None:
        if self.penalty and state["penalty"]:
            self.penalty.restore(state["penalty"])

    def _penalty_weight(self, rows: int) -> float:
        """Return what a penalty weighs beside the sum of so many rows' losses."""
        if not self.facts.is_sum:
            return rows
        return rows * (rows if self.facts.loss == "tied" else 1) / self.facts.rows

    def _price(self, site: Site) -> float:
        return 1 if self.is_relayed(site) else self.stage.price

    def _trials(
        self, site: Site, watch: Watch, random: Random, relay: Relay | None, noise: float
    ) -> Tensor:
        """Return the losses of a few probes, which are the same each time but for their scale."""
        site.noise, which = noise, range(min(site.probes, TRIAL_PROBES))
        self.charge(site, watch, len(which))
        return self.prober.losses(site, watch, site.draw(watch, random.fork(0)), which, relay)
