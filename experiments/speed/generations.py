"""A generation on the 64-16-64 autoencoder, and a hundred runs on Rastrigin, beside the peers."""

import importlib.util
import math
import time
from collections.abc import Callable
from functools import partial
from statistics import median

import torch
from torch import Tensor, nn

import psotrain
from experiments.common import peers
from experiments.speed.report import Cell, measured
from experiments.speed.timing import PARTICLES, generation, pays_from, race, sample_blocks
from psotrain.cli.shell import note
from psotrain.image.autoencoder import build_autoencoder
from psotrain.study.output.results import Row

HIDDEN, GENERATIONS, _TURN = 16, 300, 20
_COMPILED, _RIVAL = "pso, compiled", "EvoX, compiled"
_WHOLE = f"pso, a whole fit of {GENERATIONS} generations"
PEERS: dict[str, tuple[str, Callable[..., peers.Generation]]] = {
    "EvoX, eager": ("evox", partial(peers.evox, compiled=False)),
    "EvoX, compiled": ("evox", partial(peers.evox, compiled=True)),
    "EvoTorch": ("evotorch", peers.evotorch),
    "torch-pso": ("torch_pso", peers.torch_pso),
}


def is_installed(package: str) -> bool:
    if (found := importlib.util.find_spec(package)) is None:
        note(f'{package} is left out: pip install ".[bench]"')
    return found is not None


def _whole_fit(model: Callable[[], nn.Module], blocks: Tensor) -> None:
    psotrain.fit(
        model(), (blocks, blocks), nn.MSELoss(), algorithm="pso", readout="search", progress=False,
        max_evals=GENERATIONS * PARTICLES,
    )  # fmt: skip


def _repeated(call: peers.Generation) -> peers.Generation:
    return lambda: [call() for _ in range(_TURN)]


def _compiling(call: peers.Generation) -> float:
    """Return the seconds of the first few calls."""
    began = time.perf_counter()
    for _ in range(_TURN):
        call()
    return time.perf_counter() - began


@torch.no_grad()
def autoencoder(rounds: int, device: torch.device, with_peers: bool) -> Row:
    makers = {name: make for name, (x, make) in PEERS.items() if with_peers and is_installed(x)}
    columns = list[list[Cell]]()

    def model() -> nn.Module:
        return build_autoencoder(HIDDEN, seed=0).to(device)

    for count in (256, 4096):
        blocks, compiling = sample_blocks(count, device), None
        steps = {name: make(model(), blocks, PARTICLES) for name, make in makers.items()}
        if with_peers:
            steps = {_COMPILED: generation(model(), blocks, "pso", compiles=True)} | steps
            compiling = _compiling(steps[_COMPILED])
        entrants = {name: _repeated(step) for name, step in steps.items()}
        whole: dict[str, peers.Generation] = {_WHOLE: partial(_whole_fit, model, blocks)}
        ms = race(whole | entrants, 2 * rounds - 1, device, calls=1)
        ms = {name: x / (GENERATIONS if name == _WHOLE else _TURN) for name, x in ms.items()}
        pays = pays_from(compiling, ms[_WHOLE], ms.get(_COMPILED))
        ratios = [ms[_RIVAL] / x if _RIVAL in ms else None for x in ms.values()]
        columns += [[*ms.values(), compiling, pays], [*ratios, None, None]]
    return measured(
        "Milliseconds for a generation of 30 particles on the 64-16-64 autoencoder, and the speed "
        "beside compiled EvoX. Only the first row counts its set-up. EvoTorch has no swarm, so its "
        "SNES stands in.",
        ["", "256 blocks", "speed", "4,096 blocks", "speed"],
        list(zip([*ms, "s to compile ours", "pays from generation"], *columns, strict=True)),
    )


def beside_pycma(rounds: int, device: torch.device, with_peers: bool) -> Row:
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
    ms = race(entrants, rounds, device, calls=1)
    for runs in (1, 100):
        ours, theirs = ms[f"{runs}"] / 1000, runs * ms.get("pycma", math.nan) / 1000
        rows.append((runs, ours, theirs, theirs / ours))
    title = (
        f"Seconds for {evals:,} evaluations of rotated 10-D Rosenbrock, batched for both. pycma "
        "makes its runs one after another, so its figure is a multiple of the time for one."
    )
    return measured(title, ["runs", "minimize", "pycma", "ratio"], rows)


def many_runs(rounds: int, device: torch.device, with_peers: bool) -> Row:
    f, generations, compiling = psotrain.functions.get("rastrigin", 30), 200, None
    run = partial(
        psotrain.minimize, f, f.bounds, dim=30, algorithm="pso", runs=100, device=device,
        max_evals=generations * PARTICLES, progress=False,
    )  # fmt: skip

    def once_compiled() -> float:
        seconds = run(compile=True).history.seconds
        return (seconds[-1] - seconds[9]) * 1000 / (generations - 10)

    def whole(call: peers.Generation) -> float:
        began = time.perf_counter()
        call()  # It ends by reading its result, and so waits for the device.
        return (time.perf_counter() - began) * 1000 / generations

    entrants: dict[str, Callable[[], float]] = {"pso": partial(whole, run)}
    if with_peers:
        compiling, entrants[_COMPILED] = run(compile=True).history.seconds[9], once_compiled
    if with_peers and is_installed("pyswarms"):
        entrants["pyswarms"] = partial(
            whole, peers.pyswarms_rastrigin(100, 30, PARTICLES, generations)
        )
    turns = [[call() for call in entrants.values()] for _ in range(rounds)]
    ms = dict(zip(entrants, map(median, zip(*turns, strict=True)), strict=True))
    return measured(
        "A hundred runs of 30 particles on 30-D Rastrigin, in float64, which pyswarms makes one "
        "after another. The compiled row leaves its first ten generations out.",
        ["", "ms a generation", "speed"],
        [
            *((name, x, ms.get("pyswarms", math.nan) / x) for name, x in ms.items()),
            ("s to compile", compiling, None),
            ("pays from generation", pays_from(compiling, ms["pso"], ms.get(_COMPILED)), None),
        ],
    )
