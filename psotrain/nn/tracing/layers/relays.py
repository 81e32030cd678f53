"""Finds the last layer, and the layers that reach the output through it alone."""

from dataclasses import replace

from psotrain.nn.tracing.facts import LayerFacts
from psotrain.nn.tracing.model.traits import ModelTraits
from psotrain.nn.tracing.passes.replay import Replay
from psotrain.nn.tracing.passes.watch import Watch
from psotrain.support.nested import tensors_in
from psotrain.support.precision import nearly_equal


def with_relays(traits: ModelTraits, layers: tuple[LayerFacts, ...]) -> tuple[LayerFacts, ...]:
    network, far = traits.network, {name: 3 * w[0] for name, w in traits.trial_weights().items()}
    with network.preserved(), network.seeded(0):
        watch = Watch(network, traits.of_loss.few)
    keys, probed = [call.key for call in watch.calls], [s for s in layers if s.kind != "weights"]
    if not probed or (head := probed[-1]).kind == "table" or keys.count(head.key) != 1:
        return layers
    index = keys.index(head.key)

    def role(layer: LayerFacts) -> str:
        with network.preserved(), network.seeded(0):
            network.load({name: far[name] for name in layer.names})
            with Replay(watch, {index: watch.calls[index].z}, {}):
                held = network.run(watch.batch.inputs)
        pairs = zip(tensors_in(held), tensors_in(watch.output), strict=True)
        return "relayed" if all(nearly_equal(a * 1.0, b * 1.0) for a, b in pairs) else ""

    return tuple(replace(layer, role="head" if layer is head else role(layer)) for layer in layers)
