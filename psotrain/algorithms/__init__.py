"""The algorithms. Pass one by name, or as an object with settings of your own.

Besides its own settings, each takes `boundary`, `max_speed` and `initialiser`. Those settings and
`name`, `citation` and `grade` are public. `Algorithm` and `Swarm` are for writing your own.

Examples:
    >>> from psotrain import minimize
    >>> rule = PSORank(alpha=0.5, boundary="clamp")
    >>> minimize(lambda x: x.sum(dim=1), (1, 2), dim=3, algorithm=rule, seed=0).best_loss
    3.0
"""

from psotrain.algorithms.apso import APSO
from psotrain.algorithms.ccpso2 import CCPSO2
from psotrain.algorithms.center_pso import CenterPSO
from psotrain.algorithms.clpso import CLPSO
from psotrain.algorithms.cma_es import CMAES
from psotrain.algorithms.constriction import Constriction
from psotrain.algorithms.cpso_sk import CPSOSK
from psotrain.algorithms.cso import CSO
from psotrain.algorithms.es import ES
from psotrain.algorithms.fips import FIPS
from psotrain.algorithms.flexi_pso import FlexiPSO
from psotrain.algorithms.flpso_qiw import FLPSOQIW
from psotrain.algorithms.fpso import FPSO
from psotrain.algorithms.ipso import IPSO
from psotrain.algorithms.mpso_cis import MPSOCIS
from psotrain.algorithms.mslpso import MSLPSO
from psotrain.algorithms.olpso import OLPSO
from psotrain.algorithms.pso import PSO
from psotrain.algorithms.pso_ils import PSOILS
from psotrain.algorithms.pso_ntve import PSONTVE
from psotrain.algorithms.pso_rank import PSORank, PSORankPrinted
from psotrain.algorithms.pso_rank_cma import PSORankCMA
from psotrain.algorithms.pso_ws import PSOWS
from psotrain.algorithms.scatter_pso import ScatterPSO
from psotrain.algorithms.sl_pso import SLPSO
from psotrain.algorithms.tpso import TPSO
from psotrain.swarm.rules.algorithm import Algorithm
from psotrain.swarm.state import Swarm

__all__ = [
    "APSO",
    "CCPSO2",
    "CLPSO",
    "CMAES",
    "CPSOSK",
    "CSO",
    "ES",
    "FIPS",
    "FLPSOQIW",
    "FPSO",
    "IPSO",
    "MPSOCIS",
    "MSLPSO",
    "OLPSO",
    "PSO",
    "PSOILS",
    "PSONTVE",
    "PSOWS",
    "SLPSO",
    "TPSO",
    "Algorithm",
    "CenterPSO",
    "Constriction",
    "FlexiPSO",
    "PSORank",
    "PSORankCMA",
    "PSORankPrinted",
    "ScatterPSO",
    "Swarm",
]

_OFFERED = {
    "Algorithm": ["name", "step"],
    "Swarm": [
        *("x", "v", "f", "p", "pf", "g", "gf", "width", "progress", "random", "memory"),
        *("accelerate", "fly", "probe"),
    ],
}
"""The public members of those two. The others are for the engine."""
