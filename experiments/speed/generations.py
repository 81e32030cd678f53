"""A generation on the 64-16-64 autoencoder, and a hundred runs on Rastrigin, beside the peers."""

import importlib.util
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import psotrain
from experiments.common import peers
from experiments.speed.timing import PARTICLES, generation, race, sample_blocks
from psotrain.cli.shell import note
from psotrain.image.autoencoder import build_autoencoder
from psotrain.nn.kernels.matmul import shared_linear
from psotrain.nn.model.network import Network
from psotrain.study.tables import Table

HIDDEN, MATMUL_SIZE, GENERATIONS = 16, 1024, 300
_WHOLE = f"pso, a whole fit of {GENERATIONS} generations"
PEERS: dict[str, tuple[str, Callable[..., peers.Generation]]] = {
    "EvoX, eager": ("evox", partial(peers.evox, compiled=False)),
    "EvoX, compiled": ("evox", partial(peers.evox, compiled=True)),
    "EvoTorch SNES, vectorised": ("evotorch", partial(peers.evotorch, vectorised=True)),
    "EvoTorch SNES, NEProblem": ("evotorch", partial(peers.evotorch, vectorised=False)),
    "torch-pso": ("torch_pso", peers.torch_pso),
}


def is_installed(package: str) -> bool:
    if (found := importlib.util.find_spec(package)) is None:
        note(f'{package} is left out: pip install ".[bench]"')
    return found is not None


def evaluations_alone(model: nn.Module, blocks: Tensor) -> dict[str, peers.Generation]:
    start, mse = Network(model).read(), nn.functional.mse_loss
    particles = start + 0.01 * torch.randn(PARTICLES, len(start), device=start.device)

    def loop() -> None:
        for particle in particles:
            nn.utils.vector_to_parameters(particle, model.parameters())
            mse(model(blocks), blocks)

    return {
        "plain loop, evaluation alone": loop,
        "unchunked vmap, evaluation alone": partial(
            peers.vmapped(model, blocks, blocks, mse), particles
        ),
    }


def _whole_fit(model: Callable[[], nn.Module], blocks: Tensor) -> None:
    psotrain.fit(
        model(), (blocks, blocks), nn.MSELoss(), algorithm="pso", readout="search", progress=False,
        max_evals=GENERATIONS * PARTICLES,
    )  # fmt: skip


@torch.no_grad()
def autoencoder(rounds: int, device: torch.device, with_peers: bool) -> str:
    makers = {
        name: make
        for name, (package, make) in PEERS.items()
        if with_peers and is_installed(package)
    }
    square, columns = torch.randn(MATMUL_SIZE, MATMUL_SIZE, device=device), {}
    matmuls = {
        "torch": partial(torch.mm, square, square),
        "ours": partial(shared_linear, square, square),
    }

    def model() -> nn.Module:
        return build_autoencoder(HIDDEN, seed=0).to(device)

    for count in (256, 4096):
        blocks = sample_blocks(count, device)
        entrants: dict[str, peers.Generation] = {
            **{name: generation(model(), blocks, name) for name in ("pso", "pso-rank")},
            _WHOLE: partial(_whole_fit, model, blocks),
            **{name: make(model(), blocks, PARTICLES) for name, make in makers.items()},
            **evaluations_alone(model(), blocks),
        }
        ms = columns[f"{count:,} blocks"] = race(entrants | matmuls, rounds, device, once=[_WHOLE])
        ms[_WHOLE] /= GENERATIONS
        multiplications = PARTICLES * count * 2 * blocks.shape[1] * HIDDEN
        for name, label in (("torch", "torch.mm"), ("ours", "the fastest matmul")):
            ms[f"limit, at the rate of {label}"] = ms.pop(name) * multiplications / MATMUL_SIZE**3
    rows = [
        [name, *(f"{ms[name]:.2f} ({ms[name] / ms[_WHOLE]:.2f})" for ms in columns.values())]
        for name in ms
    ]
    title = (
        "Milliseconds a generation of 30 particles on all weights, and the ratio to the third row."
    )
    return f"{title}\n\n{Table(['', *columns], rows).markdown()}"


def beside_pycma(rounds: int, device: torch.device, with_peers: bool) -> str:
    f, evals, rows = psotrain.functions.get("rosenbrock", 10, rotate=True), 10_000, []
    entrants: dict[str, peers.Generation] = {
        f"{runs}": partial(
            psotrain.minimize, f, f.bounds, dim=10, runs=runs, max_evals=evals, device=device,
            progress=False,
        )
        for runs in (1, 100)
    }  # fmt: skip
    if with_peers and is_installed("cma"):
        entrants["pycma"] = partial(peers.pycma, f, evals)
    ms = race(entrants, -(-rounds // 3), device, calls=1)
    for runs in (1, 100):
        ours, theirs = ms[f"{runs}"] / 1000, runs * ms.get("pycma", math.nan) / 1000
        rows.append([f"{runs}", f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}"])
    title = (
        f"Seconds for {evals:,} evaluations of rotated 10-D Rosenbrock, batched for both. pycma "
        "makes its runs one after another, so its figure is a multiple of the time for one."
    )
    return f"{title}\n\n{Table(['runs', 'minimize', 'pycma', 'ratio'], rows).markdown()}"


def many_runs(rounds: int, device: torch.device, with_peers: bool) -> str:
    f, generations = psotrain.functions.get("rastrigin", 30), 200
    entrants: dict[str, peers.Generation] = {
        "pso": partial(
            psotrain.minimize, f, f.bounds, dim=30, algorithm="pso", runs=100, device=device,
            max_evals=generations * PARTICLES, progress=False,
        )
    }  # fmt: skip
    if with_peers and is_installed("pyswarms"):
        entrants["pyswarms"] = peers.pyswarms_rastrigin(100, 30, PARTICLES, generations)
    ms = race(entrants, -(-rounds // 5), device, calls=1)
    rows = [
        [name, f"{time / generations:.2f}", f"{time / ms['pso']:.1f}"] for name, time in ms.items()
    ]
    title = "A hundred runs of 30 particles on 30-D Rastrigin, in float64: the whole call."
    return f"{title}\n\n{Table(['', 'ms a generation', 'ratio'], rows).markdown()}"
