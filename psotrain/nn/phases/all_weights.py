"""The plain phase: a particle holds every weight."""

from psotrain.nn.model import units
from psotrain.nn.model.network import Layout
from psotrain.nn.phases.frame import measure_frame
from psotrain.nn.phases.framed import Framed
from psotrain.swarm.engine import Engine, Objective, answer

_REFRAMING = 250
"""The generations after which a regression's frame is measured again."""


class AllWeights(Framed):
    """From time to time, it centres its frame on the best point and measures it again."""

    def before_generation(self, engine: Engine, objective: Objective) -> None:
        super().before_generation(engine, objective)
        swarm = engine.swarm
        if not self._is_due(swarm, units.REMEASURING):
            return
        best = {name: tensor[0] for name, tensor in self.frame.weights(swarm.g[0]).items()}
        # Units that have come to say nearly the same thing make a narrow valley, in which a swarm
        # with fixed coordinates stalls.
        reframes = self._whitens and self._is_due(swarm, _REFRAMING)
        if not (measured := self._units(best)) and not reframes:
            return
        frame = (
            measure_frame(self.setup.traits, best, True, True)
            if reframes
            else self.frame.moved(swarm.g[0])
        )
        if measured:
            layout = Layout(measured)
            old = layout.join(self.frame.layout.split(self.frame.scale))
            frame = frame.with_scales(layout.split(units.rebalanced(old, layout.join(measured))))
        self._look_through(frame)
        swarm.shift(-swarm.g)
        answer(engine.rescore(swarm.gf), objective)
