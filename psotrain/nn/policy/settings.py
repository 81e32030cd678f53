"""The numbers of `fit_policy`. docs/policies.md says what they do."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class PolicySettings:
    """Where there are two of a kind, the first is for careful turns and the second for bold."""

    usual_steps: int = 1_000_000
    pairs: tuple[int, int] = (8, 32)  # The fewest and the most.
    updates: int = 300  # Short episodes get more pairs, until the budget pays for only so many.
    pairs_per_seed: int = 4
    generations: int = 3  # Those of one swarm, in a round.

    noises: tuple[tuple[float, float], ...] = (0.14, 0.3), (0.7, 3.0)
    noise_reach: float = 0.7  # The logarithm of the factor by which particles' noises differ.
    adaptation: float = 0.7
    optimism: float = 1.0  # A pair's worth is its mean return plus this times half its difference.
    rates: tuple[float, float] = 0.38, 1.0
    length_reach: float = 0.75
    fade: float = 0.7

    least_gain: float = 0.05  # A record must be better by this share of its turn's whole gain,
    catching_up: float = 0.3  # and by this share of what it lacks to the best score.
    patience: tuple[float, int] = (0.1, 12)  # A share of the budget, or a number of checks.
    lead: float = 1.5  # The turn with the best score gets so much more patience.
    first_turn: float = 0.15  # A crawl can go on for ever, so the first turn ends here,
    clear_gain: float = 5.0  # unless it has gained so many times the spread between episodes.
    last_turn: float = 0.25

    bonus_share: float = 0.98
    short_share: float = 0.25
    least_agreement: float = 0.45

    check_share: float = 0.07
    check_episodes: int = 4
    last_share: float = 0.03
    fresh_episodes: int = 20
