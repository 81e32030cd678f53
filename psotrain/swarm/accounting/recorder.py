"""Keeps a run's history, and makes its status and result from it."""

import numpy as np
import torch
from torch import Tensor

from psotrain.support.stored import State
from psotrain.swarm.accounting.budget import Budget
from psotrain.swarm.result import History, Result, Status
from psotrain.swarm.view import SwarmView


class Recorder:
    """One row per generation, in buffers that double in size. It never waits for the device."""

    def __init__(self) -> None:
        self.length = 0
        self.losses = torch.empty(0, device="cpu")
        self.evals = np.empty(0, dtype=np.int64)
        self.seconds = np.empty(0)

    def add(self, losses: Tensor, budget: Budget) -> None:
        """Record each run's best loss, `[runs]`."""
        if self.length == len(self.losses):
            shape = 2 * self.length + 64, len(losses)
            with torch.inference_mode(False):  # A later generation may run outside of it.
                grown = losses.new_empty(shape)
            if self.length:
                grown[: self.length] = self.losses
            self.losses, self.evals = grown, np.resize(self.evals, shape)
            self.seconds = np.resize(self.seconds, shape[0])
        self.losses[self.length] = losses
        self.evals[self.length], self.seconds[self.length] = budget.evals, budget.seconds
        self.length += 1

    def state(self) -> State:
        rows = slice(self.length)
        on_host = {"evals": self.evals[rows], "seconds": self.seconds[rows]}
        return {"losses": self.losses[rows]} | {k: torch.from_numpy(v) for k, v in on_host.items()}

    def restore(self, state: State, device: torch.device) -> None:
        """The buffers are left full, so the next row goes into a copy."""
        self.losses, self.length = state["losses"].to(device), len(state["losses"])
        self.evals, self.seconds = state["evals"].cpu().numpy(), state["seconds"].cpu().numpy()

    def status(self, losses: Tensor, budget: Budget, swarm: SwarmView | None = None) -> Status:
        evals, progress = int(budget.evals.max()), float(budget.spent.min())
        return Status(self.length, evals, budget.seconds, progress, losses, swarm=swarm)

    def history(self) -> History:
        rows = slice(self.length)
        evals = torch.tensor(self.evals[rows], device="cpu")
        return History(self.losses[rows].to("cpu", copy=True), evals, self.seconds[rows].tolist())

    def result(
        self, points: Tensor, budget: Budget, stop_reason: str, seed: int, method: str
    ) -> Result:
        """Return the result, given each run's best point, `[runs, dim]`."""
        history, evals = self.history(), int(budget.evals.max())
        run_losses = history.run_losses[-1].clone()
        best = int(run_losses.argmin())
        if history.run_losses.isinf().all():
            raise ValueError(f"the loss was never finite: NaN or inf in all {evals} evaluations")
        return Result(
            best_x=points[best].clone(),
            best_loss=float(run_losses[best]),
            run_losses=run_losses,
            evals=evals,
            generations=self.length,
            seconds=budget.seconds,
            history=history,
            stop_reason=stop_reason,
            seed=seed,
            method=method,
            feasible=True,
        )
