"""Pickled results and estimators."""

import torch

from psotrain.support.stored import State


def migrated_result(state: State) -> State:
    """Until 0.4.0, a policy's result lacked the common fields. Its seed was not kept, and nor
    were the calls of a `fit`."""
    if "evaluator" in state:
        return {"calls": None} | state
    if "mean_return" not in state or "stop_reason" in state:
        return state
    history, loss = state["history"], -state["mean_return"]
    weights = [p.detach().flatten() for p in state["_policy"].parameters() if p.requires_grad]
    last_note = state["plan"].notes[-1] if "plan" in state else "unknown"
    return state | {
        "best_x": torch.cat(weights),
        "best_loss": loss,
        "run_losses": torch.tensor([loss], device="cpu"),
        "evals": state["steps"],
        "generations": len(history),
        "seconds": history.seconds[-1],
        "stop_reason": last_note.split()[-1].rstrip("."),
        "seed": None,
        "feasible": True,
        "validation_loss": None,
    }


def migrated_estimator(state: State) -> State:
    return {"guide": "auto", "algorithm": "auto"} | state
