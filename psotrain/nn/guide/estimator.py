"""Estimates the gradient from forward passes: it probes each site, and gathers their credit."""

from functools import partial
from typing import cast

from torch import Tensor

from psotrain.nn.guide.calibration import MOST_TRIALS, TRIAL_PROBES, calibrate
from psotrain.nn.guide.credit.penalty import Penalty
from psotrain.nn.guide.credit.relay import Relay, failures_as_worst
from psotrain.nn.guide.layers import Outputs
from psotrain.nn.guide.meter import Meter
from psotrain.nn.guide.prober import Prober
from psotrain.nn.guide.sites import Probes, Site
from psotrain.nn.model.formulas import Rows
from psotrain.nn.planning.plan import Stage
from psotrain.nn.tracing.facts import Facts
from psotrain.nn.tracing.watch import Watch
from psotrain.nn.training_setup import TrainingSetup
from psotrain.running.team import Team
from psotrain.swarm.random import Random


class Estimator:
    """Follows what a stage says to, and charges for it.

    Attributes:
        head: The last layer, if it alone is probed on the loss for the sites that it relays.
    """

    def __init__(
        self, setup: TrainingSetup, facts: Facts, stage: Stage, sites: list[Site], meter: Meter,
        team: Team,
    ) -> None:  # fmt: skip
        self.facts, self.stage, self.sites, self.meter, self.team = facts, stage, sites, meter, team
        traits, stand_in = setup.traits, facts.stand_in if stage.follows == "stand-in" else None
        rows = stand_in[1] if stand_in else cast(Rows, facts.own_rows)
        self.prober, self.may_fail = Prober(traits, facts.output_axes, rows), not traits.loss.kind
        heads = (site for site in sites if site.facts.role == "head" and stage.follows == "outputs")
        self.head, self.penalty = cast(Outputs | None, next(heads, None)), None
        if facts.has_penalty and not stand_in:
            self.penalty = Penalty(
                setup.network, setup.start, traits.of_loss.held(facts.loss == "tied")
            )
        self._call_rows = max(round(sites[0].settings.call_cost * meter.rows_per_eval), 1)

    @property
    def passes(self) -> float:
        """Those over its batch that an estimate counts as."""
        return 1 + sum(site.probes * self._price(site) for site in self.sites)

    @property
    def calibration_passes(self) -> float:
        return self.passes + sum(MOST_TRIALS * TRIAL_PROBES * self._price(x) for x in self.sites)

    @property
    def penalty_rows(self) -> int:
        """The most that a penalty can add to the cost of an estimate."""
        return self.penalty.most_calls * self._call_rows if self.penalty else 0

    def calibrate(self, watch: Watch, random: Random) -> None:
        """Choose each site's noise, the head's first, since the others may need its credit."""
        relay = None
        for site in sorted(self.sites, key=lambda site: site is not self.head):
            if not site.is_called(watch):
                continue
            site.noise, own = site.settings.noise[1], relay if self._is_relayed(site) else None
            self.prober.try_batching(site, watch, site.draw(watch, random), own)
            calibrate(site, partial(self._trials, site, watch, random, own), site is self.head)
            if site is self.head:
                drawn: dict[Site, Probes] = {site: site.draw(watch, random)}
                relay = self._relay(watch, drawn[site], self._losses(watch, drawn)[site])

    def directions(self, watch: Watch, random: Random) -> dict[Site, list[Tensor]]:
        """Return each site's estimate of the gradient, up to a positive factor."""
        drawn = {site: site.draw(watch, random) for site in self.sites if site.is_called(watch)}
        losses = self._losses(watch, {s: x for s, x in drawn.items() if not self._is_relayed(s)})
        if self.head in drawn:
            relay = self._relay(watch, drawn[self.head], losses[self.head])
            losses |= self._losses(
                watch, {s: x for s, x in drawn.items() if s not in losses}, relay
            )
        found = {site: drawn[site].directions(each) for site, each in losses.items()}
        if self.penalty is not None:
            slopes, weight = self.penalty.slopes(random), self._penalty_weight(len(watch.batch))
            self.meter.charge(self.penalty.calls * self._call_rows)
            for site, directions in found.items():
                for direction, slope in zip(directions, site.as_directions(slopes), strict=False):
                    direction.addcmul_(slope, drawn[site].scale, value=weight)
        return found

    def _penalty_weight(self, rows: int) -> float:
        """Return what a penalty weighs beside the sum of so many rows' losses."""
        if not self.facts.is_sum:
            return rows
        return rows * (rows if self.facts.loss == "tied" else 1) / self.facts.rows

    def _is_relayed(self, site: Site) -> bool:
        return self.head is not None and site.facts.role == "relayed"

    def _price(self, site: Site) -> float:
        return 1 if self._is_relayed(site) else self.stage.price

    def _relay(self, watch: Watch, probes: Probes, losses: Tensor) -> Relay:
        head = cast(Outputs, self.head)
        return Relay(min(head.calls(watch)), head.facts.axis, probes.credit(losses) / probes.scale)

    def _trials(
        self, site: Site, watch: Watch, random: Random, relay: Relay | None, noise: float
    ) -> Tensor:
        """Return the losses of a few probes, which are the same each time but for their scale."""
        site.noise, which = noise, range(min(site.probes, TRIAL_PROBES))
        self._charge(site, watch, len(which))
        return self.prober.losses(site, watch, site.draw(watch, random.fork(0)), which, relay)

    def _losses(
        self, watch: Watch, drawn: dict[Site, Probes], relay: Relay | None = None
    ) -> dict[Site, Tensor]:
        """Each rank runs its share of every site's probes."""
        rank, ranks = self.team.rank, self.team.size

        def share(site: Site) -> Tensor:
            self._charge(site, watch, site.probes)
            mine = range(site.probes * rank // ranks, site.probes * (rank + 1) // ranks)
            return self.prober.losses(site, watch, drawn[site], mine, relay)

        found = self.team.joined(lambda: [*map(share, drawn)])
        may_fail = self.may_fail and relay is None
        return dict(zip(drawn, map(failures_as_worst, found) if may_fail else found, strict=True))

    def _charge(self, site: Site, watch: Watch, probes: int) -> None:
        self.meter.charge(probes * self._price(site) * min(len(watch.batch), self.stage.batch_size))
