"""Weights that start at zero or with equal rows.

Equal units get equal credit, and so stay equal. A layer behind zeros gets none at all.
"""

import torch
from torch import Tensor

from psotrain.nn.tracing.traits import ModelTraits
from psotrain.support.nested import tensors_in

_FAINT = 0.05


def untied(traits: ModelTraits, seed: int) -> dict[str, Tensor]:
    """Return values drawn afresh for the parameters that need it.

    Zeros that alone hold back a part of the model, as in an adapter or a last layer, are there by
    design. They are drawn faintly: just enough to let credit through.
    """
    layers = {traits.network.name_of(layer.weight) for layer, _ in traits.linear_calls}
    drawn, zeros = dict[str, Tensor](), dict[str, Tensor]()
    with traits.network.seeded(seed):
        for name, p in traits.network.parameters.items():
            if p.ndim == 0 or not p.numel() or not p.eq(p[0]).all():
                continue
            fresh = torch.randn_like(p) / p[0].numel() ** 0.5 if p.ndim > 1 else torch.ones_like(p)
            is_gain = p.ndim == 1 or (name not in layers and p.eq(1).all())
            if not p.any() and (p.ndim > 1 or name.endswith("weight")):  # A matrix, or a gain.
                zeros[name] = fresh
            elif name.removesuffix("bias") + "weight" in drawn:
                drawn[name] = torch.zeros_like(p)
            elif not is_gain and (len(p) > 1 or (drawn and p.eq(p.flatten()[0]).all())):
                drawn[name] = fresh
    for name, fresh in zeros.items():
        before, after = (tensors_in(traits.plain_output(drawn | x)) for x in ({}, {name: fresh}))
        drawn[name] = fresh if all(map(torch.equal, before, after)) else _FAINT * fresh
    return drawn
