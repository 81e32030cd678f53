"""The algorithms by name."""

from collections.abc import Iterable
from copy import copy
from dataclasses import fields

from psotrain import algorithms
from psotrain.support import checks
from psotrain.support.defaults import DefaultName, is_default
from psotrain.support.importing import imported
from psotrain.support.stored import State
from psotrain.swarm.rules.algorithm import Algorithm

# Exporting a class from the package is what registers it.
_EXPORTS = [getattr(algorithms, name) for name in algorithms.__all__]
REGISTRY: dict[str, type[Algorithm]] = {x.name: x for x in _EXPORTS if hasattr(x, "name")}

PSO_RANK = DefaultName("pso-rank")


def list_algorithms() -> list[str]:
    """Return the names that `algorithm=` accepts.

    Examples:
        >>> "pso-rank" in list_algorithms()
        True
    """
    return sorted(REGISTRY)


def resolve(algorithm: str | Algorithm) -> Algorithm:
    if isinstance(algorithm, Algorithm):
        return algorithm
    if isinstance(algorithm, type):
        raise TypeError(f"algorithm must be a name or an object: write {algorithm.__name__}()")
    if isinstance(algorithm, str) and ":" in algorithm:
        return _loaded(algorithm)
    name = algorithm.lower() if isinstance(algorithm, str) else algorithm
    return REGISTRY[checks.one_of("algorithm", name, list_algorithms())]()


def _loaded(name: str) -> Algorithm:
    found = imported(name)
    rule = found() if isinstance(found, type) and issubclass(found, Algorithm) else found
    if not isinstance(rule, Algorithm):
        raise ValueError(f"cannot load {name}: it is not a psotrain.algorithms.Algorithm")
    return rule


def distinct(given: Iterable[str | Algorithm]) -> list[Algorithm]:
    """Resolve the algorithms of a table. A repeat is left out, and no two may share a label."""
    rules: dict[str, Algorithm] = {}
    for rule in map(resolve, given):
        if _code(rules.setdefault(rule.label, rule)) != _code(rule):
            raise ValueError(f"two algorithms are called {rule.label!r}: give each its own name")
    return list(rules.values())


def _code(rule: Algorithm) -> object:
    """A file that is loaded twice makes two classes, with equal code."""
    return type(rule).__qualname__, type(rule).step.__code__


def recall(algorithm: str | Algorithm, earlier: State, in_training: bool = False) -> Algorithm:
    """Resolve `algorithm`, taking what the caller did not name from an earlier run's identity."""
    is_recalled = is_default(algorithm) and "algorithm" in earlier
    if is_recalled and (algorithm := earlier["algorithm"]) not in REGISTRY:  # Never import it.
        raise ValueError(f"the checkpoint was made by {algorithm!r}: pass it as algorithm=")
    named = resolve(algorithm)
    rule = named.for_training() if in_training else named
    if earlier.get("algorithm") != rule.name:
        return rule
    rule = copy(rule)
    for name in {field.name for field in fields(rule)} - named._given:
        value = earlier.get(f"setting {name}", now := rule.identity[f"setting {name}"])
        if value != now:
            object.__setattr__(rule, name, tuple(value) if isinstance(value, list) else value)
    return rule


def completed(earlier: State) -> State:
    """Return an earlier run's identity, with the default of any setting that is newer than it."""
    kind = REGISTRY.get(earlier.get("algorithm", ""))
    return earlier if kind is None else kind().identity | earlier
