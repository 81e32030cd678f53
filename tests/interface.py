"""Describes the public interface, a line for each thing that a user's program may rely on.

`python -m tests.interface` adds new lines to the record. It never removes one.
"""

import dataclasses
import importlib
import inspect
from pathlib import Path

import typer

from psotrain import SwarmHistory
from psotrain.algorithms import _OFFERED as OFFERED
from psotrain.cli.main import app
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.view import SwarmView

RECORD = Path(__file__).parent / "samples" / "interface.txt"
MODULES = ("psotrain", "psotrain.algorithms", "psotrain.functions", "psotrain.stats")
MADE_BY_USERS = (
    "Search",
    "SwarmHistory",
    "SwarmClassifier",
    "SwarmOptimizer",
    "SwarmRegressor",
    "TensorBoard",
)
SET_IN_INIT = {"History": ("run_losses", "run_evals", "seconds", "evals")}
SET_IN_INIT["SwarmHistory"] = tuple(vars(SwarmHistory()))
FORMER_DEFAULTS = ["psotrain.compare(3: methods=('pso-rank', 'es', 'bp', 'adam', 'pso-bp'))"]
"""Defaults that were changed on purpose. The present one has a line of its own."""


def public():
    for module in map(importlib.import_module, MODULES):
        for name in [*module.__all__, *getattr(module, "_ESTIMATORS", ())]:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value


def parameters(name, function):
    yield f"{name}()"
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        default = "" if p.default is p.empty else f"={p.default!r}"
        if p.name != "self":
            yield f"{name}({'*' if p.kind is p.KEYWORD_ONLY else place}: {p.name}{default})"


def members(name, kind):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for index, field in enumerate(getattr(kind, "_fields", ())):
        yield f"{name}[{index}] is .{field}"
    for member in {*fields, *vars(kind), *SET_IN_INIT.get(kind.__name__, ())}:
        if not member.startswith(("_", "set_")):  # scikit-learn adds the second kind.
            value = vars(kind).get(member)
            is_method = inspect.isfunction(value)
            yield from parameters(f"{name}.{member}", value) if is_method else [f"{name}.{member}"]


def flags(name, command):
    for place, p in enumerate(command.params):
        default = "required" if p.required else f"default {p.default}".replace("\\", "/")
        spelling = (
            " ".join(p.opts + p.secondary_opts) if p.opts[0][0] == "-" else f"argument {place}"
        )
        yield f"$ {name} {spelling}: {default}"
    for word, below in getattr(command, "commands", {}).items():
        yield f"$ {name} {word}"
        yield from flags(f"{name} {word}", below)


def describe():
    lines = set(FORMER_DEFAULTS)
    lines.update(flags("psotrain", typer.main.get_command(app)))
    lines.update(members("psotrain.Status.swarm", SwarmView))
    for name, value in public():
        if inspect.isfunction(value):
            lines.update(parameters(name, value))
        elif value.__name__ in OFFERED:
            offered = [f"{name}.{member}" for member in OFFERED[value.__name__]]
            lines.update([name, *offered])
            for member in OFFERED[value.__name__]:
                if inspect.isfunction(method := getattr(value, member, None)):
                    lines.update(parameters(f"{name}.{member}", method))
        elif issubclass(value, Algorithm):
            lines.update([f"{name} is {value.name!r}", *parameters(name, value)])
        else:
            lines.update([name, *members(name, value)])
            lines.update(parameters(name, value) if value.__name__ in MADE_BY_USERS else ())
    return lines


def recorded():
    return set(RECORD.read_text().splitlines()) if RECORD.exists() else set()


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(recorded() | describe())))
