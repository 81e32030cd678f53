"""Weights that start at zero or with equal rows.

Equal units get equal credit, and so stay equal. A layer behind zeros gets none at all.
"""

import re

import torch
from torch import Tensor

from psotrain.nn.tracing.model.traits import ModelTraits
from psotrain.support.nested import tensors_in

_FAINT = 0.05
_RECURRENT_OR_ATTENTION = re.compile(r"weight_[ih][hr]|proj[._]weight")


def untied(traits: ModelTraits, seed: int) -> dict[str, Tensor]:
    """Return values drawn afresh for the parameters that need it.

    Zeros that alone hold back a part of the model, as in an adapter or a last layer, are there by
    design. They are drawn faintly: just enough to let credit through.
    """
    drawn, zeros, parameters = dict[str, Tensor](), dict[str, Tensor](), traits.network.parameters
    # Any other constant, such as a gain or a physical quantity, is the user's own start.
    layers = {
        n for n in parameters if n in traits.layer_weights or _RECURRENT_OR_ATTENTION.search(n)
    }
    with traits.network.seeded(seed):
        for name, p in parameters.items():
            if p.ndim == 0 or not p.numel() or not p.eq(p[0]).all():
                continue
            fresh = torch.randn_like(p) / p[0].numel() ** 0.5 if p.ndim > 1 else torch.ones_like(p)
            is_flat = bool(drawn) and p.eq(p.flatten()[0]).all()
            if not p.any() and (p.ndim > 1 or name.endswith("weight")):  # A matrix, or a gain.
                zeros[name] = fresh
            elif name.removesuffix("bias") + "weight" in drawn:
                drawn[name] = torch.zeros_like(p)
            elif name in layers and p.ndim > 1 and (len(p) > 1 or is_flat):
                drawn[name] = fresh
    for name, fresh in zeros.items():
        before, after = (tensors_in(traits.plain_output(drawn | x)) for x in ({}, {name: fresh}))
        if all(map(torch.equal, before, after)):
            drawn[name] = fresh
        elif name in layers or name.endswith("weight"):
            drawn[name] = _FAINT * fresh
    return drawn
