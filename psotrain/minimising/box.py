"""A space with bounds."""

import torch
from torch import Tensor

from psotrain.minimising.bounds import Bounds, Points, Vector, corners, numbers
from psotrain.support import checks
from psotrain.support.memory import require_memory
from psotrain.swarm.spaces.boundaries import BOUNDARIES, Confined
from psotrain.swarm.spaces.space import Flight, Space

_OPEN_REACH = 5.0
"""On an open side, the search starts this far out: in units of `x0`, or of one if that is more."""
_NEARLY_HALF, _LEAST_WHOLE_SPREAD = 0.499, 0.2


class Box(Space):
    """A low and a high bound for each dimension.

    Attributes:
        region: The box itself, or a finite part of one that is open.
        is_whole: Which dimensions are rounded. Their bounds are widened, to be fair to the ends.
    """

    has_bounds = True

    def __init__(
        self,
        bounds: Bounds,
        dim: int | None,
        x0: Points | None,
        start: Bounds | None,
        device: torch.device,
        dtype: torch.dtype,
        integrality: Vector | None = None,
    ) -> None:
        walls = corners("bounds", bounds, dtype)
        first = [] if start is None else corners("start", start, dtype)
        points = [] if x0 is None else _points(x0, dtype)
        marks = numbers("integrality", 0 if integrality is None else integrality, dtype)
        if marks.ndim > 1 or not ((marks == 0) | (marks == 1)).all():
            raise ValueError("integrality must be True or False, for all dimensions or for each")
        given = {"bounds": walls, "start": first, "x0": points, "integrality": [marks]}
        self.dim = _common_dim(dim, given, hasattr(bounds, "lb"))
        self.device = device
        self.dtype = dtype

        require_memory(30 * self.dim * dtype.itemsize, f"{self.dim:,} dimensions", device)

        def place(vector: Tensor) -> Tensor:
            return vector.expand(self.dim).contiguous().to(device)

        for name, vectors in (("start", first), ("x0", points)):
            if not all(vector.isfinite().all() for vector in vectors):
                raise ValueError(f"{name} must be finite")
            if any(((vector < walls[0]) | (vector > walls[1])).any() for vector in vectors):
                raise ValueError(f"{name} must lie inside the bounds")
        low, high = _widened(walls[0], walls[1], marks == 1) if marks.any() else walls
        self.low, self.high, self.is_whole = place(low), place(high), place(marks == 1)
        near, far = _finite_part(low, high, first + points)
        self.region = place(near), place(far)
        self.start = (place(first[0]), place(first[1])) if first else self.region
        self.x0 = torch.stack(list(map(place, points))) if points else None
        # Clamping to numbers is much faster than to vectors.
        self._walls = tuple(float(x) if x.ndim == 0 else place(x) for x in (low, high))
        self._walls = self._walls if low.ndim == high.ndim else (self.low, self.high)

    def extent(self, swarm: Flight) -> tuple[Tensor, Tensor]:
        return self.region

    def first_limit(self, max_speed: float) -> Tensor:
        return max_speed * (self.region[1] - self.region[0])

    def govern(self, v: Tensor, swarm: Flight, limited: bool) -> Tensor:
        return v.clamp_min(-swarm.limit).clamp_max_(swarm.limit) if limited else v

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(*self._walls)  # type: ignore[arg-type]

    def confine(self, x: Tensor, v: Tensor, boundary: str) -> Confined:
        return BOUNDARIES[boundary](x, v, self.clamp)

    def fold(self, y: Tensor) -> Tensor:
        """Mirror in the walls. Easing into them would bend a ridge, which CMA-ES cannot follow."""
        return self.clamp(torch.lerp(y, self.clamp(y), 2.0))

    def useful_spreads(self) -> tuple[Tensor, Tensor]:
        return self.is_whole.to(self.dtype) * _LEAST_WHOLE_SPREAD, (self.high - self.low) / 3

    def rounded(self, x: Tensor) -> Tensor:
        return torch.where(self.is_whole, x.round() + 0.0, x)  # The sum turns -0 into 0.


def _points(x0: Points, dtype: torch.dtype) -> list[Tensor]:
    points = numbers("x0", x0, dtype)
    if points.ndim > 2 or points.numel() == 0:
        raise ValueError(f"x0 needs one point, or a point in each row, not {list(points.shape)}")
    return list(points) if points.ndim == 2 else [points]


def _widened(low: Tensor, high: Tensor, is_whole: Tensor) -> tuple[Tensor, Tensor]:
    if (is_whole & (low.ceil() > high.floor())).any():
        raise ValueError("the bounds of a dimension with integrality hold no whole number")
    first, last = low.ceil() - _NEARLY_HALF, high.floor() + _NEARLY_HALF
    # Where a float is too coarse to tell that from a half, rounding could leave the bounds.
    first = first.where(first % 1 != 0.5, low.ceil())
    last = last.where(last % 1 != 0.5, high.floor())
    return first.where(is_whole, low), last.where(is_whole, high)


def _finite_part(low: Tensor, high: Tensor, hints: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Close each open side, some way beyond the points in `hints`."""
    points = torch.stack(
        torch.broadcast_tensors(*(hints or [torch.zeros_like(low).clamp(low, high)]))
    )
    reach = _OPEN_REACH * points.abs().amax(dim=0).clamp(min=1)
    near, far = points.amin(dim=0) - reach, points.amax(dim=0) + reach
    is_open = (high - low).isinf()
    return near.maximum(low).where(is_open, low), far.minimum(high).where(is_open, high)


def _common_dim(dim: int | None, vectors: dict[str, list[Tensor]], is_scipys: bool) -> int:
    lengths = {name: len(v) for name, group in vectors.items() for v in group if v.ndim}
    if dim is None and not lengths and not is_scipys:
        raise ValueError("dim is needed when the bounds are scalars")
    dim = next(iter(lengths.values()), 1) if dim is None else checks.count("dim", dim)
    for name, length in lengths.items():
        if length != dim:
            raise ValueError(f"{name} has length {length}, but dim is {dim}")
    return dim
