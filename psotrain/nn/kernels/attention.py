"""Attention, spelled out as products and a softmax, which can be batched and probed."""

import math
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional


def dot_product_attention(
    query: Tensor, key: Tensor, value: Tensor, attn_mask: Tensor | None = None,
    dropout_p: float = 0.0, is_causal: bool = False, scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:  # fmt: skip
    if enable_gqa:
        key, value = (x.repeat_interleave(query.shape[-3] // x.shape[-3], -3) for x in (key, value))
    scores = (query * (query.shape[-1] ** -0.5 if scale is None else scale)) @ key.mT
    if is_causal:
        attn_mask = torch.ones(scores.shape[-2:], dtype=torch.bool, device=scores.device).tril()
    if attn_mask is None:
        return functional.dropout(scores.softmax(-1), dropout_p) @ value
    if attn_mask.dtype == torch.bool:
        attn_mask = torch.where(attn_mask, 0, -math.inf).to(scores.dtype)
    sees_any = (attn_mask > -math.inf).any(dim=-1, keepdim=True)  # Torch gives the others zeros.
    shares = (scores + attn_mask.where(sees_any, 0)).softmax(-1) * sees_any
    return functional.dropout(shares, dropout_p) @ value


def _opened(function: Any) -> FunctionType:
    """Return a copy that does not hand itself over to a mode, which so meets the calls within."""
    names = function.__globals__ | {"has_torch_function": lambda _: False}
    return FunctionType(function.__code__, names, function.__name__, function.__defaults__)


multi_head_attention = _opened(functional.multi_head_attention_forward)
