"""Moves points onto the constraints, by Newton's method with slopes from finite differences."""

import torch
from torch import Tensor

from psotrain.minimising.box import Box
from psotrain.minimising.constraints import Constraint
from psotrain.swarm.rules.parts import MAX_AT_ONCE

_MAX_STEPS = 30


class Repair:
    """It calls the constraints alone, and never the objective."""

    def __init__(self, box: Box, constraints: list[Constraint]) -> None:
        self.box, self.constraints, self.eps = box, constraints, torch.finfo(box.dtype).eps
        _, *limits, _, strictness = zip(*constraints, strict=True)
        self.low, self.high, self.tolerance, self.loosest = map(torch.cat, limits)
        self.is_strict = any(strictness)
        # An inequality is met exactly, by aiming a little inside it. An equality gets that slack.
        self.is_narrow = self.high - self.low < 2 * self.tolerance
        self.unit = (box.region[1] - box.region[0]) * ~box.is_whole

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return points that meet the constraints where it can, and by how much each fails to."""
        points, values = points.clone(), self._values(points)
        violation = self._violation(values, self.tolerance)
        broken = ((violation > 0) & values.isfinite().all(dim=1)).nonzero()[:, 0]
        if len(broken) and self.unit.any():
            for rows in broken.split(max(MAX_AT_ONCE // self.box.dim**2, 1)):
                self._pull_in(points, violation, rows, values[rows])
        return points, violation

    def _values(self, x: Tensor) -> Tensor:
        return torch.cat([constraint.values(x) for constraint in self.constraints], dim=1)

    def _violation(self, values: Tensor, tolerance: Tensor) -> Tensor:
        slack = tolerance * self.is_narrow
        allowed = values.clamp(self.low - slack, self.high + slack)
        return (values - allowed).abs().sum(dim=1).nan_to_num(1e30, 1e30)

    def _tolerance(self, x: Tensor, slopes: Tensor) -> Tensor:
        """No sum is more exact than its terms, whatever units they are in."""
        terms = (slopes * (x / self.unit)[:, None]).abs().nan_to_num(0, 0, 0).sum(dim=2)
        return (self.eps**0.85 * terms).clamp(self.tolerance, self.loosest)

    def _slopes(self, x: Tensor, values: Tensor) -> Tensor:
        """Return how each value changes with a step of one unit, `[n, values, dim]`."""
        step = self.eps**0.5 * x.abs().clamp(min=1).minimum(self.unit)
        step, parts = step.where(x + step <= self.box.high, -step), []
        sizes = [len(constraint.low) for constraint in self.constraints]
        for constraint, here in zip(self.constraints, values.split(sizes, dim=1), strict=True):
            if constraint.matrix is not None:
                parts.append(constraint.matrix.expand(len(x), -1, -1))
                continue
            near = constraint.values((x[:, None] + step.diag_embed()).flatten(0, 1))
            parts.append((near.unflatten(0, x.shape) - here[:, None]).mT / step[:, None])
        return torch.cat(parts, dim=1).nan_to_num(0, 0, 0) * self.unit

    def _pull_in(self, points: Tensor, violation: Tensor, rows: Tensor, values: Tensor) -> None:
        """Change those rows in place. A constraint or a wall that is once met is then held."""
        x = points[rows]
        slopes, goals = self._slopes(x, values), torch.full_like(values, torch.nan)
        is_free, ridge = torch.ones_like(x), torch.diag(torch.full_like(values[0], self.eps**0.75))
        for _ in range(_MAX_STEPS):
            inset = self._tolerance(x, slopes).minimum((self.high - self.low) / 2) * ~self.is_narrow
            aims = values.clamp(self.low + inset, self.high - inset)
            goals = aims.where(aims != values, goals)
            held = slopes * is_free[:, None] * goals.isfinite()[..., None]
            length = held.norm(dim=2, keepdim=True)
            held, miss = (
                (t / length).nan_to_num(0, 0, 0) for t in (held, (goals - values)[..., None])
            )
            step = (held.mT @ torch.linalg.solve_ex(held @ held.mT + ridge, miss)[0])[..., 0]
            wanted = x + step.nan_to_num(0, 0, 0) * self.unit
            moved = self.box.clamp(wanted)
            found, step = self._values(moved), ((moved - x) / self.unit).nan_to_num(0, 0, 0)
            tolerance = self._tolerance(moved, slopes)
            missed = self._violation(found, tolerance)
            nearer = missed <= violation[rows]
            points[rows[nearer]], violation[rows[nearer]] = moved[nearer], missed[nearer]
            # Broyden's update, which spares new differences.
            surprise = (found - values)[..., None] - slopes @ step[..., None]
            slopes = slopes + surprise * (step / step.square().sum(dim=1, keepdim=True))[:, None]
            is_off = ((goals - found).abs() > tolerance).any(dim=1) | (missed > 0)
            goes_on = is_off & slopes.isfinite().flatten(1).all(dim=1)
            if not goes_on.any():
                return
            state = rows, moved, found, slopes, goals, is_free * (moved == wanted)
            rows, x, values, slopes, goals, is_free = (tensor[goes_on] for tensor in state)
