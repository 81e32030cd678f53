"""Calls the closure that a `SwarmOptimizer` is given."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from psotrain.nn.tracing.model.first_run import asks_for_autograd

Closure = Callable[[], Tensor | float]

_LIGHTNING = (
    "under Lightning, set automatic_optimization = False and call optimizer.step(closure) in "
    "training_step, as in the recipe in docs/own-loop.md"
)


def without_backward(closure: Closure) -> Closure:
    """Return a closure that gets autograd if it differentiates as part of its work."""
    uses_autograd = False
    kinds = [type(x) for x in (closure, *getattr(closure, "args", ()))]
    if any(kind.__name__ == "Closure" and "lightning" in kind.__module__ for kind in kinds):
        warnings.warn(f"each particle pays for a backward pass: {_LIGHTNING}", stacklevel=2)

    def call() -> Tensor | float:
        nonlocal uses_autograd
        try:
            with torch.set_grad_enabled(uses_autograd):
                loss = closure()
        except RuntimeError as error:
            if asks_for_autograd(error) and not uses_autograd:
                uses_autograd = True
                return call()
            if "does not require grad" in str(error) and not uses_autograd:
                advice = f"remove backward() from the closure; {_LIGHTNING}"
                raise RuntimeError(f"a swarm takes no gradient: {advice}") from error
            raise
        return loss.detach() if isinstance(loss, Tensor) else loss

    return call
