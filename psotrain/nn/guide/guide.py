"""The guide's updates. They move the model's own weights."""

from collections.abc import Callable
from functools import partial
from typing import cast

from torch import Tensor

from psotrain.nn.data.batch import Batch
from psotrain.nn.data.sources import Rows, Source
from psotrain.nn.guide.calibration import TRIAL_PASSES, calibrate
from psotrain.nn.guide.credit.penalty import Penalty
from psotrain.nn.guide.credit.relay import Relay, failures_as_worst
from psotrain.nn.guide.layers import Dense, Kernel, Outputs, Table
from psotrain.nn.guide.prober import Prober
from psotrain.nn.guide.sites import Probes, Site, Weights
from psotrain.nn.model import formulas
from psotrain.nn.planning.plan import Stage
from psotrain.nn.planning.settings import GuideSettings
from psotrain.nn.tracing.facts import SQUARED_ERROR, Facts
from psotrain.nn.tracing.watch import Watch
from psotrain.nn.training_setup import TrainingSetup
from psotrain.running.team import Team
from psotrain.support.stored import State
from psotrain.swarm.budget import Budget
from psotrain.swarm.random import NoiseTable, Random

_SITES: dict[str, Callable[..., Site]] = {
    "dense": Dense,
    "kernel": Kernel,
    "table": Table,
    "weights": Weights,
}
_STORED = ("rates", "updates", "batches", "rows_seen", "measured_at")


