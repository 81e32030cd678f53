"""Minimise a function in a box: in one call, or by asking and telling."""

import logging
import os
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import cloudpickle
import torch
from torch import Tensor

from psotrain.algorithms.registry import PSO_RANK, REGISTRY, recall
from psotrain.minimising.bounds import Bounds, Points, Vector, corners
from psotrain.minimising.box import Box
from psotrain.minimising.calling import Caller, Written, as_losses
from psotrain.minimising.choice import choose_algorithm
from psotrain.minimising.constrained import Minimiser
from psotrain.minimising.constraints import read_constraints
from psotrain.minimising.dialogue import Dialogue
from psotrain.minimising.noisy import NoisyMinimiser
from psotrain.minimising.recording import record
from psotrain.running.checkpoint import Checkpoint
from psotrain.running.loop import Callback, run_safely
from psotrain.running.team import Team
from psotrain.running.workers import Workers, mapping
from psotrain.support import checks
from psotrain.support.defaults import DefaultCount, DefaultName
from psotrain.support.stored import State, digest, on_host
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.engine import answer
from psotrain.swarm.result import Result
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.view import SwarmView

_ONE_RUN = DefaultCount(1)
_SEARCH_FORMAT = 1


def minimize(
    f: Callable[[Any], Vector],
    bounds: Bounds,
    *,
    dim: int | None = None,
    x0: Points | None = None,
    start: Bounds | None = None,
    constraints: object = (),
    integrality: Vector | None = None,
    noisy: bool = False,
    algorithm: str | Algorithm = "auto",
    particles: int | None = None,
    max_evals: int | None = None,
    max_seconds: float | None = None,
    runs: int = _ONE_RUN,
    vectorized: bool = True,
    numpy: bool = False,
    workers: Workers | None = None,
    timeout: float | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    distributed: bool = False,
    compile: bool = False,
) -> Result:
    """Find the lowest value of `f` in a box.

    Args:
        f: Maps a tensor of points, `[n, dim]`, to their losses, `[n]`. NaN counts as worst.
        bounds: `(low, high)`, each a number or one number per dimension. Or as in SciPy: a pair
            for each dimension, or a `Bounds`. None or infinity leaves a side open.
        dim: The number of dimensions, where `bounds` and `x0` do not tell it.
        x0: A point to evaluate first, or several as rows. The result is never worse.
        start: A box inside `bounds` to draw the first positions from.
        constraints: One or a list of: SciPy's `LinearConstraint`, `NonlinearConstraint`, `Bounds`
            or dict, or a function that is at most zero where it holds. See `result.feasible`.
        integrality: Which dimensions take whole numbers: True or False, for all or for each.
        noisy: Says that `f` gives another loss each time. `best_loss` is then the mean of fresh
            evaluations at `best_x`, and not the luckiest one.
        algorithm: "auto" picks by dimension and budget, and `result.method` says what. Otherwise
            a name from `list_algorithms()`, or an object from `psotrain.algorithms`.
        particles: The size of the swarm. The default is the algorithm's own.
        max_evals: The evaluations that each run may spend. With no limit given, 10,000 per
            dimension up to 300,000, and fewer again above 3,000 dimensions.
        max_seconds: The time allowed, checked after each generation. A worker that hangs is
            given up on soon after it.
        runs: The number of independent runs, made as one batch.
        vectorized: If false, `f` maps one point, `[dim]`, to a number.
        numpy: If true, `f` is given NumPy arrays in place of tensors.
        workers: Spreads such a one-point `f` over this many processes (-1 for all cores), or over
            a map-like callable such as `pool.map`. It implies `vectorized=False`. A point that
            kills its worker counts as worst.
        timeout: The seconds that one evaluation in a worker may take, before it counts as worst.
        seed: Makes the run repeatable. The global random state is neither used nor changed.
        device: Where the swarm lives. The default is that of `x0` or `bounds`, else the CPU.
        dtype: `torch.float64` (the default, where the device has it) or `torch.float32`.
        checkpoint: A file to save to from time to time and on any stop, and to resume from. A
            resumed run takes from it whatever you leave at its default.
        callback: Called with a `Status` after each generation; a true value stops the run.
        progress: Whether to show a bar. The default shows one in a terminal or notebook.
        distributed: Under `torchrun`, splits the particles across the ranks.
        compile: Hands each generation, with `f`, to `torch.compile`, which takes some seconds.
            What cannot be compiled runs as usual, and a warning says so.

    Examples:
        >>> result = minimize(lambda x: (x - 1).square().sum(dim=1), (-5, 5), dim=3, seed=0)
        >>> result.best_x.round(decimals=6).tolist()
        [1.0, 1.0, 1.0]
    """
    if not callable(f):
        raise TypeError(f"f must be callable, not {f!r}")
    if isinstance(bounds, torch.nn.Module):
        raise TypeError("minimize takes bounds. To train a model, use evolve(model, objective)")
    team = Team(distributed)
    file = Checkpoint(checkpoint, "minimize", team)
    if dtype is None and file.earlier:
        dtype = getattr(torch, file.earlier["dtype"].removeprefix("torch."))
    device = file.recall_device(device, _home(bounds, x0))
    integrality = file.recall("integrality", integrality)
    box = _box(bounds, file.recall("dim", dim), x0, start, device, dtype, integrality)
    budget = file.budget(max_evals, max_seconds, file.recall("runs", runs))
    seed = team.from_leader(lambda: checks.seed(file.recall("seed", seed)))
    particles, noisy = file.recall("particles", particles), noisy or bool(file.earlier.get("noisy"))
    vectorized = vectorized and workers is None
    if timeout is not None and vectorized:
        raise ValueError("timeout limits the evaluation of one point: pass workers=1 or more")
    timeout = None if timeout is None else checks.positive("timeout", timeout)
    engine = _engine(
        algorithm, box, budget, particles, seed, noisy, file.earlier, constraints, numpy, vectorized
    )

    def identity() -> State:
        first = digest(None if box.x0 is None else box.x0.squeeze(0))
        return engine.identity | {"x0": file.earlier.get("x0", first) if x0 is None else first}

    team.agree(lambda: identity() | budget.limits)
    file.expect(identity)
    if file.state is not None and not engine.accepts(file.state):
        raise ValueError(
            f"the checkpoint {file.path} is from another run: its best point breaks the constraints"
        )
    written = Written(f, vectorized, numpy)
    with mapping(written.on_tensors, workers, budget.is_overdue, timeout) as each:
        engine.objective = team.share(caller := Caller(written, each))
        move = record(
            engine, caller, checks.flag("compile", compile), team.size > 1, callback is not None
        )
        reason = run_safely(engine, callback, progress, file, team)
        answer(engine.conclusion(), engine.objective)
    if move is not None and move.capture.note:  # It has no plan to say so in.
        logging.getLogger("psotrain").info("%s", move.capture.note)
    if engine.swarm.gf.isinf().all():
        caller.casualties.require_any()
    return engine.result(reason)


