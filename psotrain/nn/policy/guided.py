"""Random search with mirrored probes (Mania, Guy and Recht, 2018), whose numbers a swarm sets."""

import math
from dataclasses import asdict, replace

import numpy as np
import torch
from torch import Tensor

from psotrain.nn.policy.arena import Arena
from psotrain.nn.policy.coordinates import Coordinates
from psotrain.nn.policy.episodes import Episodes
from psotrain.nn.policy.searches import Search
from psotrain.nn.policy.settings import PolicySettings
from psotrain.nn.policy.turns import Turn
from psotrain.support.stored import State
from psotrain.swarm.algorithm import Algorithm
from psotrain.swarm.engine import answer
from psotrain.swarm.particles import ranks


class Guided(Search):
    """Each particle is one pair of probes, so the swarm needs no episodes of its own. It says how
    far along the last move they stand, and how much noise they get, within the turn's range.

    Attributes:
        origin: Where the last `move` began.
        horizon: Where episodes are cut, for `shorts` more generations.
        home: The point of the best check, and the sums that normalised it. Careful turns start
            there. A new bold one starts afresh, since it is to find another optimum.
    """

    stored = (*Search.stored, "origin", "move", "noise", "horizon", "shorts", "home")
    turn: Turn
    origin: Tensor
    move: Tensor

    def __init__(
        self, arena: Arena, coordinates: Coordinates, algorithm: Algorithm, seed: int,
        settings: PolicySettings,
    ) -> None:  # fmt: skip
        super().__init__(arena, coordinates, algorithm, seed, settings, 2, 1.0, settings.pairs[0])
        self.home, self.horizon = (torch.zeros_like(coordinates.scale), coordinates.sums), 0
        self._begin(Turn())

    def advance(self) -> None:
        if not 0 < self.engine.swarm.generation < self.settings.generations:
            self._next_round()
        answer(self.engine.generation(), self._losses)

    def weights(self) -> Tensor:
        return self.coordinates.weights((self.origin + self.move)[None])

    def checked(self, episodes: Episodes) -> None:
        settings, spent = self.settings, float(self.budget.spent[0])
        scores = self._shaped(episodes, settings.bonus_share)
        if scores.mean() > self.turn.best:
            self.home = self.origin + self.move, self.coordinates.sums
        self.turn = self.turn.scored(scores, spent, settings)
        if (following := self.turn.following(spent, settings)) is not self.turn:
            self._begin(following)

    def state(self) -> State:
        return super().state() | {"turn": asdict(self.turn)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.turn, self.home = Turn(**state["turn"]), (self.home[0], state["home"][1])

    def _begin(self, turn: Turn) -> None:
        self.turn, (self.origin, self.coordinates.sums) = turn, self.home
        if turn.is_bold and turn.number != turn.leader:
            self.origin = torch.zeros_like(self.origin)
        self.move, self.shorts = torch.zeros_like(self.origin), 0
        self.noise = math.sqrt(math.prod(turn.noises(self.settings)))

    def _next_round(self) -> None:
        settings, engine = self.settings, self.engine
        if engine.swarm.generation:
            chosen = float(self._noises(engine.algorithm.centre(engine.swarm)[0])[0])
            self.noise *= (chosen / self.noise) ** settings.adaptation
        steps = (self.budget.max_evals or settings.usual_steps) / settings.updates
        pairs = min(max(steps / self.length / 2, settings.pairs[0]), settings.pairs[1])
        engine.restart(self.space, int(pairs // settings.pairs_per_seed * settings.pairs_per_seed))

    def _noises(self, points: Tensor) -> Tensor:
        factors = (self.settings.noise_reach * points[:, 0].clamp(-1, 1)).exp()
        return (self.noise * factors).clamp(*self.turn.noises(self.settings))

    def _losses(self, points: Tensor) -> Tensor:
        settings, count = self.settings, len(points)
        lengths = 1 + settings.length_reach * points[:, 1].clamp(-1, 1)
        probes = self._noises(points)[:, None] * self.random.normal(count, len(self.origin))
        centres = torch.addr(self.origin, lengths, self.move)
        returns = self._returns(torch.stack([centres + probes, centres - probes], 1).flatten(0, 1))
        groups = returns.view(-1, 2 * settings.pairs_per_seed)
        returns = (groups - groups.mean(dim=1, keepdim=True)).view(count, 2)
        means, gaps = returns.mean(dim=1), returns[:, 0] - returns[:, 1]
        if not returns.any():  # A plateau, which only more noise can see across.
            self.turn = replace(self.turn, number=self.turn.number | 1)
            self.noise = min(2 * self.noise, self.turn.noises(settings)[1])
            return 0 * means
        best = returns.amax(dim=1).topk(count // 2).indices
        self.origin = self.origin + lengths[means.topk(count // 2).indices].mean() * self.move
        rate = settings.rates[self.turn.is_bold] * (1 - settings.fade * float(self.budget.spent[0]))
        move = gaps[best] @ probes[best] / (len(best) * returns[best].std()).clamp(min=1e-30)
        self.move = rate * move
        # Ranks, so that one generation's can be held against another's.
        return ranks(-(means + settings.optimism * gaps.abs() / 2)[None])[0].to(points.dtype)

    def _returns(self, points: Tensor) -> Tensor:
        settings, size = self.settings, 2 * self.settings.pairs_per_seed
        seeds = self.seeds(len(points) // size).repeat(size)
        weights = self.coordinates.weights(points)
        if self.shorts:
            found, self.shorts = self.arena.play(weights, seeds, self.horizon), self.shorts - 1
        else:
            self.horizon = round(settings.short_share * self.length)
            found = self.arena.play(weights, seeds, mark=self.horizon)
            self.length = float(found.lengths.mean())
            if _agreement(found) > settings.least_agreement:
                self.shorts = round(2 / settings.short_share)
        self.coordinates.observe(found.observations, found.lengths.sum())
        left = min((1 - float(self.budget.spent[0])) / settings.last_turn, 1)
        shaped = self._shaped(found, settings.bonus_share * left)
        return points.new_tensor(shaped - shaped[0])

    def _shaped(self, episodes: Episodes, share: float) -> np.ndarray:
        """Return the returns less a share of a bonus for staying alive, which pays for idling."""
        bonus = max(min(self.bonus, float(np.median(episodes.returns / episodes.lengths))), 0)
        return episodes.returns - share * bonus * episodes.lengths


def _agreement(episodes: Episodes) -> float:
    """Return how well pairs' early differences foretell their later ones, if all were as long."""
    early, late = (x[::2] - x[1::2] for x in (episodes.early, episodes.returns - episodes.early))
    if np.ptp(episodes.lengths) or not (early.any() and late.any()):
        return 0.0
    return float(early @ late / np.linalg.norm(early) / np.linalg.norm(late))
