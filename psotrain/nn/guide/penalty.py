"""The slope of whatever a loss reads from the weights themselves, from calls of that loss alone.

With the outputs held, a change of the weights changes only the penalty. The usual penalties have
slopes of a few simple forms, and two calls measure each form's part in a tensor. What those leave
unexplained is tracked along random directions (Hanzely, Mishchenko and Richtarik, 2018).
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from psotrain.nn.model.network import Network, Weights
from psotrain.support.stored import State
from psotrain.swarm.random import Random

_CHANGE, _UNEXPLAINED, _LEAST_REST = 0.02, 0.01, 0.2
_CHECKS, _SKETCHES, _USES_OF_A_MEASURE = 3, 4, 50


def _size(w: Tensor) -> Tensor:
    return w.square().mean().sqrt().clamp(min=1e-6)


def _orthogonality(w: Tensor, _: Tensor) -> Tensor:
    x = w.reshape(len(w), -1)
    return (x @ x.T @ x if len(x) < x.shape[1] else x @ (x.T @ x)).view_as(w)


def _roughness(slope: Callable[[Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda w, _: -functional.pad(slope(w.diff()), (1, 1)).diff()


_FORMS: list[Callable[[Tensor, Tensor], Tensor]] = [  # Of the weights, and those at the start.
    lambda w, _: w,  # L2.
    lambda w, _: w.sign(),  # L1.
    lambda w, start: w - start,  # A pull toward the start.
    lambda w, _: torch.ones_like(w),
    lambda w, _: w**3,  # These two bend the first two into other functions of one weight.
    lambda w, _: w.sign() * (-w.abs() / _size(w)).exp(),
    lambda w, _: functional.normalize(w.reshape(len(w), -1), dim=1).view_as(w),  # Group lassos.
    lambda w, _: functional.normalize(w, dim=0),
    _orthogonality,
    _roughness(lambda change: change),
    _roughness(torch.sign),
]
_FOR_ANY_SHAPE = 6


class Penalty:
    """`hold` fixes the model's outputs, and returns their loss with the weights that it then holds.

    Attributes:
        parts: Each tensor's coefficients, one for each form.
        rests: The slope that the forms leave unexplained, for the tensors that have one.
        calls: Those that the last `gradients` made.
    """

    def __init__(self, network: Network, start: Tensor, hold: Callable[[], Callable]) -> None:
        self.weights, self.start, self.hold = network.parameters, network.layout.split(start), hold
        self.parts, self.rests, self.calls, self.uses = dict[str, list[float]](), Weights(), 0, 0

    @property
    def max_calls(self) -> int:
        """Those that `gradients` can make."""
        return 2 * len(self.weights) * (len(_FORMS) + _CHECKS + _SKETCHES)

    def _measure(self, random: Random) -> None:
        """Find the fewest forms that explain each tensor's slope."""
        rests = Weights()
        for name, w in self.weights.items():
            forms = _FORMS if w.ndim > 1 and w.shape[-1] > 1 else _FORMS[:_FOR_ANY_SHAPE]
            fields = torch.stack([form(w, self.start[name]).flatten() for form in forms])
            sizes = fields.square().mean(dim=1, keepdim=True).sqrt().clamp(min=1e-20)
            tried = torch.cat([fields / sizes, random.jitter(_CHECKS, w.numel()).sign()])
            changes = tried * _reach(w).flatten()
            found = torch.stack([self._change(w, change.view_as(w)) for change in changes])
            matrix = (changes @ tried[: len(forms)].T).cpu().double()
            parts, left = _fewest(matrix, found.cpu().double())
            before = self._explained(name) + self.rests[name] if name in self.rests else None
            self.parts[name] = (parts / sizes[:, 0].cpu()).tolist()
            if left > (_LEAST_REST if before is None else _UNEXPLAINED):
                rests[name] = (
                    torch.zeros_like(w) if before is None else before - self._explained(name)
                )
        self.rests = rests

    def gradients(self, random: Random) -> Weights:
        """Return the slope in each tensor that has one."""
        self.calls, self.uses = 0, self.uses + 1
        if (is_due := self.uses % _USES_OF_A_MEASURE == 1) or self.rests:
            self.loss = self.hold()  # The first outputs may be so far off as to drown the penalty.
        if is_due:
            self._measure(random)
        gradients = {
            name: self._explained(name) for name, parts in self.parts.items() if any(parts)
        }
        for name, rest in self.rests.items():
            w, explained = self.weights[name], gradients.get(name, 0)
            for _ in range(_SKETCHES):
                change = random.jitter(*w.shape).sign() * (_CHANGE * _size(w))
                miss = self._change(w, change) - ((explained + rest) * change).sum()
                rest = rest + change * (miss / change.square().sum())
            gradients[name], self.rests = explained + rest, self.rests | {name: rest}
        return gradients

    def descent(self, weights: Weights, lengths: Weights) -> Weights:
        """Return moves straight down the penalty, as long as `lengths`, that stop at zero."""
        moves = {name: torch.zeros_like(w) for name, w in weights.items()}
        for name, w in ((name, weights[name]) for name in self.parts):
            slope = self._explained(name, w) + self.rests.get(name, 0)
            move = -slope * (lengths[name].norm() / slope.norm()).nan_to_num(0, 0, 0)
            moves[name] = move.where(w * (w + move) > 0, -w)
        return moves

    def _explained(self, name: str, w: Tensor | None = None) -> Tensor:
        w = self.weights[name] if w is None else w
        pairs = zip(self.parts[name], _FORMS, strict=False)
        terms = [part * form(w, self.start[name]) for part, form in pairs if part]
        return sum(terms[1:], terms[0]) if terms else torch.zeros_like(w)

    def _change(self, w: Tensor, change: Tensor) -> Tensor:
        """Return what `change` adds to the loss, by a central difference."""
        before, self.calls = w.clone(), self.calls + 2
        try:
            w.add_(change)
            higher = self.loss()
            torch.sub(before, change, out=w.detach())
            lower = self.loss()
        finally:
            w.copy_(before)
        rounding = 2 * torch.finfo(w.dtype).eps * higher.abs()
        return (
            ((higher - lower) / 2).where((higher - lower).abs() > rounding, 0).nan_to_num(0, 0, 0)
        )

    def state(self) -> State:
        return {"parts": self.parts.copy(), "rests": self.rests, "uses": self.uses}

    def restore(self, state: State) -> None:
        self.parts, self.rests, self.uses = state["parts"].copy(), state["rests"], state["uses"]


def _reach(w: Tensor) -> Tensor:
    """A change in proportion to each weight does not cross the corner that L1 has at zero."""
    return _CHANGE * (w.abs() + 1e-3 * _size(w))


def _fewest(matrix: Tensor, found: Tensor) -> tuple[Tensor, float]:
    """Solve `matrix @ parts = found` with few parts, by greedy least squares. The last rows are
    random directions: return also the share of those that is left."""
    count, used = matrix.shape[1], list[int]()
    parts = matrix.new_zeros(count)

    def solved(columns: list[int]) -> tuple[float, list[int], Tensor]:
        some = torch.linalg.lstsq(matrix[:, columns], found[:, None], 1e-6, driver="gelsd").solution
        return float((matrix[:, columns] @ some - found[:, None]).norm()), columns, some[:, 0]

    miss = float(found.norm())
    while miss > _UNEXPLAINED * found.norm() and len(used) < 4:
        trials = (solved([*used, new]) for new in range(count) if new not in used)
        miss, used, values = min(trials, key=lambda trial: trial[0])
        parts[used] = values
    return parts, float(
        (matrix @ parts - found)[count:].norm() / found[count:].norm().clamp(min=1e-300)
    )
