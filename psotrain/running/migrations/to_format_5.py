"""Checkpoints of formats 1 to 4, one format at a time."""

from psotrain.support.stored import State


def _from_1(content: State) -> State:
    """Format 1 did not record its limits or its subspace's layers, nor describe its model."""
    identity, state = dict(content["identity"]), content["state"]
    if identity["function"] == "minimize":
        dim = identity["dim"]
        limits = {"max_evals": min(10_000 * dim, 300_000, max(10**9 // dim, 3000))}
        return {"identity": identity, "limits": limits, "state": state}
    identity["subspace layers"] = _narrowed(state["frame"])
    checksums = {key: identity.pop(key) for key in ("model", "validation")}
    strategy = {key: state[key] for key in ("round", "average", "frame")}
    kept = {key: state[key] for key in ("start", "buffers", "engine", "selection")}
    return {
        "identity": identity,
        "limits": {"max_evals": 24_000 if identity["readout"] else 60_000},
        "state": kept | {"strategy": strategy},
        "old checksums": checksums,
    }


def _from_2(content: State) -> State:
    """Format 2 did not record its plan, and kept a last search within the guide's own state."""
    identity, state = content["identity"], dict(content["state"])
    if identity["function"] == "minimize":
        return content
    phase = dict(state.pop("strategy"))
    polished, finisher = phase.pop("polished", None), phase.pop("finisher", None)
    stages = [_swarm_stage(identity["subspace layers"], identity["subspace"])]
    state |= {"changes": (), "stage": 0, "handed over": state["start"][:0]}
    if "guide" in phase:
        guide = {("updates" if key == "steps" else key): x for key, x in phase["guide"].items()}
        # Its noise scales were multiplied by a schedule, so they are left to be measured afresh.
        afresh = ("noise", "is_stepped")
        sites = [
            {key: x for key, x in site.items() if key not in afresh} for site in guide["sites"]
        ]
        phase["guide"] = guide | {"sites": sites}
        probes = tuple(site["probes"] for site in sites)
        rows = identity["guide batch size"] or 2**62
        guided = {"probes": probes, "batch_size": rows, "rate": 0.03}
        stages = [{"words": "the guide follows your loss.", "follows": "own rows"} | guided]
    if polished is not None:
        words = "the guide follows a surrogate loss."
        end = 0.8 if len(state["start"]) <= 3000 else 0.95
        last = {"words": f"the swarm searches {', '.join(polished)}.", "names": tuple(polished)}
        stages = [
            {"words": words, "end": end, "follows": "stand-in"} | guided,
            last | {"begin": end},
        ]
    if finisher is not None:
        state, phase = state | {"stage": 1, "handed over": phase["origin"]}, finisher
    if polished == []:
        stages[0]["end"], stages[1] = 0.25, _swarm_stage(_narrowed(phase["frame"]), 16)
        state["changes"] = ("The surrogate loss made your loss worse and was dropped.",)
    return content | {"state": state | {"stages": stages, "phase": phase}}


def _from_3(content: State) -> State:
    """Format 3 passed no credit back, and kept the guide's running means in other units."""
    state = content["state"]
    if content["identity"]["function"] == "minimize" or "guide" not in state["phase"]:
        return content
    guide = state["phase"]["guide"]
    sites = [site | {"momenta": [], "energies": []} for site in guide["sites"]]
    phase = state["phase"] | {"guide": guide | {"sites": sites, "links": {}}}
    return content | {"state": state | {"phase": phase}}


def _from_4(content: State) -> State:
    """Format 4 kept what a run chose within its identity, and called backprop "links"."""
    identity, state = content["identity"], content["state"]
    if identity["function"] != "fit":
        return content
    stages, phase = [dict(stage) for stage in state["stages"]], state["phase"]
    for stage in stages:
        stage["backprop"] = stage.pop("linked", ())
        stage["follows"] = stage.get("follows", "").replace("tape", "gradient")
    if "guide" in phase:
        guide, refusal = dict(phase["guide"]), "its probes did better"
        guide["sites"] = [dict(site) for site in guide["sites"]]
        for index, site in enumerate(guide["sites"]):
            is_refused = not site.pop("is_linked", False)
            site["refusal"] = refusal * (is_refused and index in stages[state["stage"]]["backprop"])
        del guide["links"]
        phase = phase | {"guide": guide}
    state, layers = state | {"stages": stages, "phase": phase}, identity.get("guide")
    identity = identity | {"guide": layers is not None, "guide layers": layers}
    if any(stage["backprop"] or stage["follows"] == "gradient" for stage in stages):
        note = "The checkpoint's run used backprop, unnamed. It carries on under guide='backprop'."
        identity |= {"guide": "backprop", "links": True}
        state["changes"] = (*state["changes"], note)
    return content | {"identity": identity, "state": state}


def _swarm_stage(subspace: list[str], directions: int) -> State:
    words = "the swarm searches on your loss, as the checkpoint's run did."
    return {"words": words, "subspace": tuple(subspace), "directions": directions * bool(subspace)}


def _narrowed(frame: State) -> list[str]:
    """Return the weights that are searched in a subspace."""
    layers = [layer for layer in frame["layers"] if layer["basis"] is not None]
    return [layer["weight"] for layer in layers if len(layer["basis"]) < layer["basis"].shape[1]]


STEPS = _from_1, _from_2, _from_3, _from_4
