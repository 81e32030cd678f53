"""Estimates the gradient from forward passes: it probes each site, and gathers their credit."""

from functools import partial
from typing import cast

from torch import Tensor

from psotrain.fusing.live import live
from psotrain.nn.guide.calibration import MOST_TRIALS, TRIAL_PROBES, calibrate
from psotrain.nn.guide.credit.linking import Linking, is_outdone
from psotrain.nn.guide.credit.penalty import Penalty
from psotrain.nn.guide.credit.relay import Relay, failures_as_worst
from psotrain.nn.guide.layers import Outputs
from psotrain.nn.guide.meter import Meter
from psotrain.nn.guide.prober import Prober
from psotrain.nn.guide.sites import Credit, Site
from psotrain.nn.model.formulas import Rows, Targets
from psotrain.nn.model.losses import Loss
from psotrain.nn.planning.plan import LINKING_PASSES, Stage
from psotrain.nn.tracing.facts import Facts
from psotrain.nn.tracing.watch import Watch
from psotrain.nn.training_setup import TrainingSetup
from psotrain.running.team import Team
from psotrain.support.nested import Output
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
        total = partial(self._total, traits.loss)
        width = sites[0].settings.step_width_for(traits.sample.input_size)
        self.linking = Linking(width, total, facts.output_axes)
        rows = stand_in[1] if stand_in else cast(Rows, facts.own_rows)
        self._is_users = not (stand_in or traits.loss.kind)
        rows = live(rows) if self._is_users else rows
        rows = self.linking.rows if stage.follows == "tape" else rows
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
        probed = [site for site in self.sites if not site.is_linked]
        linking = LINKING_PASSES * (len(probed) < len(self.sites))
        return 1 + linking + sum(site.probes * self._price(site) for site in probed)

    @property
    def calibration_passes(self) -> float:
        trials = (MOST_TRIALS * TRIAL_PROBES + 2 * x.probes * x.is_linked for x in self.sites)
        return 2 * self.passes + sum(
            n * self._price(x) for n, x in zip(trials, self.sites, strict=True)
        )

    @property
    def penalty_rows(self) -> int:
        """The most that a penalty can add to the cost of an estimate."""
        return self.penalty.most_calls * self._call_rows if self.penalty else 0

    def calibrate(self, watch: Watch, random: Random) -> None:
        """Choose each site's noise, the head's first, since the others may need its credit."""
        relay, sites = None, [site for site in self.sites if site.is_called(watch)]
        self._record_loss(watch, random)
        for site in sorted(sites, key=lambda site: site is not self.head):
            site.noise, own = site.settings.noise[1], relay if self._is_relayed(site) else None
            self.prober.try_batching(site, watch, site.draw(watch, random), own)
            calibrate(site, partial(self._trials, site, watch, random, own), site is self.head)
            if site is self.head:
                relay = self._relay(watch, self._probed(watch, [site], random)[site])
        if any(site.is_linked for site in sites):
            self._try_links(watch, sites, random, relay)

    def directions(self, watch: Watch, random: Random) -> dict[Site, list[Tensor]]:
        """Return each site's estimate of the gradient of the sum of the rows' losses."""
        return {site: site.directions(watch, x) for site, x in self.credit(watch, random).items()}

    def add_penalty(self, found: dict[Site, list[Tensor]], rows: int, random: Random) -> None:
        if self.penalty is not None:
            slopes, weight = self.penalty.slopes(random), self._penalty_weight(rows)
            self.meter.charge(self.penalty.calls * self._call_rows)
            for site, directions in found.items():
                for direction, slope in zip(directions, site.as_directions(slopes), strict=False):
                    direction.add_(slope, alpha=weight)

    def credit(self, watch: Watch, random: Random) -> dict[Site, Credit]:
        sites = [site for site in self.sites if site.is_called(watch)]
        linked, probed = [x for x in sites if x.is_linked], [x for x in sites if not x.is_linked]
        self._record_loss(watch, random)
        found = self._probed(watch, [x for x in probed if not self._is_relayed(x)], random)
        if self.head in found:
            relay = self._relay(watch, found[self.head])
            found |= self._probed(watch, [x for x in probed if x not in found], random, relay)
        return found | self._linked(watch, linked, found, random) if linked else found

    def _try_links(
        self, watch: Watch, sites: list[Site], random: Random, relay: Relay | None
    ) -> None:
        """From the last site to the first, unlink any whose own probes do better."""
        found = self.credit(watch, random)
        for site in reversed([site for site in sites if site.is_linked and site in found]):
            own = relay if self._is_relayed(site) else None
            first, second = (self._probed(watch, [site], random, own)[site] for _ in range(2))
            if is_outdone(found[site], first, second):
                site.is_linked, found[site] = False, first
                probed = {x: credit for x, credit in found.items() if not x.is_linked}
                found |= self._linked(watch, [x for x in found if x.is_linked], probed, random)

    def _record_loss(self, watch: Watch, random: Random) -> None:
        needs_it = (x.is_linked and x.facts.leads_to == "output" for x in self.sites)
        if self.stage.follows == "tape" or any(needs_it):
            with self.prober.seeded():
                self.linking.record_loss(watch, random, self._is_users)
        else:
            self.linking.forget_loss()

    def _linked(
        self, watch: Watch, sites: list[Site], probed: dict[Site, Credit], random: Random
    ) -> dict[Site, Credit]:
        self.meter.charge(LINKING_PASSES * min(len(watch.batch), self.stage.batch_size))
        with self.prober.afresh():
            return self.linking.credit(watch, sites, probed, random)

    def _total(self, loss: Loss, output: Output, targets: Targets) -> Tensor:
        if self.stage.follows == "stand-in":
            return self.prober.whole_loss(output, *targets) * len(targets[0])
        rows = 1 if self.facts.is_sum and self.facts.loss != "tied" else len(targets[0])
        return loss.plain(output, targets, self.prober.like) * rows

    def _penalty_weight(self, rows: int) -> float:
        """Return what a penalty weighs beside the sum of so many rows' losses."""
        if not self.facts.is_sum:
            return rows
        return rows * (rows if self.facts.loss == "tied" else 1) / self.facts.rows

    def _is_relayed(self, site: Site) -> bool:
        return self.head is not None and site.facts.role == "relayed"

    def _price(self, site: Site) -> float:
        return 1 if self._is_relayed(site) else self.stage.price

    def _relay(self, watch: Watch, credit: Credit) -> Relay:
        head = cast(Outputs, self.head)
        index, axis = min(head.calls(watch)), head.facts.axis
        return Relay(index, axis, axis.split(credit[index], len(watch.batch)))

    def _trials(
        self, site: Site, watch: Watch, random: Random, relay: Relay | None, noise: float
    ) -> Tensor:
        """Return the losses of a few probes, which are the same each time but for their scale."""
        site.noise, which = noise, range(min(site.probes, TRIAL_PROBES))
        self._charge(site, watch, len(which))
        return self.prober.losses(site, watch, site.draw(watch, random.fork(0)), which, relay)

    def _probed(
        self, watch: Watch, sites: list[Site], random: Random, relay: Relay | None = None
    ) -> dict[Site, Credit]:
        """Each rank runs its share of every site's probes."""
        rank, ranks = self.team.rank, self.team.size
        drawn = {site: site.draw(watch, random) for site in sites}

        def share(site: Site) -> Tensor:
            self._charge(site, watch, site.probes)
            mine = range(site.probes * rank // ranks, site.probes * (rank + 1) // ranks)
            return self.prober.losses(site, watch, drawn[site], mine, relay)

        found = self.team.joined(lambda: [*map(share, drawn)]) if drawn else []
        losses = map(failures_as_worst, found) if self.may_fail and relay is None else found
        return {site: drawn[site].credit(x) for site, x in zip(drawn, losses, strict=True)}

    def _charge(self, site: Site, watch: Watch, probes: int) -> None:
        self.meter.charge(probes * self._price(site) * min(len(watch.batch), self.stage.batch_size))
