"""Finds the last layer, and the sites that reach the output through it alone."""

from dataclasses import replace

from psotrain.nn.tracing.facts import SiteFacts
from psotrain.nn.tracing.replay import Replay
from psotrain.nn.tracing.traits import ModelTraits
from psotrain.nn.tracing.watch import Watch
from psotrain.support.nested import tensors_in
from psotrain.support.precision import nearly_equal


def with_relays(traits: ModelTraits, sites: tuple[SiteFacts, ...]) -> tuple[SiteFacts, ...]:
    network, far = traits.network, {name: 3 * w[0] for name, w in traits.trial_weights().items()}
    with network.preserved(), network.seeded(0):
        watch = Watch(network, traits.of_loss.few)
    keys, layers = [call.key for call in watch.calls], [s for s in sites if s.kind != "weights"]
    if not layers or (head := layers[-1]).kind in ("kernel", "table") or keys.count(head.key) != 1:
        return sites
    index = keys.index(head.key)

    def role(site: SiteFacts) -> str:
        with network.preserved(), network.seeded(0):
            network.load({name: far[name] for name in site.names})
            with Replay(watch, {index: watch.calls[index].z}, {}):
                held = network.run(watch.batch.inputs)
        pairs = zip(tensors_in(held), tensors_in(watch.output), strict=True)
        return "relayed" * all(nearly_equal(a * 1.0, b * 1.0) for a, b in pairs)

    return tuple(replace(site, role="head" if site is head else role(site)) for site in sites)
