"""Checks each algorithm and each way of scoring on a device against the CPU, and times both."""

import copy
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import psotrain
from examples.sign_network import Sign
from experiments.common import fashion
from experiments.common.rivals import bare_guide
from experiments.speed.models import AsAClass, ByRows
from psotrain.algorithms.registry import REGISTRY, resolve
from psotrain.cli.shell import execute, new_app
from psotrain.minimising.box import Box
from psotrain.nn.model.network import Network
from psotrain.nn.scoring.evaluators import build_evaluator
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.study.output.tables import Table
from psotrain.support import checks
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.engine import Engine, answer
from psotrain.swarm.random import Random

Check = Callable[[torch.device], Callable[[], Tensor]]
"""Sets some work up on a device. That work gives the numbers which are compared."""
_CPU, _GENERATIONS, _PARTICLES = torch.device("cpu"), 5, 30

app = new_app()


class HostDraws(Random):
    """The same numbers on every device, as a device's own generator would not give them."""

    def __init__(self, seed: int, device: torch.device, dtype: torch.dtype) -> None:
        self.seed = seed
        self.device = device
        self.dtype = dtype
        self.host = Random(seed, _CPU, dtype)
        for kind in ("uniform", "normal", "integers", "_pieces"):
            setattr(self, kind, partial(self._moved, kind))

    def fork(self, key: int) -> Random:
        return HostDraws(self.host.fork(key).seed, self.device, self.dtype)

    def _moved(self, kind: str, *arguments: Any) -> Tensor:
        return getattr(self.host, kind)(*arguments).to(self.device)


def _algorithm(name: str, runs: int, dtype: torch.dtype, device: torch.device) -> Callable:
    f, box = psotrain.functions.get("rastrigin", 20), Box((-5, 5), 20, None, None, device, dtype)

    def work() -> Tensor:
        engine = Engine(resolve(name), box, Budget(10**5, None, runs), None, 0, HostDraws)
        for _ in range(_GENERATIONS):
            answer(engine.generation(), f)
        return engine.swarm.gf

    return work


def _data(rows: int, device: torch.device, is_mse: bool = False) -> tuple[Tensor, Tensor]:
    x = torch.rand(rows, 1, 28, 28, generator=torch.Generator().manual_seed(0)).to(device)
    return x, x.flatten(1)[:, :64] if is_mse else x[:, 0, 0, :10].argmax(dim=1)


def _path(model: nn.Module, path: str, last: str, rows: int, device: torch.device) -> Callable:
    network = Network(copy.deepcopy(model).to(device))
    loss = nn.MSELoss if last else nn.CrossEntropyLoss
    setup = TrainingSetup(network, _data(rows, device, bool(last)), loss(), seed=0)
    readout = setup.traits.solvable_layer if last == "solved" else None
    noise = HostDraws(0, device, network.dtype).normal(_PARTICLES, network.layout.dim)
    weights = network.layout.split(setup.start + 0.01 * noise)
    return partial(
        build_evaluator(setup.traits, path, readout), weights, setup.batch(0), _PARTICLES
    )


def _guide(model: nn.Module, compiles: bool, device: torch.device) -> Callable:
    def work() -> Tensor:
        own, data = copy.deepcopy(model).to(device), _data(1024, device)
        options = {"max_evals": 5000, "seed": 0, "compile": compiles and device != _CPU}
        with bare_guide(own, data, nn.CrossEntropyLoss(), **options) as guide:
            guide.random = HostDraws(0, device, torch.float32)  # type: ignore[assignment]
            guide.capture.save = None
            guide.run(20)
        return nn.functional.cross_entropy(own(data[0]), data[1], reduction="none")

    return work


def _checks(size: int, dtype: torch.dtype, compiles: bool) -> Iterator[tuple[str, Check]]:
    torch.manual_seed(0)
    plain, coder = fashion.dense(784, 32, 10), fashion.dense(784, 16, 64, activation=nn.Tanh)
    yield from ((name, partial(_algorithm, name, size, dtype)) for name in REGISTRY)
    paths = {
        "stack": (plain, "stack", ""),
        "stack, MSE": (coder, "stack", "searched"),
        "stack, solved readout": (coder, "stack", "solved"),
        **{path: (AsAClass(), path, "") for path in ("tuned", "taped", "loop")},
        "tuned, signs": (fashion.dense(784, 32, 10, activation=Sign), "tuned", ""),
        "tuned, CNN": (fashion.cnn(), "tuned", ""),
        **{f"tuned, {x.__name__}": (ByRows(x), "tuned", "") for x in (nn.GRU, nn.LSTM)},
    }
    yield from ((name, partial(_path, *given, 16 * size)) for name, given in paths.items())
    yield "guide", partial(_guide, AsAClass(), False)
    if compiles:
        yield "guide, compiled", partial(_guide, AsAClass(), True)


def _timed(check: Check, device: torch.device) -> tuple[Tensor, float]:
    work = check(device)
    work()
    began, found = time.perf_counter(), work().cpu()
    return found, time.perf_counter() - began


@app.command()
@torch.no_grad()
def main(device: str = "cuda", size: int = 100, compile: bool = True) -> None:
    """Print each check's median difference from the CPU, and its speed-up. --size is in runs."""
    target, rows = checks.real_device(device), []
    for name, check in _checks(size, checks.widest_float(target), compile):
        expected, slow = _timed(check, _CPU)
        try:
            found, fast = _timed(check, target)
        except Exception as error:
            rows.append([name, f"FAILED: {error}".splitlines()[0][:80], "", ""])
            continue
        # The median, since rounding can tip a comparison and send one run another way.
        gap = float(((found - expected).abs() / expected.abs()).median())
        rows.append([name, "ok" if gap < 0.01 else "FAILED", f"{gap:.0e}", f"{slow / fast:.1f}"])
    print(Table(["check", "result", "difference", "speed-up"], rows, 2).text())
    if failures := [row[0] for row in rows if row[1] != "ok"]:
        raise RuntimeError(f"on {target}, these differ from the CPU: {'; '.join(failures)}")


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.devices"))
