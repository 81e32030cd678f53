"""The guide's updates. They move the model's own weights."""

from typing import cast

from torch import Tensor

from psotrain.nn.data.batch import Batch
from psotrain.nn.data.sources import Rows, Source
from psotrain.nn.guide.calibration import TRIAL_PASSES, calibrate
from psotrain.nn.guide.layers import Dense, Kernel, Table
from psotrain.nn.guide.prober import Prober
from psotrain.nn.guide.sites import Probes, Site, Weights
from psotrain.nn.model import formulas
from psotrain.nn.planning.plan import Choices
from psotrain.nn.tracing.facts import Facts
from psotrain.nn.tracing.watch import Watch
from psotrain.nn.training_setup import TrainingSetup
from psotrain.running.team import Team
from psotrain.support.stored import State
from psotrain.swarm.budget import Budget
from psotrain.swarm.random import NoiseTable

_SITES: dict[str, type[Site]] = {
    "dense": Dense,
    "kernel": Kernel,
    "table": Table,
    "weights": Weights,
}
_STORED = ("rates", "updates", "batches", "rows_seen", "measured_at")


class Guide:
    """Makes updates on batches of `source`, and charges the rows that they see to the budget.

    Attributes:
        rates: Each site's rate, before it falls with the budget.
        batches: How many batches have been drawn.
    """

    def __init__(
        self, setup: TrainingSetup, facts: Facts, choices: Choices, budget: Budget, team: Team
    ) -> None:
        self.setup, self.budget, self.team, self.settings = setup, budget, team, choices.settings
        self.sites = [_SITES[site.kind](site, setup.traits, self.settings) for site in facts.sites]
        for site, probes in zip(self.sites, choices.probes, strict=True):
            site.probes = probes
        self.source = source = setup.source
        if facts.can_draw:
            self.source = source = Rows(source.sample, choices.guide_batch_size, setup.seed + 1)
        rows = facts.stand_in[1] if facts.stand_in else facts.own_rows
        self.prober = Prober(setup.traits, facts.output_axes, cast(formulas.Rows, rows))
        self.random = NoiseTable(setup.seed, setup.network.device, setup.network.dtype)
        self.is_regression = setup.traits.regression_layer is not None and not facts.stand_in
        self.rates = [self.settings.first_rate] * len(self.sites)
        self.updates = self.batches = self.rows_seen = self.measured_at = 0
        self._rows = source.batch_size or len(source.sample)
        self._rows_per_eval = setup.source.batch_size or len(setup.source.sample)

    @property
    def update_cost(self) -> float:
        """In evaluations, each of which is one pass over a batch of the swarm's."""
        return (1 + sum(site.probes for site in self.sites)) * self._rows / self._rows_per_eval

    def calibrate(self) -> None:
        """Fit the probes to the model as it now is, if the budget can pay for that."""
        passes = 1 + TRIAL_PASSES * len(self.sites)
        if self.budget.left <= passes * self._rows / self._rows_per_eval + 1:
            return
        watch = self.prober.watch(self.draw(self.source), 0)
        for site in self.sites:
            site.measure([watch], self.settings.damping, self.random)
            if site.is_called(watch):
                site.noise = self.settings.noise[1]
                self.prober.try_batching(site, watch, site.draw(watch, self.random))
                calibrate(site, self.prober, watch, self.random)
                if site.is_rough and self.is_regression:
                    site.noise *= self.settings.regression_noise
        self._charge(passes * min(len(watch.batch), self._rows))

    def draw(self, source: Source) -> Batch:
        """Return a fresh batch. One count serves all sources, since a loader has one stream."""
        self.batches += 1
        return self.setup.traits.aligned(source.batch(self.batches - 1))

    def run(self, updates: int, end: float = 1.0, spare: int = 0) -> None:
        """Make some updates, at rates that reach zero when the share `end` of the budget is spent.

        It leaves `spare` evaluations unspent.
        """
        settings, (soonest, latest) = self.settings, self.settings.between_measures
        for _ in range(updates):
            left = 1 - float(self.budget.spent[0]) / end
            due = self.measured_at + min(max(self.measured_at, soonest), latest)
            rows = min(settings.rows_to_measure, self.source.rows)
            batches = max(int(rows) // self._rows, 1) * (not 0 < self.updates < due)
            cost = self.update_cost + batches * self._rows / self._rows_per_eval
            if left <= 0 or self.budget.exhausted or self.budget.left <= spare + cost:
                return
            if batches:
                self._measure(batches)
            self._update(left)

    def start_over(self) -> None:
        """Forget the momentum of updates that diverged, and go on far more gently."""
        self.rates = [rate / 10 for rate in self.rates]
        self.measured_at = -self.settings.between_measures[0]  # So that it is due.
        for site in self.sites:
            site.momenta, site.energies = [], []

    def _measure(self, count: int) -> None:
        watches = [self.prober.watch(self.draw(self.source), 0) for _ in range(count)]
        few = min((self.settings.few_rows / self.source.rows) ** 2, 10) * (not self.is_regression)
        for site in self.sites:
            site.measure(watches, max(self.settings.damping, few), self.random)
        self.measured_at = self.updates
        self._charge(sum(len(watch.batch) for watch in watches))

    def _update(self, left: float) -> None:
        """`left` is the share of the schedule that is still to come."""
        self.updates += 1
        seed = hash((self.setup.seed, self.updates)) % 2**63
        watch = self.prober.watch(self.draw(self.source), seed)
        drawn = {s: s.draw(watch, self.random) for s in self.sites if s.is_called(watch)}
        losses = self._losses(watch, drawn)
        directions = {site: probes.directions(losses[site]) for site, probes in drawn.items()}
        for site, rate in zip(self.sites, self.rates, strict=True):
            if site in directions:
                site.move(site.smoothed(directions[site], self.updates), rate * left)
        self._charge((1 + sum(site.probes for site in drawn)) * min(len(watch.batch), self._rows))

    def _losses(self, watch: Watch, drawn: dict[Site, Probes]) -> dict[Site, Tensor]:
        """Each rank runs its share of every site's probes."""
        rank, ranks = self.team.rank, self.team.size

        def share(site: Site) -> Tensor:
            mine = range(site.probes * rank // ranks, site.probes * (rank + 1) // ranks)
            return self.prober.losses(site, watch, drawn[site], mine)

        return dict(zip(drawn, self.team.joined(lambda: [*map(share, drawn)]), strict=True))

    def _charge(self, rows: int) -> None:
        before, self.rows_seen = self.rows_seen, self.rows_seen + rows
        self.budget.charge(-before // self._rows_per_eval - -self.rows_seen // self._rows_per_eval)

    def state(self) -> State:
        own = {key: getattr(self, key) for key in _STORED}
        return own | {"random": self.random.state(), "sites": [s.state() for s in self.sites]}

    def restore(self, state: State) -> None:
        vars(self).update({key: state[key] for key in _STORED})
        self.random.restore(state["random"])
        for site, stored in zip(self.sites, state["sites"], strict=True):
            site.restore(stored)
