"""Finds by trial where a model can be probed, or why it cannot."""

from collections import defaultdict
from dataclasses import replace

import torch
from torch import Tensor, nn

from psotrain.nn.model.modes import flagged
from psotrain.nn.model.plainness import EXPORTED, is_exported
from psotrain.nn.operations.base import Arrangement, Linear, Product
from psotrain.nn.operations.entries import Lookup
from psotrain.nn.tracing.facts import Facts, LayerFacts
from psotrain.nn.tracing.model.traits import ModelTraits
from psotrain.nn.tracing.passes.rows import find_row_axis
from psotrain.nn.tracing.passes.watch import LayerCall, Watch
from psotrain.support.nested import tensors_in

_ROWS = 37  # A prime that is rarely the size of another axis.
_LEAST_LIKENESS = 0.3


class ObstacleError(Exception):
    """Says why the model cannot be probed."""


def find_layers(traits: ModelTraits, facts: Facts) -> Facts:
    """Watch two batches that differ in their first row alone, and add what that shows."""
    network, sample = traits.network, traits.sample
    if is_exported(network.model):
        raise ValueError(EXPORTED)
    if traits.of_loss.reads_model and traits.of_loss.changes_with_weights(reloads=True):
        raise ObstacleError("the loss reads values that the model keeps, and does not return")
    if traits.of_loss.reads_model and traits.of_loss.noise:
        raise ObstacleError("the loss reads the weights, and has noise that no seed reaches")
    if traits.of_loss.reads_model and _calls_model(traits):
        raise ObstacleError("the loss runs the model itself")
    if network.uses_autograd or sample.form.shared:
        raise ObstacleError("the model calls autograd, or has an input with no rows")
    if len(sample) < 2:
        raise ObstacleError("there is only one row")
    rows = torch.arange(_ROWS, device=network.device) * max(len(sample) // _ROWS, 1) % len(sample)
    same = [x.reshape(len(sample), -1).eq(x[0].flatten()).all(dim=1) for x in sample.inputs]
    # Both first rows are in both batches, so a quantiser that observes their range sees no change.
    rows[1], rows[2], watches = 0, torch.stack(same).sum(dim=0).argmin(), []
    for chosen in (rows, torch.cat([rows[2:3], rows[1:]]), *[rows] * traits.is_noisy):
        # In eval mode, since batch statistics tie the rows together too weakly to matter.
        with network.preserved(), network.seeded(0), flagged(network.model):
            try:
                watches.append(Watch(network, sample[chosen]))
            except Exception as error:
                raise ObstacleError(f"the model does not run on some rows ({error})") from error
    pairs = list(zip(*(tensors_in(watch.output) for watch in watches), strict=True))
    found = [(find_row_axis([pair], _ROWS), pair[0].shape) for pair in pairs]
    axes = tuple(a.axis for a, shape in found if a and shape[a.axis] == _ROWS)
    if not pairs or len(axes) < len(pairs):
        raise ObstacleError("the model's output does not hold rows that are independent")
    if len(axes) != len(tensors_in(traits.output)):
        raise ObstacleError("the model's output has another form in eval mode")
    return replace(facts, layers=_probed_layers(network.parameters, *watches), output_axes=axes)


def _calls_model(traits: ModelTraits) -> bool:
    calls, loss = list[object](), traits.of_loss.held()
    with (
        traits.network.preserved(),
        nn.modules.module.register_module_forward_pre_hook(lambda module, _: calls.append(module)),
    ):
        loss()
    return traits.network.model in calls


def _probed_layers(
    parameters: dict[str, Tensor], watch: Watch, *others: Watch
) -> tuple[LayerFacts, ...]:
    calls_of, strays, found = defaultdict[tuple, list[int]](list), set(watch.strays), []
    if all([call.key for call in watch.calls] == [call.key for call in x.calls] for x in others):
        for index, call in enumerate(watch.calls):
            calls_of[call.key].append(index)
    for indices in calls_of.values():
        call = watch.calls[indices[0]]
        pairs = [tuple(x.calls[i].z for x in (watch, *others)) for i in indices]
        axis, latent = find_row_axis(pairs, _ROWS), _latent_weight(call, parameters)
        if axis is None or latent is None:
            strays |= call.weights | call.biases
            continue
        (name, matrix), operation = latent, call.operation
        biases = tuple(n for n in call.biases if parameters[n] is operation.bias)
        strays |= (call.weights | call.biases) - {name, *biases}
        arrangement = operation.arrangement() if isinstance(operation, Linear) else Arrangement()
        if matrix is not parameters[name]:
            arrangement = Arrangement(inputs_first=not arrangement.inputs_first)
        is_direct = _is_same(matrix, operation.weight)
        layer = LayerFacts(
            kind=_kind(call),
            names=(name, *biases),
            outputs=_per_row([z for z, *_ in pairs]),
            work=_per_row([later.z for later in watch.calls[indices[0] :]]),
            calls=len(indices),
            key=call.key,
            axis=axis,
            arrangement=arrangement,
            is_direct=is_direct,
            is_plain=type(operation) in (Linear, Product)
            and len(indices) == 1
            and is_direct
            and call.z.shape[:-1] == (_ROWS,),
            is_output=watch.output is call.z,
            is_data=isinstance(operation, Linear) and watch.batch.holds(operation.x),
        )
        found.append(layer)
    kept = [layer for layer in found if layer.names[0] not in strays]
    layers = [replace(s, names=tuple(n for n in s.names if n not in strays)) for s in kept]
    if rest := tuple(name for name in parameters if not any(name in s.names for s in layers)):
        made = [call.z for call in watch.calls] or tensors_in([watch.batch.inputs, watch.output])
        layers.append(LayerFacts("weights", rest, 0, _per_row(made)))
    keys = {layer.key for layer in layers}
    stops = {call.node for call in watch.calls if call.key in keys}
    return tuple(replace(layer, leads_to=_end(layer, watch, stops)) for layer in layers)


def _kind(call: LayerCall) -> str:
    if isinstance(call.operation, Linear):
        return "dense"
    return "table" if isinstance(call.operation, Lookup) else "norm"


def _end(layer: LayerFacts, watch: Watch, stops: set[int]) -> str:
    starts = {call.slot for call in watch.calls if call.key == layer.key}
    starts = starts or {watch.slot_of[name] for name in layer.names}
    nodes = watch.reached(starts, stops, watch.statistics)
    if watch.route(nodes, ()) is None:
        return "exit"
    starts.update(*(watch.nodes[index].writes for index in nodes if index not in stops))
    return "layers" if starts.isdisjoint(watch.outputs) else "output"


def _per_row(tensors: list[Tensor]) -> int:
    return max(sum(x.numel() for x in tensors) // _ROWS, 1)


def _latent_weight(call: LayerCall, parameters: dict[str, Tensor]) -> tuple[str, Tensor] | None:
    """Return the parameter that the call's weight follows, as a quantised weight does its own."""
    used, best, found = call.operation.weight, _LEAST_LIKENESS, None
    for name, parameter in ((name, parameters[name]) for name in sorted(call.weights)):
        can_turn = parameter.ndim == 2 and isinstance(call.operation, Linear)
        for matrix in (parameter, parameter.T) if can_turn else (parameter,):
            if matrix.shape != used.shape:
                continue
            if _is_same(matrix, used):
                return name, matrix
            pair = torch.stack([matrix.flatten(), used.flatten()])
            if (likeness := float(pair.corrcoef()[0, 1]) if used.numel() > 1 else 0) > best:
                best, found = likeness, (name, matrix)
    return found


def _is_same(a: Tensor, b: Tensor) -> bool:
    return (a.data_ptr(), a.stride()) == (b.data_ptr(), b.stride())
