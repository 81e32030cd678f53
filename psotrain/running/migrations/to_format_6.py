"""Format 5 was a dump of each function's own objects. Format 6 has one portable part for all.

A swarm alone keeps its particles, and mirrored pairs their moves. The guide's running estimates
are left out: it measures them afresh, from the weights that are worked out here.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from psotrain.support.stored import State

Shapes = Mapping[str, Sequence[int]]
"""Those of a model's trainable parameters, by their names."""

_UNUSED = "subspace layers", "guide layers", "links", "layers", "is random", "dim", "runs"


class OtherModelError(Exception):
    """The stored weights do not fit the model."""


def from_5(content: State, shapes: Shapes) -> State:
    identity, state = content["identity"] | content.get("choices", {}), content["state"]
    limits = content.get("limits", {})
    if identity["function"] == "minimize":
        return {"identity": identity, "limits": limits, "state": state}
    if state["start"].numel() != sum(map(math.prod, shapes.values())):
        raise OtherModelError
    if identity["function"] == "fit":
        state = _of_fit(state, identity, shapes)
        identity = {"bounds": None} | identity | {"ridge": identity.get("ridge") or 0.0}
    else:
        state = _of_evolve(state) if identity["function"] == "evolve" else _of_policy(state, limits)
    if identity.get("links"):  # It used backprop unasked. Now the caller chooses.
        del identity["guide"]
    identity = {key: x for key, x in identity.items() if key not in _UNUSED}
    return {"identity": identity, "limits": limits, "state": state}


def _of_fit(state: State, identity: State, shapes: Shapes) -> State:
    engine, phase, index = state["engine"], state["phase"], state["stage"]
    stage, selection = state["stages"][index], state["selection"]
    handed_over, method = [state["handed over"]] if index else [], None
    if "guide" in phase:
        own_best = [phase["selection"]["weights"]] if phase.get("selection") else []
        present = [
            _guided_weights(phase, engine["swarm"], identity["guide layers"], shapes),
            *own_best,
        ]
    else:
        base, frame = (handed_over or [state["start"]])[0], phase["frame"]
        frame = frame | {"shapes": _frame_shapes(frame, stage, shapes)}
        present = [phase["average"]] if phase["round"] else []
        present.append(_framed_weights(frame, engine["swarm"]["g"][0, 0], base, shapes))
        if not (
            phase["round"] or identity["readout"] or identity["batch size"] or selection["latest"]
        ):
            # The swarm's best loss is then a record, which can show that the model is another.
            selection = selection | {"weights": present[0], "loss": float(engine["swarm"]["gf"])}
    if not state["stages"][0].get("follows") and "guide" not in phase:
        swarm = {"round": phase["round"], "average": phase["average"], "first_step": 0.1}
        plan = {key: state[key] for key in ("stages", "stage", "handed over")}
        plan |= {"changes": (), "has learnt": True, "may fall back": False}
        method = {
            "format": ("stages", 1, "swarm", 1, ()),
            "state": plan | {"method": swarm | {"engine": engine}},
            "task": {"base": base, "preconditioner": frame},
        }
    notes = [note for note in state["changes"] if "It carries on under" not in note]
    return {
        "start": state["start"],
        "buffers": state["buffers"],
        "present": [*present, *handed_over],
        "best": selection | {"reached": math.inf},
        "evals": engine["evals"][0],
        "calls": engine["evals"][0],
        "seconds": engine["seconds"],
        "history": engine["history"],
        "stage": index,
        "notes": tuple(notes),
        "method": method,
    }


def _guided_weights(phase: State, swarm: State, layers: list, shapes: Shapes) -> Tensor:
    """The swarm's best point gave each layer a length for each of two moves."""
    point, weights = swarm["g"][0, 0], _split(phase["origin"].clone(), shapes)
    own, previous = point[1:].chunk(2)
    lengths = torch.stack([1 + point[0] + own / 2, previous / 4], 1)
    if swarm["gf"] <= phase["standing"]:
        moves = [_split(move, shapes) for move in phase["moves"]]
        for names, (first, second) in zip(layers, lengths, strict=True):
            for name in weights.keys() & names:
                weights[name] += first * moves[0][name] + second * moves[1][name]
    return torch.cat([tensor.flatten() for tensor in weights.values()])