class Guide:
    """Makes a stage's updates, and charges the rows that they see to the budget.

    Attributes:
        head: The last layer, if it alone is probed on the loss for the sites that it relays.
        rates: Each site's rate, before it falls with the budget.
        batches: How many batches have been drawn.
    """

    def __init__(
        self, setup: TrainingSetup, facts: Facts, stage: Stage, settings: GuideSettings,
        budget: Budget, team: Team,
    ) -> None:  # fmt: skip
        self.setup, self.stage, self.settings, self.budget, self.team = (
            setup,
            stage,
            settings,
            budget,
            team,
        )
        traits, network, self.source, self.facts = setup.traits, setup.network, setup.source, facts
        stand_in = facts.stand_in if stage.follows == "stand-in" else None
        self.last = last = traits.regression_layer if self._is_in_units(stand_in) else None
        self.sites: list[Site] = [_SITES[x.kind](x, traits, settings, last) for x in facts.sites]
        for site, probes in zip(self.sites, stage.probes, strict=True):
            site.probes, site.decay = probes, stage.decay
        heads = (s for s in self.sites if s.facts.role == "head" and stage.follows == "outputs")
        self.head, self.is_regression = cast(Outputs | None, next(heads, None)), last is not None
        self.measured = self.source  # Whitening needs many rows, and small batches are slow.
        if facts.can_draw:
            sizes = stage.batch_size, max(stage.batch_size, settings.batch_size)
            self.source, self.measured = (
                Rows(self.source.sample, n, setup.seed + 1, facts.is_ordered) for n in sizes
            )
        rows = stand_in[1] if stand_in else cast(formulas.Rows, facts.own_rows)
        self.prober = Prober(traits, facts.output_axes, rows)
        has_penalty = facts.has_penalty and not stand_in
        self.penalty = (
            Penalty(network, setup.start, traits.held_loss(facts.loss == "tied"))
            if has_penalty
            else None
        )
        self.random = NoiseTable(setup.seed, network.device, network.dtype)
        self.rates = [stage.rate] * len(self.sites)
        self.updates = self.batches = self.rows_seen = self.measured_at = 0
        self._rows = self.source.batch_size or len(self.source.sample)
        self._rows_per_eval = setup.source.batch_size or len(setup.source.sample)
        self._call_rows = round(settings.call_cost * self._rows_per_eval) + 1

    @property
    def update_cost(self) -> float:
        """In evaluations, each of which is one pass over a batch of the swarm's."""
        return (
            (1 + sum(s.probes * self._price(s) for s in self.sites))
            * self._rows
            / self._rows_per_eval
        )

    @property
    def left(self) -> float:
        """The share of the stage that is still to come."""
        stage = self.stage
        return (stage.end - float(self.budget.spent[0])) / max(stage.end - stage.begin, 1e-9)

    def calibrate(self) -> None:
        """Fit the probes to the model as it now is, if the budget can pay for that."""
        passes = 1 + sum(
            (TRIAL_PASSES * min(s.probes, 4) // 4 + s.probes * (s is self.head)) * self._price(s)
            for s in self.sites
        )
        if self.budget.left <= passes * self._rows / self._rows_per_eval + 1:
            return
        watch, relay = self.prober.watch(self.draw(self.source), 0), None
        for site in sorted(self.sites, key=lambda site: site is not self.head):
            site.measure([watch], self.settings.damping, self.random)
            if not site.is_called(watch):
                continue
            site.noise, own = self.settings.noise[1], relay if self._is_relayed(site) else None
            self.prober.try_batching(site, watch, site.draw(watch, self.random), own)
            calibrate(site, partial(self._trials, site, watch, own), site is self.head)
            if site.is_rough and self.is_regression and site is not self.head:
                site.noise *= self.settings.regression_noise
            if site is self.head:
                relay = self._relay(
                    watch,
                    probes := site.draw(watch, self.random),
                    self._losses(watch, {site: probes})[site],
                )
        self.charge(passes * min(len(watch.batch), self._rows))

    def draw(self, source: Source) -> Batch:
        """Return a fresh batch. One count serves all sources, since a loader has one stream."""
        self.batches += 1
        return self.setup.traits.aligned(source.batch(self.batches - 1))

    def run(self, updates: int, spare: int = 0) -> None:
        """Make some updates, and leave `spare` evaluations. The rates fall to the stage's end."""
        settings, (soonest, latest) = self.settings, self.settings.between_measures
        size = self.measured.batch_size or len(self.measured.sample)
        for _ in range(updates):
            due = self.measured_at + min(max(self.measured_at, soonest), latest)
            batches = max(int(min(settings.rows_to_measure, self.source.rows)) // size, 1) * (
                not 0 < self.updates < due
            )
            extra = batches * size + (
                self.penalty.most_calls * self._call_rows if self.penalty else 0
            )
            cost = self.update_cost + extra / self._rows_per_eval
            if self.left <= 0 or self.budget.exhausted or self.budget.left <= spare + cost:
                return
            if batches:
                self._measure(batches)
            self._update()

    def start_over(self) -> None:
        """Forget the momentum of updates that diverged, and go on far more gently."""
        self.rates = [rate / 10 for rate in self.rates]
        self.measured_at = -self.settings.between_measures[0]  # So that it is due.
        for site in self.sites:
            site.momenta, site.energies = [], []

    def directions(self, watch: Watch) -> dict[Site, list[Tensor]]:
        """Return each site's estimate of the gradient, up to a positive factor."""
        drawn = {s: s.draw(watch, self.random) for s in self.sites if s.is_called(watch)}
        losses = self._losses(watch, {s: x for s, x in drawn.items() if not self._is_relayed(s)})
        if self.head in drawn:
            relay = self._relay(watch, drawn[self.head], losses[self.head])
            losses |= self._losses(
                watch, {s: x for s, x in drawn.items() if s not in losses}, relay
            )
        rows, slopes = min(len(watch.batch), self._rows), self._penalty_slopes()
        self.charge((1 + sum(site.probes * self._price(site) for site in losses)) * rows)
        found = {site: drawn[site].directions(each) for site, each in losses.items()}
        # A penalty is set against the mean of the rows' losses, or against their sum.
        share = len(watch.batch) / (
            self.source.rows if self.facts.is_sum and self.facts.loss != "tied" else 1
        )
        for site in found if slopes else ():
            for direction, slope in zip(found[site], site.as_directions(slopes), strict=False):
                direction.addcmul_(slope, drawn[site].scale, value=share)
        return found

    def _is_in_units(self, stand_in: tuple | None) -> bool:
        """Whether the outputs are in the targets' units. A simulator's need not be."""
        traits, layer = self.setup.traits, self.setup.traits.regression_layer
        if self.stage.follows != "outputs" or layer is None:
            return stand_in is None or stand_in[0] == SQUARED_ERROR
        target = traits.sample.target
        misses = layer(traits.linear_calls_at({})[-1][1]).view_as(target) - target
        is_close = misses.nan_to_num().norm() < (target - target.nanmean(dim=0)).nan_to_num().norm()
        return self.stage.begin > 0 and bool(is_close)

    def _is_relayed(self, site: Site) -> bool:
        return self.head is not None and site.facts.role == "relayed"

    def _price(self, site: Site) -> float:
        return 1 if self._is_relayed(site) else self.stage.price

    def _relay(self, watch: Watch, probes: Probes, losses: Tensor) -> Relay:
        head = cast(Outputs, self.head)
        return Relay(min(head.calls(watch)), head.facts.axis, probes.credit(losses) / probes.scale)

    def _trials(self, site: Site, watch: Watch, relay: Relay | None, noise: float) -> Tensor:
        """Return the losses of a few probes, which are the same but for their scale."""
        site.noise, random = noise, Random.fork(self.random, 0)
        return self.prober.losses(
            site, watch, site.draw(watch, random), range(min(site.probes, 4)), relay
        )

    def _penalty_slopes(self) -> dict[str, Tensor]:
        if self.penalty is None:
            return {}
        if not self.penalty.parts or self.updates % self.settings.between_penalties == 0:
            self.penalty.measure(self.random)
        slopes = self.penalty.slopes(self.random)
        self.charge(self.penalty.calls * self._call_rows)
        self.penalty.calls = 0
        return slopes

    def _measure(self, count: int) -> None:
        watches = [self.prober.watch(self.draw(self.measured), 0) for _ in range(count)]
        few = min((self.settings.few_rows / self.source.rows) ** 2, 10) * (not self.is_regression)
        for site in self.sites:
            site.measure(watches, max(self.settings.damping, few), self.random)
        self.measured_at = self.updates
        self.charge(sum(len(watch.batch) for watch in watches))

    def _update(self) -> None:
        self.updates, left = self.updates + 1, self.left
        if self.head is not None and self.head.is_rough:  # Noise that spans steps blurs the loss.
            self.head.fade = left + self.settings.last_head_noise * (1 - left)
        seed = hash((self.setup.seed, self.updates)) % 2**63
        directions = self.directions(self.prober.watch(self.draw(self.source), seed))
        for site, rate in zip(self.sites, self.rates, strict=True):
            if site in directions:
                site.move(site.smoothed(directions[site], self.updates), rate * left)

    def _losses(
        self, watch: Watch, drawn: dict[Site, Probes], relay: Relay | None = None
    ) -> dict[Site, Tensor]:
        """Each rank runs its share of every site's probes."""
        rank, ranks = self.team.rank, self.team.size

        def share(site: Site) -> Tensor:
            mine = range(site.probes * rank // ranks, site.probes * (rank + 1) // ranks)
            return self.prober.losses(site, watch, drawn[site], mine, relay)

        found = self.team.joined(lambda: [*map(share, drawn)])
        may_fail = relay is None and self.setup.traits.loss.kind is None
        return dict(zip(drawn, map(failures_as_worst, found) if may_fail else found, strict=True))

    def charge(self, rows: float) -> None:
        before, self.rows_seen = self.rows_seen, self.rows_seen + int(rows)
        self.budget.charge(-before // self._rows_per_eval - -self.rows_seen // self._rows_per_eval)

    def state(self) -> State:
        return {key: getattr(self, key) for key in _STORED} | {
            "random": self.random.state(),
            "sites": [site.state() for site in self.sites],
            "penalty": self.penalty and self.penalty.state(),
        }

    def restore(self, state: State) -> None:
        vars(self).update({key: state[key] for key in _STORED})
        self.random.restore(state["random"])
        for site, stored in zip(self.sites, state["sites"], strict=True):
            site.restore(stored)
        if self.penalty is not None and state.get("penalty"):
            self.penalty.restore(state["penalty"])
