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
from psotrain.nn.guide.credit.relay import failures_as_worst
from psotrain.nn.guide.guide import Guide
from psotrain.nn.guide.layers import Outputs
from psotrain.nn.phases.selection import Selection
from psotrain.nn.planning import guide_rules, sizes
from psotrain.nn.planning.options import Options
from psotrain.nn.tracing.facts import Facts
from psotrain.nn.tracing.relays import with_relays
from psotrain.nn.tracing.trace import trace
from psotrain.nn.tracing.watch import Watch
from psotrain.nn.training_setup import TrainingSetup
from psotrain.running.team import Team
from psotrain.support.nested import map_tensors
from psotrain.swarm.budget import Budget


def perturbed_facts(setup: TrainingSetup) -> Facts:
    with torch.no_grad():
        facts = trace(setup.traits, setup.source, setup.path)
        found = () if facts.obstacle else with_relays(setup.traits, facts.sites)
    if not (facts.loss and any(site.role == "head" for site in found)):
        why = facts.obstacle or "it needs a last linear layer, and a loss that takes small batches"
        raise ValueError(f"the method 'perturbed' cannot train this model: {why}")
    return replace(facts, sites=tuple(site for site in found if site.role == "head"))


class Perturbed(Descent):
    """Each step takes a fresh batch. `rule.noise` is relative to the spread of the outputs."""

    def __init__(
        self, facts: Facts, setup: TrainingSetup, rule: Rule, budget: Budget, selection: Selection
    ) -> None:
        super().__init__(setup, rule, budget, selection)
        options = Options(batch_size=setup.source.batch_size, earlier={"batch size": None})
        stage = sizes.sized(
            facts, options, replace(guide_rules.own_loss(facts, ""), follows="outputs")
        )
        self.guide = guide = Guide(setup, facts, stage, options.settings, budget, Team())
        self.head, self.name, self.is_steady = cast(Outputs, guide.head), "perturbed", False
        watch = guide.prober.watch(guide.draw(guide.source), 0)
        self.head.measure([watch], 1.0, guide.random)
        self.head.noise = cast(float, rule.noise)
        guide.prober.try_batching(self.head, watch, self.head.draw(watch, guide.random))

    def _differentiate(self) -> tuple[float, tuple[Tensor | None, ...]]:
        guide, setup, batch = self.guide, self.setup, self.guide.draw(self.guide.source)
        with torch.enable_grad():
            watch = Watch(setup.network, batch, is_exact=True)
        seen = guide.prober.watch(batch, self.steps)
        probes, (call,) = self.head.draw(seen, guide.random), self.head.calls(watch).values()
        losses = guide.prober.losses(self.head, seen, probes, range(self.head.probes))
        credit = probes.credit(losses := failures_as_worst(losses)) / (probes.scale * len(batch))
        with torch.enable_grad():
            objective = (call.result * credit.reshape(call.z.shape)).sum()
            if guide.facts.has_penalty:  # With the outputs held, only that has a gradient.
                held = map_tensors(Tensor.detach, watch.output)
                objective = objective + setup.traits.loss.plain(held, batch.targets, setup.start)
            gradients = torch.autograd.grad(objective, self.parameters, allow_unused=True)
        guide.charge((2 + self.head.probes * guide.stage.price) * len(batch))
        mean = float(losses.nanmean()) / (len(batch) if guide.facts.loss == "tied" else 1)
        return mean, gradients

    @property
    def step_cost(self) -> float:
        return self.guide.update_cost * (1 + 1 / (1 + self.head.probes * self.guide.stage.price))
