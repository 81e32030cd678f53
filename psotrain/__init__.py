"""Train small PyTorch networks without gradients, by particle swarm.

The public names are those in the `__all__` of this package and of `psotrain.algorithms`,
`psotrain.functions` and `psotrain.stats`, and the two estimators. All else is private.
"""

from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING

__version__ = "0.5.0"
__all__ = [
    "Benchmark",
    "Comparison",
    "Compressed",
    "EvolveResult",
    "FitResult",
    "History",
    "Plan",
    "PolicyResult",
    "Result",
    "Search",
    "Status",
    "SwarmHistory",
    "SwarmOptimizer",
    "TensorBoard",
    "algorithms",
    "bench",
    "compare",
    "compress",
    "decompress",
    "evolve",
    "explain",
    "fit",
    "fit_policy",
    "functions",
    "list_algorithms",
    "minimize",
    "stats",
]

# Not in `__all__`, or `from psotrain import *` would need scikit-learn.
_ESTIMATORS = ["SwarmClassifier", "SwarmRegressor"]

# Names load on first use, so that `psotrain --help` does not wait for torch.
_HOMES = {
    "Benchmark": "study.bench",
    "bench": "study.bench",
    "SwarmHistory": "study.swarm_history",
    "FitResult": "nn.fit",
    "History": "swarm.result",
    "Result": "swarm.result",
    "Search": "search",
    "Status": "swarm.result",
    "Comparison": "study.comparison",
    "SwarmOptimizer": "nn.optimizer",
    "TensorBoard": "running.tensorboard",
    "compare": "study.compare",
    "Compressed": "codec.api",
    "compress": "codec.api",
    "decompress": "codec.api",
    "evolve": "nn.evolve.evolve",
    "EvolveResult": "nn.evolve.evolve",
    "fit": "nn.fit",
    "explain": "nn.fit",
    "fit_policy": "nn.policy.fit",
    "PolicyResult": "nn.policy.fit",
    "Plan": "nn.planning.plan",
    "SwarmClassifier": "nn.estimators.classifier",
    "SwarmRegressor": "nn.estimators.regressor",
    "list_algorithms": "algorithms.registry",
    "minimize": "search",
}

if TYPE_CHECKING:
    from psotrain import algorithms, functions, stats
    from psotrain.algorithms.registry import list_algorithms
    from psotrain.codec.api import Compressed, compress, decompress
    from psotrain.nn.estimators.classifier import SwarmClassifier as SwarmClassifier
    from psotrain.nn.estimators.regressor import SwarmRegressor as SwarmRegressor
    from psotrain.nn.evolve.evolve import EvolveResult, evolve
    from psotrain.nn.fit import FitResult, explain, fit
    from psotrain.nn.optimizer import SwarmOptimizer
    from psotrain.nn.planning.plan import Plan
    from psotrain.nn.policy.fit import PolicyResult, fit_policy
    from psotrain.running.tensorboard import TensorBoard
    from psotrain.search import Search, minimize
    from psotrain.study.bench import Benchmark, bench
    from psotrain.study.compare import compare
    from psotrain.study.comparison import Comparison
    from psotrain.study.swarm_history import SwarmHistory
    from psotrain.swarm.result import History, Result, Status
else:

    def __getattr__(name: str) -> object:
        if name in _ESTIMATORS and not _find_spec("sklearn"):
            raise ImportError(f"{name} needs scikit-learn: install psotrain's extra `sklearn`")
        if name in _HOMES:
            return getattr(_import_module(f"psotrain.{_HOMES[name]}"), name)
        if name in __all__:
            return _import_module(f"psotrain.{name}")
        raise AttributeError(f"module 'psotrain' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, *_ESTIMATORS * bool(_find_spec("sklearn")), "__version__"]
