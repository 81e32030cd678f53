"""A policy's episodes in an environment, as a task."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from psotrain.nn.methods.restarts import LAST_SHARE
from psotrain.nn.model.network import Weights
from psotrain.nn.policy.episodes import Episodes, Limits
from psotrain.nn.policy.pool import RolloutPool
from psotrain.nn.policy.scaling import Normalisation
from psotrain.nn.run.loop_task import TRAINING_SEEDS, Combining, LoopTask
from psotrain.nn.run.method import Method
from psotrain.nn.run.opening import Run
from psotrain.support.stored import State
from psotrain.swarm.accounting.budget import SpentError
from psotrain.swarm.random import Random
from psotrain.swarm.result import Status

_DEFAULT_STEPS = 1_000_000
_PAIRS, _UPDATES = (8, 32), 300
"""Short episodes get more pairs, until the budget pays for only so many updates."""
_CHECK_EPISODES, _FRESH_EPISODES, _RIVALS = 4, 20, 16
_CHECK, _LAST_CHOICE, _TARGET, _RESULT = range(4)
"""What episodes are played for, beside training. Each has seeds of its own."""
_SHORT_SHARE, _SHORT_GENERATIONS, _LEAST_AGREEMENT = 0.25, 8, 0.45
_CHOICE_SHARE, _MAX_TO_CHOOSE = 0.03, 80
_BONUS_SHARE, _GRACE_SECONDS, _ALL_FAILED = 0.98, 1.0, 1e30
_STORED = ("length", "bonus", "checked_at", "latest", "lowest", "is_fresh")


@dataclass(frozen=True)
class _Status(Status):
    def _summary(self) -> str:
        return f"return {-self.best_loss:.4g}, {self.evals:,} steps"


class GymTask(LoopTask):
    """A cost is minus a return, and a centre of mirrored pairs is a point of the preconditioner.

    Attributes:
        length: The mean length of the latest whole episodes.
        bonus: The reward for a step in which the policy does nothing.
        shorts: The generations of mirrored pairs to come whose episodes are cut short.
        is_fresh: Whether the search began anew, and not from the weights that it was given.
    """

    check_share, first_step, group = 0.07, 1.0, 4

    def __init__(self, run: Run, pool: RolloutPool) -> None:
        super().__init__(run, _DEFAULT_STEPS)
        self.pool, self.environments, self.given = pool, pool.rollout.environments, run.given
        self.normalisation = Normalisation(pool.rollout.actors)
        self.unused = tuple(sorted(self.normalisation.unused))
        self.target = -math.inf if run.options.target is None else -run.options.target
        self.about = f"{len(self.start):,} weights and {self.environments.name}"
        self.length, self.bonus, self.is_fresh, self.shorts = math.inf, 0.0, False, 0
        self._seen, self._fresh_episodes = list[Episodes](), _FRESH_EPISODES

    @property
    def identity(self) -> State:
        return {"environment": self.environments.name, "guide": self.is_guided}

    @property
    def notes(self) -> list[str]:
        actors, first = self.pool.rollout.actors, ", ".join(self.normalisation.first)
        notes = {
            f"Observations are normalised as it runs, and that is folded into {first}.": first,
            "Observations are left raw, since no plain linear layer takes them, into which a "
            "normalisation could be folded. Keep them of about unit size.": not first,
            "The policy gets each observation as one row of numbers, as gymnasium.spaces.flatten "
            "gives it.": actors.spaces.is_flat,
            "The policy is called once for each environment, which is slow, since vmap cannot "
            "batch it.": not actors.is_batched,
            "The search began anew, since the given weights did no better than random "
            "ones.": self.is_fresh,
            f"max_seconds left time for {self._fresh_episodes} of the fresh episodes, which give "
            "mean_return.": self._fresh_episodes < _FRESH_EPISODES,
        }
        said = (note for note, applies in notes.items() if applies)
        return [*said, self.environments.note]

    @property
    def scaling(self) -> State:
        return self.normalisation.sums

    @scaling.setter
    def scaling(self, sums: State) -> None:
        self.normalisation.sums, self.shorts = sums, 0
        self.preconditioner = self.normalisation.preconditioner()

    @property
    def centres(self) -> int:
        steps, (fewest, most) = (self.budget.max_evals or _DEFAULT_STEPS) / _UPDATES, _PAIRS
        return int(min(max(steps / self.length / 2, fewest), most) // self.group * self.group)

    def losses(self, weights: Weights, count: int, batch: int) -> Tensor:
        flat = self.network.layout.join_each(weights)
        self._seen = [found := self._train_on(flat, np.full(count, self.batch_seed(batch)))]
        return flat.new_tensor(found.costs)

    def end_round(self) -> None:
        while self._seen:
            self._observe(self._seen.pop())

    def mirrored(self, centres: Tensor, noises: Tensor, random: Random) -> tuple[Tensor, Combining]:
        probes, size = noises[:, None] * random.normal(*centres.shape), 2 * self.group
        points = torch.stack([centres + probes, centres - probes], 1).flatten(0, 1)
        seeds = random.integers(TRAINING_SEEDS, len(points) // size).numpy(force=True).repeat(size)
        self._observe(found := self._play_pairs(self._weights(points), seeds))
        costs = self._costs(found, min((1 - float(self.budget.spent[0])) / LAST_SHARE, 1))
        return points.new_tensor(costs - costs[0]).view(1, -1, 2), lambda shares: shares @ probes

    def weights_of_centre(self, centre: Tensor) -> Tensor:
        return self.weights_at(centre[None])

    def begin(self, method: Method, weights: Tensor) -> None:
        """The given weights are kept as the start only if they beat a number of random ones."""
        normalisation, normalisation.base = self.normalisation, weights
        given, before = self._checked(weights), normalisation.state()
        normalisation.start_quietly(self.random)
        self._observe(given)
        idle = self._checked(self.weights_of_centre(0 * weights))
        if not np.isfinite([*given.returns, *idle.returns]).any():
            raise ValueError("the environment or the policy gave NaN or infinity in every episode")
        # Its first step counts too, since an idle body may lose some of the bonus by falling.
        self.bonus = max(_median(idle.returns / idle.lengths), _median(idle.early))
        self.length, self.is_fresh = float(idle.lengths.mean()), True
        if given.costs.mean() < idle.costs.mean() and self.selection.reached > self.target:
            points = self.random.normal(_RIVALS, len(weights)) / 2
            seeds = np.resize(self._seeds(_CHECK, _CHECK_EPISODES), _RIVALS)
            self._observe(rivals := self.pool.play(self._weights(points), seeds))
            if (rivals.costs > np.resize(given.costs, _RIVALS)).all():
                normalisation.restore(before | {"sums": normalisation.sums})
                self.preconditioner = normalisation.preconditioner()
                self.latest, self.is_fresh = float(given.costs.mean()), False
        method.start(self.weights_of_centre(0 * weights))
        method.checked(self._costs(idle if self.is_fresh else given))
        self._hold_back()

    @property
    def check_cost(self) -> float:
        return _CHECK_EPISODES * self.length

    def check(self, weights: Tensor) -> np.ndarray:
        return self._costs(self._checked(weights))

    def confirmed(self, weights: Tensor) -> float:
        """The mean has to pass the target by its standard error."""
        costs = self._played(weights, _TARGET, _FRESH_EPISODES).costs
        return float(costs.mean() + costs.std() / math.sqrt(len(costs)))

    def progress(self, method: Method) -> Tensor:
        return self.on_host(self.latest)

    def status(self, status: Status) -> Status:
        return _Status(**vars(replace(status, _losses=self.on_host(self.lowest))))

    def evaluate(self, weights: Tensor, held_out: bool = False) -> float:
        return self._free_cost(weights, _CHECK, _CHECK_EPISODES)

    def judge(self, finalists: list[Tensor]) -> list[float]:
        """The best check may have been lucky, so they meet on other episodes, if those are paid."""
        budget, each = self.budget, len(finalists)
        count, budget.reserve = int(budget.reserve / self.length / (each + 0.5)), 0
        budget.spare_seconds /= 2
        if count and each > 1:
            seeds = self._seeds(_LAST_CHOICE, count).repeat(each)
            try:
                found = self.pool.play(torch.stack(finalists).repeat(count, 1), seeds)
                return found.costs.reshape(count, each).mean(axis=0).tolist()
            except SpentError:
                pass
        return [self._known_cost(weights) for weights in finalists]

    @property
    def closing_seconds(self) -> float:
        """Those of the fresh episodes, and as many again for the last choice."""
        steps = int(self.budget.evals[0])
        return 2 * _FRESH_EPISODES * self.length * self.budget.seconds / steps if steps else 0.0

    def reported(self, weights: Tensor, judged: float) -> tuple[float, None]:
        budget = self.budget
        if budget.max_seconds is not None:
            each = self.length * budget.clock / max(budget.evals[0], 1)
            in_time = (max(budget.max_seconds - budget.clock, 0) + _GRACE_SECONDS) / each
            count = int(min(max(in_time, 1), _FRESH_EPISODES))
            self._fresh_episodes = self.team.from_leader(lambda: count)
        return self._free_cost(weights, _RESULT, self._fresh_episodes), None

    def stall(self, weights: Tensor, before: float, after: float) -> str:
        return "nothing has beaten the policy's own weights" if weights.equal(self.start) else ""

    def state(self) -> State:
        return {key: getattr(self, key) for key in self._stored} | self.normalisation.state()

    def restore(self, state: State) -> None:
        vars(self).update({key: state[key] for key in self._stored}, _seen=[])
        self.normalisation.restore(state)
        self._hold_back()
        self.preconditioner = self.normalisation.preconditioner()

    @property
    def _stored(self) -> tuple[str, ...]:
        return (*_STORED, "shorts") if self.is_guided else _STORED

    def _weights(self, points: Tensor) -> Tensor:
        return self.network.layout.join_each(self.preconditioner.weights(points))

    def _observe(self, episodes: Episodes) -> None:
        if len(episodes.observations):
            self.normalisation.observe(episodes.observations, episodes.lengths.sum())
        self.preconditioner = self.normalisation.preconditioner()

    def _play_pairs(self, weights: Tensor, seeds: np.ndarray) -> Episodes:
        """Episodes are cut short for as long as their beginnings show which probes are better."""
        horizon = max(round(_SHORT_SHARE * self.length), 1)
        if self.shorts:
            self.shorts -= 1
            return self.pool.play(weights, seeds, horizon)
        found = self._train_on(weights, seeds, horizon)
        self.shorts = _SHORT_GENERATIONS if found.agreement > _LEAST_AGREEMENT else 0
        return found

    def _train_on(self, weights: Tensor, seeds: np.ndarray, mark: int = 1) -> Episodes:
        found = self.pool.play(weights, seeds, mark=mark)
        self.length = float(found.lengths.mean())
        self._hold_back()
        return found

    def _hold_back(self) -> None:
        """Keep some steps for the last choice."""
        steps = _FRESH_EPISODES * self.length / 2
        if self.budget.max_evals is not None:
            steps = min(_CHOICE_SHARE * self.budget.max_evals, _MAX_TO_CHOOSE * self.length)
        self.budget.reserve = int(steps)

    def _costs(self, episodes: Episodes, share: float = 1) -> np.ndarray:
        """Return them with a share of a bonus for staying alive put back: it pays for idling."""
        bonus = max(min(self.bonus, _median(episodes.returns / episodes.lengths)), 0)
        costs = _BONUS_SHARE * share * bonus * episodes.lengths + episodes.costs
        return np.nan_to_num(costs, posinf=_ALL_FAILED)

    def _checked(self, weights: Tensor) -> Episodes:
        found = self._played(weights, _CHECK, _CHECK_EPISODES)
        self.checked_at = int(self.budget.evals[0])
        self.keep(weights, float(found.costs.mean()))
        return found

    def _known_cost(self, weights: Tensor) -> float:
        """With no steps left, the best check wins, but for weights given to a resumed run."""
        if weights.equal(self.selection.weights):
            return self.selection.loss
        return self.evaluate(weights) if weights is self.given else math.inf

    def _played(self, weights: Tensor, purpose: int, count: int) -> Episodes:
        return self.pool.play(weights.expand(count, -1), self._seeds(purpose, count))

    def _free_cost(self, weights: Tensor, purpose: int, count: int) -> float:
        try:
            found = self.pool.freely(
                weights.expand(count, -1), self._seeds(purpose, count), Limits()
            )
        except SpentError:
            raise TimeoutError("an environment in a worker has hung, past max_seconds") from None
        return float(found.costs.mean())

    def _seeds(self, purpose: int, count: int) -> np.ndarray:
        first = np.random.default_rng(self.seed).integers(2**24)
        return TRAINING_SEEDS + purpose * 2**25 + first + np.arange(count)


def _median(rewards: np.ndarray) -> float:
    return float(np.median(np.nan_to_num(rewards)))
