"""What `evolve` costs: a whole call, a generation on wide layers, and one with no data."""

import multiprocessing
import time
from collections import deque
from concurrent.futures import ProcessPoolExecutor
from statistics import median

import torch
from torch import nn

import psotrain
from experiments import loops
from experiments.common import loop_rivals
from experiments.common.loop_tasks import TUNED_ON, layers, swing_up
from experiments.speed.report import measured
from experiments.speed.scaling import peak_memory
from psotrain.study.output.results import Row

_AT_ONCE = 4096


def whole_calls(rounds: int) -> Row:
    def seconds(task: str, is_ours: bool, seed: int) -> float:
        (model, data, _), loop = loops.problem(task, seed), TUNED_ON[task]
        began = time.perf_counter()
        if is_ours:
            psotrain.evolve(model, loop.objective, data, max_rollouts=loops.ROLLOUTS, seed=seed)
        else:
            deque(loop_rivals.strategy(loop, model, data, loops.ROLLOUTS, *loops.KNOWN[task]))
        return time.perf_counter() - began

    rows = list[list]()
    for task in TUNED_ON:
        turns = [
            [seconds(task, side, seed) for side in (True, False)] for seed in range(rounds // 2 + 1)
        ]
        ours, theirs = map(median, zip(*turns, strict=True))
        rows.append([task, ours, theirs, theirs / ours])
    return measured(
        "Seconds for a whole call with 100,000 rollouts, beside an evolution strategy under vmap.",
        ["task", "evolve", "strategy", "speed"],
        rows,
    )


def _generations(width: int, count: int, device: torch.device) -> list[float]:
    """Return the seconds of a generation and of a plain call, in turns, and the peak megabytes."""
    torch.manual_seed(0)
    model = layers(5, width, width, 1).to(device)
    rows = TUNED_ON["swing_up"].rows(_AT_ONCE).to(device)
    marks = list[float]()

    def plain(status: psotrain.Status) -> bool:
        marks.append(time.perf_counter())
        with torch.no_grad():
            float(swing_up(model, rows).sum())
        marks.append(time.perf_counter())
        return status.generation > count

    psotrain.evolve(model, swing_up, rows, particles=_AT_ONCE, max_rollouts=10**7, callback=plain)
    gaps = torch.tensor(marks, dtype=torch.float64).diff()
    return [float(gaps[1::2].median()), float(gaps[::2].median()), peak_memory(device) / 1e6]


def wide_layers(rounds: int, device: torch.device) -> Row:
    rows = list[list]()
    for width, count in ((256, 2 * rounds), (1000, 1)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            ours, plain, peak = process.submit(_generations, width, count, device).result()
        rows.append([f"5-{width}-{width}-1", ours, plain, plain / ours, peak])
    return measured(
        "Seconds for a generation of 4,096 particles on `swing_up`, beside the same rollouts with "
        "one set of weights. The peak is a whole process's.",
        ["network", "generation", "one set", "speed", "peak MB"],
        rows,
    )


def pendulum(model: nn.Module) -> float:
    """The same 16 starts in every call, and one number for them all."""
    angle, spin, cost = torch.linspace(-3, 3, 16), torch.linspace(1, -1, 16), torch.zeros(16)
    for _ in range(60):
        torque = 2 * model(torch.stack([angle.cos(), angle.sin(), spin], dim=1))[:, 0].tanh()
        spin = (spin + 1.5 * angle.sin() + 0.3 * torque).clamp(-8, 8)
        angle = angle + 0.1 * spin
        cost = cost + ((angle + torch.pi) % (2 * torch.pi) - torch.pi) ** 2 + 0.1 * spin**2
    return float(cost.mean()) / 60


@torch.no_grad()
def beside_pycma(rounds: int) -> Row:
    import cma

    def cost(sigma: float | None, seed: int) -> float:
        torch.manual_seed(seed)
        model = layers(3, 32, 1)
        if sigma is None:  # Its five further calls are counted too.
            return psotrain.evolve(model, pendulum, max_rollouts=993, seed=seed).best_loss

        def at(x: list[float]) -> float:
            nn.utils.vector_to_parameters(torch.tensor(x).float(), model.parameters())
            return pendulum(model)

        start = nn.utils.parameters_to_vector(model.parameters()).tolist()
        options = {"seed": seed + 1, "maxfevals": 1000, "verbose": -9}
        return float(cma.CMAEvolutionStrategy(start, sigma, options).optimize(at).result.fbest)

    rows = list[list]()
    for sigma in (None, 0.1, 0.3, 1.0):
        costs = [cost(sigma, seed) for seed in range(rounds)]
        name = "evolve" if sigma is None else f"pycma, sigma {sigma}"
        rows.append([name, median(costs), min(costs), max(costs)])
    return measured(
        "The cost of a 3-32-1 pendulum controller with no data, after 1,000 calls.",
        ["", "median", "best", "worst"],
        rows,
    )
