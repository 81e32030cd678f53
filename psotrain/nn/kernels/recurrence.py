"""LSTM, GRU and RNN layers, spelled out as linear layers, which can be batched and probed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

Hidden = Sequence[Tensor]
Cell = Callable[[Tensor, Tensor, Hidden], Hidden]
"""Gives the next state from the two linear layers' outputs and the present state."""


def _lstm(from_input: Tensor, from_hidden: Tensor, state: Hidden) -> Hidden:
    i, f, g, o = (from_hidden + from_input).chunk(4, dim=-1)
    c = f.sigmoid() * state[1] + i.sigmoid() * g.tanh()
    return o.sigmoid() * c.tanh(), c


def _gru(from_input: Tensor, from_hidden: Tensor, state: Hidden) -> Hidden:
    gates = 2 * from_input.shape[-1] // 3
    r, z = (from_hidden[..., :gates] + from_input[..., :gates]).sigmoid().chunk(2, dim=-1)
    n = (r * from_hidden[..., gates:] + from_input[..., gates:]).tanh()
    return (n - z * (n - state[0]),)


CELLS: dict[Any, Cell] = {
    torch.lstm: _lstm,
    torch.gru: _gru,
    torch.rnn_tanh: lambda from_input, from_hidden, _: ((from_hidden + from_input).tanh(),),
    torch.rnn_relu: lambda from_input, from_hidden, _: ((from_hidden + from_input).relu(),),
}


def _single_step(
    cell: Cell, x: Tensor, state: Tensor | Hidden, w_ih: Tensor, w_hh: Tensor,
    b_ih: Tensor | None = None, b_hh: Tensor | None = None,
) -> Tensor | Hidden:  # fmt: skip
    state = [state] if torch.is_tensor(state) else state
    state = cell(functional.linear(x, w_ih, b_ih), functional.linear(state[0], w_hh, b_hh), state)
    return state if len(state) > 1 else state[0]


SINGLE_STEPS = {
    getattr(torch, f"{layer.__name__}_cell"): partial(_single_step, cell)
    for layer, cell in CELLS.items()
}


def can_unroll(function: Any, args: tuple) -> bool:
    """A packed sequence has its sizes where the weights would be."""
    return function in CELLS and len(args) == 9 and isinstance(args[3], bool)


def unrolled(
    function: Any, x: Tensor, first: Tensor | Hidden, weights: Sequence[Tensor], has_biases: bool,
    layers: int, dropout: float, is_training: bool, is_bidirectional: bool, batch_first: bool,
    sweep: Callable | None = None,
) -> tuple[Tensor, ...]:  # fmt: skip
    """Return what torch's `function` does: the outputs, and each part of the last state."""
    x, first = x.transpose(0, 1) if batch_first else x, [first] if torch.is_tensor(first) else first
    ways, lasts = 1 + is_bidirectional, list[Hidden]()
    size, sweep = len(weights) // (layers * ways), sweep or partial(_sweep, CELLS[function])
    for layer in range(layers):
        x, outputs = functional.dropout(x, dropout, is_training) if layer else x, []
        for way in range(ways):
            own = weights[len(lasts) * size :][:size]
            state = [part[len(lasts)] for part in first]
            output, last = sweep(x, state, own, has_biases, bool(way))
            outputs.append(output)
            lasts.append(last)
        x = torch.cat(outputs, dim=-1) if is_bidirectional else outputs[0]
    return x.transpose(0, 1) if batch_first else x, *map(_stacked, zip(*lasts, strict=True))


def _sweep(
    cell: Cell, x: Tensor, state: Hidden, weights: Sequence[Tensor], has_biases: bool, back: bool
) -> tuple[Tensor, Hidden]:
    biases = weights[2:4] if has_biases else (None, None)
    order, outputs = -1 if back else 1, []
    for from_input in functional.linear(x, weights[0], biases[0]).unbind()[::order]:
        state = cell(from_input, functional.linear(state[0], weights[1], biases[1]), state)
        if len(weights) % 2:  # An LSTM with a projection.
            state = functional.linear(state[0], weights[-1]), state[1]
        outputs.append(state[0])
    return _stacked(outputs[::order]), state


def _stacked(steps: Sequence[Tensor]) -> Tensor:
    """Stack them with the rows still running fastest."""
    return torch.stack([step.mT for step in steps]).mT