class Search:
    """`minimize` turned inside out: you ask for points and tell their losses.

    The arguments are those of `minimize`, and the same seed gives the same result. It can be
    pickled or copied at any moment, also between `ask` and `tell`.

    Examples:
        >>> search = Search((-5, 5), dim=2, max_evals=3000, seed=0)
        >>> while not search.done:
        ...     points = search.ask()
        ...     search.tell(points.square().sum(dim=1))
        >>> search.result.best_loss < 1e-6
        True
    """

    def __init__(
        self,
        bounds: Bounds,
        dim: int | None = None,
        algorithm: str | Algorithm = "auto",
        max_evals: int | None = None,
        seed: int | None = None,
        *,
        x0: Points | None = None,
        start: Bounds | None = None,
        constraints: object = (),
        integrality: Vector | None = None,
        noisy: bool = False,
        numpy: bool = False,
        particles: int | None = None,
        runs: int = 1,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        box = _box(bounds, dim, x0, start, device, dtype, integrality)
        budget = Budget(max_evals, None, runs)
        engine = _engine(algorithm, box, budget, particles, seed, noisy, {}, constraints, numpy)
        self._dialogue, self._numpy, self._constraints = Dialogue(engine), numpy, constraints
        self._space = {
            "bounds": corners("bounds", bounds, box.dtype),
            "start": None if box.start is box.region else list(box.start),
            "x0": box.x0,
        }

    @property
    def done(self) -> bool:
        """Whether the budget is spent."""
        return self._dialogue.points is None

    @property
    def result(self) -> Result:
        """The result so far."""
        if self._dialogue.engine.swarm.generation == 0:
            raise RuntimeError("there is no result until the first generation has been told")
        return self._dialogue.engine.result(self._dialogue.reason)

    @property
    def swarm(self) -> SwarmView:
        """The swarm after the last `tell`, as in `Status.swarm`."""
        if (view := self._dialogue.engine.view()) is None:
            raise RuntimeError("there is no swarm until the first generation has been told")
        return view

    def ask(self) -> Any:
        """Return the points to evaluate, `[n, dim]`: the same ones, until `tell` is called.

        They are a tensor, or with `numpy=True` an array.
        """
        if (points := self._dialogue.points) is None:
            raise RuntimeError("the search is done: its budget is spent")
        self._dialogue.is_asked = True
        return points.clone().numpy(force=True) if self._numpy else points.clone()

    def tell(self, losses: Vector) -> None:
        """Give the losses, `[n]`, of the points last asked for."""
        if (points := self._dialogue.points) is None or not self._dialogue.is_asked:
            raise RuntimeError("call ask() before each tell()")
        self._dialogue.tell(as_losses(losses, points, "tell() needs"))

    def __getstate__(self) -> State:
        """See docs/formats.md. It names no class of psotrain's, so that those may change."""
        engine = self._dialogue.engine
        is_ours = type(engine.algorithm) in REGISTRY.values()
        return {
            "format": _SEARCH_FORMAT,
            "identity": engine.identity | {"device": str(engine.box.device)},
            "max_evals": engine.budget.max_evals,
            "numpy": self._numpy,
            "code": cloudpickle.dumps((None if is_ours else engine.algorithm, self._constraints)),
            **on_host(self._space | self._dialogue.state()),
        }

    def __setstate__(self, state: State) -> None:
        if state["format"] > _SEARCH_FORMAT:
            raise ValueError(
                f"the Search has format {state['format']}, which needs a newer psotrain"
            )
        was, self._numpy = state["identity"], state["numpy"]
        self._space = {key: state[key] for key in ("bounds", "start", "x0")}
        algorithm, self._constraints = cloudpickle.loads(state["code"])
        bounds, start = (
            x and SimpleNamespace(lb=x[0], ub=x[1]) for x in (state["bounds"], state["start"])
        )
        dtype = getattr(torch, was["dtype"].removeprefix("torch."))
        box = _box(bounds, was["dim"], state["x0"], start, was["device"], dtype, was["integrality"])
        engine = _engine(
            algorithm or PSO_RANK, box, Budget(state["max_evals"], None, was["runs"]),
            was["particles"], was["seed"], bool(was["noisy"]), {} if algorithm else was,
            self._constraints, self._numpy,
        )  # fmt: skip
        self._dialogue = Dialogue(engine, state)


def _home(bounds: Bounds, x0: Points | None) -> torch.device:
    given = [x0, *(bounds if isinstance(bounds, tuple | list) else [bounds])]
    return next((x.device for x in given if isinstance(x, Tensor)), torch.device("cpu"))


def _box(
    bounds: Bounds,
    dim: int | None,
    x0: Points | None,
    start: Bounds | None,
    device: str | torch.device | None,
    dtype: torch.dtype | None,
    integrality: Vector | None,
) -> Box:
    device = checks.device(_home(bounds, x0) if device is None else device)
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
    return Box(bounds, dim, x0, start, device, dtype or checks.widest_float(device), integrality)


def _engine(
    algorithm: str | Algorithm, box: Box, budget: Budget, particles: int | None, seed: int | None,
    noisy: bool, earlier: State, constraints: object, numpy: bool, vectorized: bool = True,
) -> Minimiser:  # fmt: skip
    if budget.max_evals is None and budget.max_seconds is None:
        # The last term keeps a huge problem from running for hours unasked.
        budget.max_evals = min(10_000 * box.dim, 300_000, max(10**9 // box.dim, 3000))
    if algorithm == "auto":
        name, usual = choose_algorithm(box, budget, noisy)
        if particles is None and usual is not None:
            particles = max(usual, 0 if box.x0 is None else len(box.x0))
        algorithm = DefaultName(name)
    kind = NoisyMinimiser if noisy else Minimiser
    checked = read_constraints(constraints, box, numpy, vectorized)
    return kind(recall(algorithm, earlier), box, budget, particles, seed, checked)
