"""Lets a callback see the best weights so far, at no cost to one that does not look."""

from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from psotrain.nn.model.modes import flagged, modes_kept, modes_of
from psotrain.nn.run.trainer import Trainer
from psotrain.running.loop import Callback
from psotrain.support.nested import tensors_in
from psotrain.swarm.result import Status


class Showing(TorchFunctionMode):
    """Wraps a callback. The weights go into the model when torch first touches one of its tensors.

    Afterwards the weights and statistics are put back, so that looking does not change the run.
    """

    def __init__(self, callback: Callback, trainer: Trainer) -> None:
        super().__init__()
        self.callback, self.trainer, model = callback, trainer, trainer.task.network.model
        self.model, self.modules = model, list(model.modules())
        self.storages = {x.untyped_storage().data_ptr() for x in model.parameters()}
        self.is_opaque = any(isinstance(m, torch.jit.ScriptModule) for m in self.modules)

    def __call__(self, status: Status) -> object:
        self.modes, self.is_shown = modes_of(self.model), False
        with ExitStack() as self.undo:
            self.undo.enter_context(modes_kept(self.model))
            if self.is_opaque:  # What TorchScript runs is hidden from a mode.
                self._show()
            with self:
                return self.callback(status)

    def __torch_function__(
        self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        if not self.is_shown and any(map(self._is_models, tensors_in([args, kwargs]))):
            self._show()
        return function(*args, **(kwargs or {}))

    def _is_models(self, x: torch.Tensor) -> bool:
        with suppress(NotImplementedError, RuntimeError):  # A sparse or a batched one has none.
            if x.untyped_storage().data_ptr() in self.storages:
                return True
        return any(x is buffer for module in self.modules for buffer in module._buffers.values())

    def _show(self) -> None:
        self.is_shown, task = True, self.trainer.task
        with flagged(self.model, self.modes), torch.inference_mode(False), torch.no_grad():
            weights = self.trainer.best_so_far()
            self.undo.enter_context(task.network.preserved(spares_settings=True))
            task.install(weights)
