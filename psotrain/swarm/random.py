"""A run's private random numbers."""

import hashlib
import math
from typing import Any

import torch
from torch import Tensor

from psotrain.fusing.graph_breaks import graph_break
from psotrain.support.seeding import folded
from psotrain.support.stored import digest


class Random:
    """Draws on one device from a generator that nothing else uses.

    An algorithm draws the same shapes whatever its losses are, and masks what it does not
    need. That is what keeps the runs of a batch from influencing each other.
    """

    def __init__(self, seed: int, device: torch.device, dtype: torch.dtype) -> None:
        self.seed, self.device, self.dtype = seed, device, dtype
        # The meta device has no generator of its own.
        self.generator = torch.Generator("cpu" if device.type == "meta" else device)
        self.generator.manual_seed(folded(seed))

    def fork(self, key: int) -> "Random":
        """Return a stream of its own for each key, for draws that are made only now and then."""
        return Random(hash((self.seed, key)) % 2**32, self.device, self.dtype)

    @graph_break
    def uniform(self, *shape: int) -> Tensor:
        """U[0, 1) at full precision."""
        return torch.rand(shape, generator=self.generator, device=self.device, dtype=self.dtype)

    @graph_break
    def coefficients(self, *shape: int) -> Tensor:
        """U(0, 1) on 65,536 levels, for the r of a velocity rule: three times as fast."""
        pieces = self._pieces(shape, torch.int16).to(self.dtype)
        return torch.add(0.5 + 2**-17, pieces, alpha=2**-16, out=pieces)

    def shared_coefficients(self, *shape: int) -> Tensor:
        """The same, for a caller that never changes them in place."""
        return self.coefficients(*shape)

    def jitter(self, *shape: int) -> Tensor:
        """U(-1, 1) on 256 levels. It may be shared, so never change it in place."""
        pieces = self._pieces(shape, torch.int8).to(self.dtype)
        return torch.add(2**-8, pieces, alpha=2**-7, out=pieces)

    def state(self) -> dict[str, Any]:
        return {"generator": self.generator.get_state()}

    def restore(self, state: dict[str, Any]) -> None:
        stored = state["generator"].cpu()
        if stored.shape == self.generator.get_state().shape:
            self.generator.set_state(stored)
        else:  # It is from another kind of device, whose stream cannot go on here.
            self.generator.manual_seed(int(digest(stored)[:8], 16))

    @graph_break
    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=self.device, dtype=self.dtype)

    @graph_break
    def integers(self, high: int, *shape: int) -> Tensor:
        """Whole numbers from 0 to `high` - 1."""
        return torch.randint(high, shape, generator=self.generator, device=self.device)

    def permutations(self, *shape: int) -> Tensor:
        """Independent permutations along the last axis."""
        return self._pieces(shape, torch.int64).argsort(dim=-1)

    @graph_break
    def _pieces(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """Cut 64-bit draws into integers of `dtype`: drawing is what costs."""
        size = math.prod(shape)
        words = torch.empty(-(-size * dtype.itemsize // 8), dtype=torch.int64, device=self.device)
        try:
            words.random_(-(2**63), None, generator=self.generator)
        except RuntimeError:  # MPS refuses so wide a range.
            words.view(torch.int16).random_(-(2**15), 2**15, generator=self.generator)
        return words.view(dtype)[:size].view(shape)


class NoiseTable(Random):
    """Reads its coefficients and jitter from tables, at a new offset each time.

    In training, drawing them afresh took a fifth of a generation. Two reads are uncorrelated unless
    they line up exactly, which is harmless there; benchmarks of an algorithm use `Random` itself.
    """

    _OFFSETS = 65_521  # A prime, so that particles a whole number of rows apart rarely line up.

    def __init__(self, seed: int, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(seed, device, dtype)
        self.reads, self._tables = 0, dict[tuple[str, int], Tensor]()

    def coefficients(self, *shape: int) -> Tensor:
        return self.shared_coefficients(*shape).clone()

    def shared_coefficients(self, *shape: int) -> Tensor:
        return self._read("coefficients", shape)

    def jitter(self, *shape: int) -> Tensor:
        return self._read("jitter", shape)

    def state(self) -> dict[str, Any]:
        return super().state() | {"reads": self.reads}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.reads = state["reads"]

    @graph_break
    def _read(self, kind: str, shape: tuple[int, ...]) -> Tensor:
        size = math.prod(shape)
        if (kind, size) not in self._tables:
            source = self.fork(-2 * size - (kind == "jitter"))
            with torch.inference_mode(False):
                self._tables[kind, size] = getattr(source, kind)(size + self._OFFSETS)
        self.reads += 1
        scrambled = hashlib.blake2s(b"%d" % self.reads, digest_size=4).digest()
        first = int.from_bytes(scrambled) % self._OFFSETS
        return self._tables[kind, size][first : first + size].view(shape)
