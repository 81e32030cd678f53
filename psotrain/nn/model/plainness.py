"""Sets aside, for a training, what torch has wrapped around a model for backprop's sake."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import nn

from psotrain.nn.model.network import Network
from psotrain.support import checks
from psotrain.support.internals import Operator
from psotrain.support.precision import without_autocast

_POWER_ITERATIONS, _HALVES = 30, (torch.bfloat16, torch.float16)
EXPORTED = "the model comes from torch.export: pass the module as it was before the export"


@contextmanager
def visiting(model: nn.Module, device: str | torch.device | None) -> Iterator[Network]:
    """Yield the model's network, moved to `device` for the while."""
    network = Network(model)
    device = network.device if device is None else checks.device(device)
    with without_autocast(device), made_plain(model):
        if device == network.device:
            yield network
            return
        try:
            yield Network(model.to(device))
        finally:
            model.to(network.device)


@contextmanager
def made_plain(model: nn.Module) -> Iterator[None]:
    with ExitStack() as undo:
        if "torch._dynamo" in sys.modules:  # Each trial would have it compile again.
            undo.enter_context(torch.compiler.set_stance("force_eager"))
        # One iteration a pass keeps up with backprop's small steps, and not with a swarm's.
        hooks = [hook for module in model.modules() for hook in module._forward_pre_hooks.values()]
        for norm in (*model.modules(), *hooks):
            if isinstance(count := getattr(norm, "n_power_iterations", None), int):
                undo.callback(setattr, norm, "n_power_iterations", count)
                setattr(norm, "n_power_iterations", max(count, _POWER_ITERATIONS))  # noqa: B010
        yield


@contextmanager
def widened(model: nn.Module) -> Iterator[torch.dtype | None]:
    """Hold a model of half precision in float32, since a step is finer than its last digit.

    Yield the dtype that its trainable weights go back to, if it is such a model.
    """
    halves = {name: x for name, x in _tensors(model).items() if x.dtype in _HALVES}
    narrow = next((x.dtype for x in halves.values() if x.requires_grad), None)
    before = {name: x.dtype for name, x in halves.items()}

    def cast(dtypes: dict[str, torch.dtype]) -> None:
        for name, x in _tensors(model).items():  # A move to another device replaces the buffers.
            x.data = x.data.to(dtypes.get(name, x.dtype))

    if narrow is None:
        yield None
        return
    try:
        cast(dict.fromkeys(halves, torch.float32))
        yield narrow
    finally:
        cast(before)


def _tensors(model: nn.Module) -> dict[str, torch.Tensor]:
    if not isinstance(model, nn.Module):  # The next step says so.
        return {}
    return dict(model.named_parameters()) | dict(model.named_buffers())


def is_exported(model: nn.Module) -> bool:
    """Whether trainable weights lie in a graph of torch's lowest operators, which hides layers."""
    return any(
        isinstance(graph := getattr(module, "graph", None), torch.fx.Graph)
        and any(isinstance(node.target, Operator) for node in graph.nodes)
        and any(parameter.requires_grad for parameter in module.parameters())
        for module in model.modules()
        if not isinstance(module, torch.jit.ScriptModule)
    )
