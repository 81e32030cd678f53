"""Backprop through the network, with the loss's gradient from noise at its outputs.

See Berthet et al. (2020). It gets the guide's own way to call the loss, with as many rows and
probes, and its noise also goes on before any softmax. So it differs from the guide only in taking
the exact gradient through the layers, in Adam, and in its tuned rate and noise.
"""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from psotrain.nn.baselines.backprop import Descent, Rule
from psotrain.nn.guide.guide import Guide
from psotrain.nn.guide.layers import Outputs
from psotrain.nn.model.failures import failures_as_worst
from psotrain.nn.planning.options import Options
from psotrain.nn.planning.plan import Stage
from psotrain.nn.planning.sizes import Sizes
from psotrain.nn.supervised.setup import TrainingSetup
from psotrain.nn.supervised.validation import Validation
from psotrain.nn.tracing.facts import Facts
from psotrain.nn.tracing.layers.relays import with_relays
from psotrain.nn.tracing.passes.watch import Watch
from psotrain.nn.tracing.trace import trace
from psotrain.running.team import Team
from psotrain.support.nested import map_tensors
from psotrain.swarm.accounting.budget import Budget


def perturbed_facts(setup: TrainingSetup) -> Facts:
    with torch.no_grad():
        facts = trace(setup.traits, setup.source, setup.path)
        found = () if facts.obstacle else with_relays(setup.traits, facts.layers)
    if not (facts.loss and any(layer.role == "head" for layer in found)):
        why = facts.obstacle or "it needs a last linear layer, and a loss that takes small batches"
        raise ValueError(f"the method 'perturbed' cannot train this model: {why}")
    return replace(facts, layers=tuple(layer for layer in found if layer.role == "head"))


class Perturbed(Descent):
    """Each step takes a fresh batch. `rule.noise` is relative to the spread of the outputs."""

    def __init__(
        self, facts: Facts, setup: TrainingSetup, rule: Rule, budget: Budget, validation: Validation
    ) -> None:
        super().__init__(setup, rule, budget, validation)
        options = Options(batch_size=setup.source.batch_size, keeps_batches=True)
        stage = Sizes(facts, options).sized(Stage(follows="outputs"))
        self.guide = guide = Guide(setup, facts, stage, options.settings, budget, Team())
        self.head, self.prober = cast(Outputs, guide.estimator.head), guide.estimator.prober
        self.facts, self.name, self.is_steady = facts, "perturbed", False
        watch = self.prober.watch(guide.draw(guide.source), 0)
        self.head.measure([watch], 1.0, guide.random)
        self.head.noise = cast(float, rule.noise)
        self.prober.try_batching(self.head, watch, self.head.draw(watch, guide.random))

    @property
    def step_cost(self) -> float:
        """An update of the guide's on the last layer, and a backward pass."""
        return self.guide.update_cost * (1 + 1 / self.guide.estimator.passes)

    def _differentiate(self) -> tuple[float, tuple[Tensor | None, ...]]:
        guide, setup, batch = self.guide, self.setup, self.guide.draw(self.guide.source)
        seen = self.prober.watch(batch, self.steps)
        probes = self.head.draw(seen, guide.random)
        losses = failures_as_worst(
            self.prober.losses(self.head, seen, probes, range(self.head.probes))
        )
        (gradient,) = probes.gradient(losses).values()
        with torch.enable_grad(), setup.network.seeded(self.steps):  # As the probes were.
            watch = Watch(setup.network, batch, is_exact=True)
            (call,) = self.head.calls(watch).values()
            objective = (call.z * gradient).sum() / len(batch)
            if self.facts.has_penalty:  # With the outputs held, only that has a gradient.
                held = map_tensors(Tensor.detach, watch.output)
                objective = objective + setup.traits.loss.plain(held, batch.targets, setup.start)
            gradients = torch.autograd.grad(
                objective, [*setup.searched.values()], allow_unused=True
            )
        guide.meter.charge((guide.estimator.passes + 1) * len(batch))
        mean = float(losses[losses.isfinite()].mean())
        return mean / (len(batch) if self.facts.loss == "tied" else 1), gradients