def _frame_shapes(frame: State, stage: State, shapes: Shapes) -> dict[str, list[int]]:
    """A frame held the stage's parameters, or else all of them but a solved last layer's."""
    found = {name: list(shapes[name]) for name in stage.get("names") or shapes if name in shapes}
    for layer in frame["layers"]:
        if layer["weight"] not in found or found[layer["weight"]] != list(layer["base"].shape):
            raise OtherModelError
        if layer["basis"] is not None:
            found[layer["weight"]][1] = len(layer["basis"])
    lacking = sum(map(math.prod, found.values())) - len(frame["origin"])
    modules = dict.fromkeys(name.rpartition(".")[0] for name in reversed(found))
    for module in modules if lacking else ():
        own = [name for name in found if name.rpartition(".")[0] == module]
        if sum(math.prod(found[name]) for name in own) == lacking:
            return {name: shape for name, shape in found.items() if name not in own}
    if lacking:
        raise OtherModelError
    return found


def _framed_weights(frame: State, point: Tensor, base: Tensor, shapes: Shapes) -> Tensor:
    moved = frame["origin"] + frame["scale"] * point[: len(frame["origin"])]
    weights = _split(base, shapes) | _split(moved, frame["shapes"])
    for layer in frame["layers"]:
        offsets, basis = weights[layer["weight"]], layer["basis"]
        if layer["bias"] is not None:
            weights[layer["bias"]] = weights[layer["bias"]] - offsets @ layer["mean"]
        weights[layer["weight"]] = layer["base"] + (offsets if basis is None else offsets @ basis)
    return torch.cat([tensor.flatten() for tensor in weights.values()])


def _split(flat: Tensor, shapes: Shapes) -> dict[str, Tensor]:
    parts = flat.split([math.prod(shape) for shape in shapes.values()])
    return {name: part.view(tuple(shapes[name])) for name, part in zip(shapes, parts, strict=True)}


def _of_evolve(state: State) -> State:
    search, has_validation = state["search"], state["validated"] < math.inf
    task = {key: search[key] for key in ("base", "obstacle")}
    task["scaling"] = {name: _with_std(layer) for name, layer in search["scaling"].items()}
    task |= {key: state[key] for key in ("checked_at", "is_tried")} | {"lowest": state["best_loss"]}
    method = _loop_method(search, state["best"], ("mirrored", 1), {"noises": (0.07, 0.3)})
    loss = state["validated"] if has_validation else state["best_loss"]
    return _loop_state(state, state["rollouts"], loss, state["reached"], method | {"task": task})


def _of_policy(state: State, limits: State) -> State:
    history = state["history"] | {"losses": -state["history"]["losses"]}
    state = state | {"start": state["start"][0], "best": state["best"][0], "history": history}
    loss, method = -state["latest" if state["is_reached"] else "best_return"], None
    if (search := state["search"]) is not None:
        own = {"home": search.get("home"), "restart": _with_std(search.get("turn", {}))}
        task = state["coordinates"] | {key: search[key] for key in ("length", "bonus")}
        task |= {key: state[key] for key in ("checked_at", "is_fresh")}
        task |= {"latest": -state["latest"], "lowest": loss, "shorts": search.get("shorts", 0)}
        method = _loop_method(search, state["best"], ("augmented", 1), own) | {"task": task}
    reached = -limits["target"] if state["is_reached"] else math.inf
    return _loop_state(state, state["steps"], loss, reached, method)


def _with_std(state: State) -> State:
    return {("std" if key == "spread" else key): x for key, x in state.items()}


def _loop_method(search: State, best: Tensor, paired: tuple, own: State) -> State:
    if "move" in search:
        moves = {key: search[key] for key in ("origin", "move", "noise", "engine")}
        return {"format": paired, "state": moves | own}
    swarm = {"round": 0, "average": best, "first_step": 0.5, "engine": search["engine"]}
    return {"format": ("swarm", 1), "state": swarm}


def _loop_state(
    state: State, evals: int, loss: float, reached: float, method: State | None
) -> State:
    best = {"weights": state["best"], "loss": loss, "generation": 0, "latest": None}
    return {key: state[key] for key in ("start", "seconds", "history")} | {
        "buffers": {},
        "present": [state["best"]],
        "best": best | {"reached": reached},
        "evals": evals,
        "stage": 0,
        "notes": (),
        "method": method,
    }
