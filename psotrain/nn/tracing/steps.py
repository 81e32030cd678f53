"""The one test for steps: in a loss, in a network, or between a layer and the loss."""

from torch import Tensor


def still_share(trials: Tensor) -> float:
    """Return the share of values that small nudges leave as they are, given `[nudges, ...]`.

    Those that stay at zero do not count: so do a ReLU's and a hinge's, which are no steps.
    """
    is_still, counts = trials.eq(trials[0]).all(dim=0), trials.ne(0).any(dim=0)
    return int((is_still & counts).sum()) / int(counts.sum()) if counts.any() else 1.0


def is_piecewise_constant(trials: Tensor) -> bool:
    return still_share(trials) > 0.5
