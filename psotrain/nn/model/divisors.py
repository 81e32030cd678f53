"""What a batch's mean loss was divided by, and so what it counts for among other batches."""

import inspect
from typing import Any

from torch.nn import functional
from torch.overrides import TorchFunctionMode

_SIGNATURES = {f: inspect.signature(f) for f in (functional.cross_entropy, functional.nll_loss)}


class Divisors(TorchFunctionMode):
    """Torch's losses on labels divide by the summed class weights of the rows not ignored."""

    def __init__(self) -> None:
        super().__init__()
        self.seen = list[float]()

    def divisor(self, rows: float) -> float:
        return self.seen[0] if self.seen else rows

    def __torch_function__(
        self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        if signature := _SIGNATURES.get(function):
            given = signature.bind(*args, **(kwargs or {})).arguments
            labels, weight = given["target"], given.get("weight")
            if given.get("reduction", "mean") == "mean" and not labels.is_floating_point():
                labels = labels[labels != given.get("ignore_index", -100)]
                self.seen.append(len(labels) if weight is None else float(weight[labels].sum()))
        return function(*args, **(kwargs or {}))
