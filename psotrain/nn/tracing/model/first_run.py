"""The model's first run, which finds out how it needs its inputs."""

import traceback
from itertools import combinations

import torch
from torch import Tensor

from psotrain.nn.data.batch import Batch
from psotrain.nn.model.network import Network
from psotrain.nn.model.plainness import EXPORTED, is_exported
from psotrain.support.nested import Output


def first_output(network: Network, sample: Batch) -> Output:
    """Run the model, explaining the ways in which it most often disagrees with its data."""
    untouched = [x.clone() for x in sample.inputs]
    try:
        output = network.run(sample.inputs)
    except Exception as error:
        if is_exported(network.model):
            raise ValueError(EXPORTED) from error
        if not network.uses_autograd and asks_for_autograd(error):
            network.uses_autograd = True
            return first_output(network, sample)
        if "mat1 and mat2" not in str(error):
            raise
        found = " and ".join(f"{x.dtype} {list(x.shape[1:])}" for x in sample.inputs)
        raise ValueError(f"the model cannot take rows of {found}: {error}") from error
    if not all(map(torch.equal, untouched, sample.inputs)):
        for x, original in zip(sample.inputs, untouched, strict=True):
            x.copy_(original)
        raise ValueError("the model changes its input in place, so the data cannot be reused")
    return output


def asks_for_autograd(error: BaseException) -> bool:
    """Whether it came from `torch.autograd.grad`, and not from a `backward()`."""
    calls = [frame.f_code.co_name for frame, _ in traceback.walk_tb(error.__traceback__)]
    return "require grad" in str(error) and "grad" in calls and "backward" not in calls


def needed_as_floats(network: Network, sample: Batch) -> tuple[int, ...]:
    """Return the fewest integer inputs that the model runs with once they are floats."""
    whole = [i for i, x in enumerate(sample.inputs) if _is_whole(x)]
    if not whole:
        return ()
    for chosen in (c for size in range(len(whole) + 1) for c in combinations(whole, size)):
        inputs = (x.to(network.dtype) if i in chosen else x for i, x in enumerate(sample.inputs))
        try:
            with torch.no_grad(), network.preserved(), network.seeded(0):
                first_output(network, sample.changed(tuple(inputs)))
        except Exception:  # If nothing helps, the real first run reports it.
            continue
        return chosen
    return ()


def _is_whole(x: Tensor) -> bool:
    return not (x.is_floating_point() or x.is_complex())
