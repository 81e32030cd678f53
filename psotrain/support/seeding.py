"""Torch's global generators, which a user's model, loss and data may draw from."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def folded(seed: int) -> int:
    """Torch's CPU generator reads only the low 32 bits of a seed, so mix the others into those."""
    return seed if seed < 2**32 else hash((seed >> 32, seed)) % 2**32


@contextmanager
def seeded(device: torch.device, seed: int) -> Iterator[None]:
    """Fix what the model and loss draw from torch's global generators, then restore those."""
    on_host = device.type in ("cpu", "meta")
    backend = None if on_host else torch.get_device_module(device)
    host_state = torch.get_rng_state()
    torch.default_generator.manual_seed(seed)
    if backend is not None:
        device_state = backend.get_rng_state(device)
        fresh = torch.Generator(device).manual_seed(seed)
        backend.set_rng_state(fresh.get_state(), device)
    try:
        yield
    finally:
        torch.set_rng_state(host_state)
        if backend is not None:
            backend.set_rng_state(device_state, device)


@contextmanager
def seeded_everywhere(device: torch.device, seed: int) -> Iterator[None]:
    """The same for NumPy's and Python's global generators too, which a simulator may draw from."""
    states = np.random.get_state(), random.getstate()
    np.random.seed(seed % 2**32)
    random.seed(seed)
    try:
        with seeded(device, seed):
            yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])


def next_draws(device: torch.device, torch_only: bool = False) -> list[float]:
    """Return a number from each global generator, to tell whether something has drawn from it."""
    draws = [float(torch.rand((), device=each)) for each in ("cpu", device)]
    return draws if torch_only else [*draws, np.random.random(), random.random()]
