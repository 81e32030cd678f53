"""The places where the guide adds noise, and how the gradient found there moves their weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from psotrain.nn.guide.noise import Noise
from psotrain.nn.model.layers import padding_rows
from psotrain.nn.model.network import Layout
from psotrain.nn.scaling.statistics import default_scale
from psotrain.nn.tracing.facts import LayerFacts
from psotrain.nn.tracing.model.traits import ModelTraits
from psotrain.nn.tracing.passes.watch import Watch
from psotrain.support.stored import State
from psotrain.swarm.random import Random

NOISES = 0.02, 0.3
"""The least and the most, relative to the standard deviation of what they are added to."""
_MOMENTUM = 0.9

Changes = dict[int | str, Tensor]
"""For each probe: results by the index of their call, or weights by their name."""
Gradient = dict[int | str, Tensor]
"""By the same keys, an estimate of the gradient of the sum of the rows' losses."""


@dataclass(frozen=True)
class Probes:
    changes: Callable[[slice], Changes]
    gradient: Callable[[Tensor], Gradient]
    """Takes the rows' losses, `[probes, rows]`."""


class ProbedLayer(ABC):
    """Some weights that are probed together, and share a rate.

    Attributes:
        noise: Its scale, relative to the spread of what it is added to.
        fade: What that is multiplied by at this point of the run.
        may_widen: Whether some rows may get wider noise. It would blur a regression's fine values.
        centres: Whether a layer's bias makes up for the mean of its inputs. It can do so only if
            the layer uses its weights as they are.
        is_chained: Whether the plan gives it the chain rule, and `refusal` why it has lost that.
        design: The kind of noise that its probes have.
        is_batched: Whether vmap can run its probes.
        is_non_smooth: Whether steps, such as a sign or a rounding, lie between it and the loss.
    """

    stored: tuple[str, ...] = (
        "noise", "is_non_smooth", "is_batched", "refusal", "probes", "first_moments",
        "second_moments",
    )  # fmt: skip
    design = Noise

    def __init__(self, facts: LayerFacts, traits: ModelTraits, last: nn.Linear | None) -> None:
        self.facts = facts
        self.parameters = {name: traits.network.parameters[name] for name in facts.names}
        self.noise, self.is_non_smooth, self.probes = NOISES[0], False, 0
        self.centres, self.may_widen = facts.is_direct, last is None and facts.role != "head"
        self.fade, self.decay, self.is_batched = 1.0, 0.0, False
        self.is_chained, self.refusal = False, ""
        self.first_moments, self.second_moments = list[Tensor](), list[Tensor]()

    @property
    def by_backprop(self) -> bool:
        return self.is_chained and not self.refusal

    def is_called(self, watch: Watch) -> bool:
        return True

    @abstractmethod
    def draw(self, watch: Watch, random: Random) -> Probes: ...

    @abstractmethod
    def slots(self, watch: Watch) -> dict[int | str, int]:
        """Return where on the tape each part of its gradient belongs."""

    @abstractmethod
    def directions(self, watch: Watch, gradient: Gradient) -> list[Tensor]:
        """Return what `smoothed` takes."""

    @abstractmethod
    def move(self, updates: list[Tensor], rate: float) -> None:
        """Move the weights against updates of about unit size."""

    def row_factors(self, watch: Watch, gradient: Gradient | None) -> tuple[Tensor, Tensor]:
        """Return two matrices. A row's gradient is the outer product of its rows in them."""
        raise NotImplementedError

    def step(self, step: Tensor, rate: float) -> None:
        """Move the weights against a sum of such products."""
        raise NotImplementedError

    def linear_losses(self, watch: Watch, gradient: Gradient, changes: Changes) -> Tensor:
        """Return the losses that a gradient foretells but for a constant, `[probes, rows or 1]`."""
        terms = [(x * gradient[key]).reshape(len(x), -1) for key, x in changes.items()]
        return torch.cat(terms, dim=1).sum(dim=1, keepdim=True)

    def as_directions(self, gradients: dict[str, Tensor]) -> list[Tensor]:
        """Return slopes in the parameters, laid out as the directions are. Some may be missing."""
        return [
            gradients.get(name, p.new_zeros(()).expand_as(p)) for name, p in self.parameters.items()
        ]

    def measure(self, watches: list[Watch], damping: float, random: Random) -> None:  # noqa: B027
        """Take note of the inputs as they now are."""

    def smoothed(self, directions: list[Tensor], count: int, memory: float) -> list[Tensor]:
        """Return the directions' running means over their running sizes, as Adam would."""
        second_moments = [
            torch.linalg.vector_norm(d).square() / max(d.numel(), 1) for d in directions
        ]
        if not self.first_moments:
            self.first_moments = [torch.zeros_like(d) for d in directions]
            self.second_moments = second_moments
        share = max(1 - memory, 1 / count)
        self.second_moments = [
            e.lerp(new, share) for e, new in zip(self.second_moments, second_moments, strict=True)
        ]
        pairs = zip(directions, self.first_moments, strict=True)
        self.first_moments = [new.lerp_(old, _MOMENTUM) for new, old in pairs]
        tiny = torch.finfo(second_moments[0].dtype).tiny
        return [
            m * (e + tiny).rsqrt()
            for m, e in zip(self.first_moments, self.second_moments, strict=True)
        ]

    def state(self) -> State:
        return {key: getattr(self, key) for key in self.stored}

    def restore(self, state: State) -> None:
        vars(self).update({key: state[key] for key in self.stored})


