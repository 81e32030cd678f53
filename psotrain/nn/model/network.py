"""A model seen as one flat vector of trainable weights."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call

from psotrain.fusing.graph_breaks import refuse
from psotrain.nn.data.form import PLAIN
from psotrain.nn.model.call_count import CallCount
from psotrain.nn.model.memory import Snapshot, overwrite
from psotrain.support.nested import Output, map_tensors
from psotrain.support.seeding import seeded_everywhere

Weights = dict[str, Tensor]
"""Parameters by name, each with a leading axis of particles."""


class Layout:
    """Where each of some named tensors lies in a flat vector."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self.shapes = {name: tensor.shape for name, tensor in tensors.items()}
        self.sizes = [shape.numel() for shape in self.shapes.values()]
        self.dim = sum(self.sizes)

    def split(self, flat: Tensor) -> Weights:
        """Return views of `flat`, `[..., dim]`, in each tensor's shape."""
        pieces = flat.split_with_sizes(self.sizes, dim=-1)
        return {
            name: piece.view((*flat.shape[:-1], *shape))
            for (name, shape), piece in zip(self.shapes.items(), pieces, strict=True)
        }

    def join(self, tensors: Mapping[str, Tensor]) -> Tensor:
        """Return one flat vector, from tensors with no axis of particles."""
        return torch.cat([tensors[name].detach().reshape(-1) for name in self.shapes])

    def join_each(self, weights: Weights) -> Tensor:
        """The reverse of `split`, for `[particles, dim]`."""
        return torch.cat([weights[name].reshape(len(weights[name]), -1) for name in self.shapes], 1)


class Network:
    """The trainable weights of a model. A tied weight counts once, and a frozen one not at all.

    Attributes:
        bounds: What all weights are clipped to as they are loaded, since a device may need that.
        form: How the model takes its inputs.
        uses_autograd: Whether it differentiates its output by its input, as part of its work.
    """

    def __init__(self, model: nn.Module) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
        self.model, self.form, self.uses_autograd = model, PLAIN, False
        self.calls, self.bounds = CallCount(), tuple[float, ...]()
        self.parameters: dict[str, Tensor] = {
            n: p for n, p in model.named_parameters() if p.requires_grad
        }
        self.device, self.dtype = check_trainable(self.parameters)
        self.layout = Layout(self.parameters)
        self._names = {id(parameter): name for name, parameter in self.parameters.items()}

    def run(self, inputs: tuple, tensors: Weights | None = None) -> Output:
        """Return the model's output, with `tensors` in place of its own."""
        self.calls.add(1)
        if self.uses_autograd:
            with torch.enable_grad():
                leaves = tuple(x.detach().requires_grad_(x.is_floating_point()) for x in inputs)
                args, kwargs = self.form.for_model(leaves)
                output = self.model(*args, **kwargs)
            return output if torch.is_grad_enabled() else map_tensors(Tensor.detach, output)
        args, kwargs = self.form.for_model(inputs)
        if tensors is None:
            output = self.model(*args, **kwargs)
            return map_tensors(self._from_array, output, np.ndarray)
        return functional_call(self.model, tensors, args, kwargs)

    def _from_array(self, array: np.ndarray) -> Tensor:
        """A model that leaves torch need not come back to it."""
        dtype = self.dtype if array.dtype.kind == "f" else None
        return torch.tensor(array.copy(), dtype=dtype, device=self.device)

    def name_of(self, parameter: Tensor | None) -> str | None:
        """Return the name of a trainable parameter, and None for any other."""
        return self._names.get(id(parameter))

    def particles(self, parameter: Tensor, weights: Weights) -> Tensor:
        """Return each particle's value of a parameter, or the one value that all share."""
        name = self.name_of(parameter)
        return weights[name] if name in weights else parameter.detach()[None]

    def clipped(self, weights: Tensor) -> Tensor:
        return weights.clamp(*self.bounds) if self.bounds else weights

    def read(self) -> Tensor:
        return self.layout.join(self.parameters)

    def write(self, flat: Tensor) -> None:
        self.load(self.layout.split(flat))

    def load(self, tensors: Mapping[str, Tensor]) -> None:
        with torch.no_grad():
            for name, tensor in tensors.items():
                self.parameters[name].copy_(self.clipped(tensor))
        torch.clear_autocast_cache()  # It would go on serving the weights from before.

    @contextmanager
    def preserved(self, spares_settings: bool = False) -> Iterator[None]:
        """Put the weights and all other tensors back afterwards, whatever happens.

        If a callback runs meanwhile, what it may set can be spared: all that no pass has changed.
        """
        weights, snapshot = self.read(), Snapshot(self.model)
        try:
            yield
        finally:
            self.write(weights)
            snapshot.restore_state() if spares_settings else snapshot.undo_passes()

    def load_buffers(self, buffers: Mapping[str, Tensor]) -> None:
        with torch.no_grad():
            for name, buffer in self.model.named_buffers():
                if name in buffers:
                    overwrite(buffer, buffers[name])

    def seeded(self, seed: int) -> AbstractContextManager[None]:
        refuse("it draws random numbers")
        return seeded_everywhere(self.device, seed)


def check_trainable(parameters: Mapping[str, Tensor]) -> tuple[torch.device, torch.dtype]:
    """Return the one device and dtype of the parameters, or say why they cannot be trained."""
    if any(nn.parameter.is_lazy(parameter) for parameter in parameters.values()):
        raise ValueError("the model has lazy layers: call it once, so that they get their weights")
    if not any(parameter.numel() for parameter in parameters.values()):
        raise ValueError("there are no trainable weights: no parameter has requires_grad=True")
    if name := next((name for name, p in parameters.items() if p.is_complex()), None):
        raise ValueError(
            f"parameter {name} is complex: keep it as torch.view_as_real(w), and use "
            "torch.view_as_complex on it in the forward pass"
        )
    kinds = {(parameter.device, parameter.dtype) for parameter in parameters.values()}
    if len(kinds) > 1:
        found = " and ".join(sorted(f"{dtype} on {device}" for device, dtype in kinds))
        raise ValueError(f"the trainable weights must share one dtype and device, not {found}")
    device, dtype = kinds.pop()
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"the weights must be float32 or float64, not {dtype}: call .float()")
    for name, parameter in parameters.items():
        if device.type != "meta" and not parameter.detach().isfinite().all():
            raise ValueError(f"parameter {name} holds NaN or infinity")
    return device, dtype
