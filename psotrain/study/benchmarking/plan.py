"""The cells that `psotrain bench` is asked for, checked before any of them runs."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from psotrain import functions
from psotrain.functions.catalogue import SUITES
from psotrain.study.benchmarking import bbob
from psotrain.study.benchmarking.cell import Cell
from psotrain.study.benchmarking.grid import Job
from psotrain.study.benchmarking.own_function import fingerprint, own_function
from psotrain.study.output.results import Row
from psotrain.support import checks
from psotrain.support.memory import check_memory, require_memory
from psotrain.swarm.rules.algorithm import Algorithm

_BYTES_PER_RECORD = 64


def function_names(suite: str, given: Sequence[str] | None, own: Container[str] = ()) -> list[str]:
    suites = SUITES | {"bbob": bbob.NAMES}
    known = suites[checks.one_of("suite", suite, suites)]
    if given is None:
        return known
    in_suite = {name.removeprefix(f"{suite}/"): name for name in known}
    return [name if name in own else in_suite.get(name.lower(), name.lower()) for name in given]


@dataclass(frozen=True)
class Plan:
    dim: int
    runs: int
    max_evals: int
    seed: int
    particles: int | None
    tolerance: float
    shift: bool
    rotate: bool
    cec_data: Path | None
    bounds: tuple[float, float] | None
    device: torch.device
    own: Mapping[str, Callable[..., Any]]
    """The user's functions, by name."""

    def cells(self, names: Sequence[str], rules: Sequence[Algorithm]) -> list[Job]:
        is_own, is_bbob = [name in self.own for name in names], ["bbob/" in name for name in names]
        if any(is_own) != (self.bounds is not None):
            raise ValueError(
                "a function of your own needs --bounds LOW,HIGH, and no other takes it"
            )
        if any(is_own + is_bbob) and (self.shift or self.rotate):
            raise ValueError("--shift and --rotate are for the classic functions alone")
        if any(is_bbob) and not all(is_bbob):
            raise ValueError("the bbob functions are f1 to f24, and go with no others")
        for rule in rules:
            size = rule.size(self.dim, self.particles)
            check_memory(self.runs, size, self.dim, self.device, torch.float64, rule.is_pairwise)
            history = f"the histories of {self.runs:,} runs of {self.max_evals:,} evaluations"
            require_memory(_BYTES_PER_RECORD * self.runs * self.max_evals // size, history)
        if any(is_bbob):
            bbob.check_available(self.dim)
            return [self._bbob(name, rule) for name in names for rule in rules]
        names = list({self._function(name, self.shift).name: None for name in names})
        return [self._cell(name, rule) for name in names for rule in rules]

    def settings(self, cells: Sequence[Job]) -> Row:
        keys = [cell.identity for cell in cells]
        names = ("runs", "max_evals", "seed", "particles", "dim", "shift", "rotate", "tolerance")
        return {
            "functions": list(dict.fromkeys(key["function"] for key in keys)),
            "algorithms": list(dict.fromkeys(key["algorithm"] for key in keys)),
            **{name: getattr(self, name) for name in names},
            "official_files": self.cec_data is not None,
            "bounds": self.bounds,
            **{
                f"the values of {key['function']}": fingerprint(
                    self._function(key["function"], False)
                )
                for key in keys
                if key["function"] in self.own
            },
        }

    def _function(self, name: str, shift: bool) -> functions.Function:
        if self.bounds is not None and name in self.own:
            return own_function(name, self.own[name], self.dim, self.bounds)
        return functions.get(
            name, self.dim, shift=shift, rotate=self.rotate, seed=self.seed, cec_data=self.cec_data
        )

    def _cell(self, name: str, rule: Algorithm) -> Cell:
        return Cell(
            rule, partial(self._function, name, self.shift), self.runs, self.max_evals, self.seed,
            self.particles, self.tolerance, name=rule.label,
            unshifted=partial(self._function, name, False) if self.shift else None,
        )  # fmt: skip

    def _bbob(self, name: str, rule: Algorithm) -> bbob.BbobCell:
        solve = partial(bbob.by_minimize, rule, particles=self.particles, device=self.device)
        return bbob.BbobCell(
            rule.label, rule.grade, solve, checks.one_of("function", name, bbob.NAMES), self.dim,
            self.runs, self.max_evals, self.seed, self.tolerance,
        )  # fmt: skip