class LooseWeights(ProbedLayer):
    """Any parameters at all. Their own probes tell little, since all rows share the noise."""

    stored = (*ProbedLayer.stored, "scale")

    def __init__(self, facts: LayerFacts, traits: ModelTraits, last: nn.Linear | None) -> None:
        super().__init__(facts, traits, last)
        self.layout, self.padding = Layout(self.parameters), padding_rows(traits.network.model)
        self.scale = self.layout.join(
            {name: torch.full_like(p, default_scale(p)) for name, p in self.parameters.items()}
        )

    def draw(self, watch: Watch, random: Random) -> Probes:
        noise = self.design(torch.Size([1, 1, self.layout.dim]), self.probes, random)
        centre, size = self.layout.join(self.parameters), self.noise * self.scale

        def changes(probes: slice) -> Changes:
            return {**self.layout.split(noise.around(centre, size, probes).flatten(1))}  # type: ignore[dict-item]

        def gradient(losses: Tensor) -> Gradient:
            if self.design is not Noise:
                return {"": noise.gradient(losses)[0] / self.noise}
            centred = (losses - losses.mean(dim=0)).nan_to_num_(0, 0, 0)
            effects = noise.gradient(centred.sum(dim=1, keepdim=True)).flatten()
            return {**self.layout.split(effects / size)}  # type: ignore[dict-item]

        return Probes(changes, gradient)

    def slots(self, watch: Watch) -> dict[int | str, int]:
        return {name: watch.slot_of[name] for name in self.parameters}

    def directions(self, watch: Watch, gradient: Gradient) -> list[Tensor]:
        return [gradient[name].clone() for name in self.parameters]

    def row_factors(self, watch: Watch, gradient: Gradient | None) -> tuple[Tensor, Tensor]:
        assert gradient is not None
        return gradient[""], torch.ones_like(gradient[""][:, :1])

    def step(self, step: Tensor, rate: float) -> None:
        self.move(list(self.layout.split(step[:, 0].clone()).values()), rate)

    def move(self, updates: list[Tensor], rate: float) -> None:
        scales = self.layout.split(self.scale).values()
        for p, update, scale in zip(self.parameters.values(), updates, scales, strict=True):
            if p in self.padding:
                update[self.padding[p]] = 0
            p.addcmul_(update, scale, value=-rate)
