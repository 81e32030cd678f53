"""Passes over all the data, with one set of weights."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from itertools import islice

import torch
from torch import Tensor, nn

from psotrain.nn.data.batch import Batch
from psotrain.nn.data.sources import DEFAULT_BATCH, Rows, Source
from psotrain.nn.model.averages import converge
from psotrain.nn.model.divisors import Divisors
from psotrain.nn.model.memory import Snapshot
from psotrain.nn.scoring.evaluators import OutputEvaluator
from psotrain.nn.tracing.model.traits import ModelTraits

ROWS_FOR_STATISTICS = 8192
"""Of data in memory, so many rows, evenly spread, give a norm its statistics."""
_ROWS_FOR_AVERAGES = 2048
_NORMS = nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d | nn.SyncBatchNorm
_MAX_BYTES_AT_ONCE = 16 * 2**20


def whole_loss(
    traits: ModelTraits, weights: Tensor, source: Source, seed: int, in_eval_mode: bool
) -> float:
    evaluate, split = OutputEvaluator(traits, "loop"), traits.network.layout.split(weights[None])
    total, rows, is_sum = 0.0, 0.0, getattr(traits.loss.given, "reduction", None) == "sum"
    is_sum = is_sum or (not isinstance(source, Rows) and traits.of_loss.is_sum)
    is_cut = traits.moving_buffers and traits.loss.kind
    for batch in _in_parts(traits, source) if is_cut else source.everything():
        terms: float = int(traits.loss.terms(batch.target)) if traits.loss.kind else len(batch)
        if terms and (len(batch) > 1 or in_eval_mode or not traits.moving_buffers):
            watch = Divisors()
            is_watched = not (traits.loss.kind or is_sum or isinstance(source, Rows))
            with _sparing(source, batch) as is_spare, watch if is_watched else nullcontext():
                with (scale := traits.loss.scale).unmarked():
                    loss = float(evaluate(split, traits.aligned(batch), 1, seed)) + scale.offset
                terms = watch.divisor(terms)
                if terms and (math.isfinite(loss) or not is_spare):
                    total, rows = total + loss * (1 if is_sum else terms), rows + terms
    return total / (1 if is_sum else rows) if rows and math.isfinite(total) else math.inf


def pass_seconds(traits: ModelTraits) -> float:
    """Return about how long a pass takes for each row, from the quicker of two on the sample."""
    evaluate, times = OutputEvaluator(traits, "loop"), []
    rows = traits.sample.tiles(_part_rows(traits))[0] if traits.moving_buffers else traits.sample
    for _ in range(2):
        began = time.perf_counter()
        with suppress(Exception):
            if traits.loss.traceable:
                float(evaluate({}, rows, 1))
            else:  # It may be slow, and has been timed on a few rows.
                traits.plain_output({}, rows)
        times.append(time.perf_counter() - began)
    return min(times) / len(rows)


def gather_statistics(traits: ModelTraits, source: Source, seed: int) -> None:
    """Give BatchNorm and its like the statistics that belong to the model's present weights."""
    network, model = traits.network, traits.network.model
    norms = [m for m in model.modules() if isinstance(m, _NORMS) and m.training]
    scratch, momenta, some, stride = Snapshot(model), [x.momentum for x in norms], list[Batch](), 1

    def run(batch: Batch) -> None:
        with _sparing(source, batch):
            network.run(batch.inputs)
        scratch.restore_all_but_statistics()

    try:
        for norm in norms:
            norm.reset_running_stats()
            norm.momentum = None  # A plain average over the batches.
        with torch.no_grad(), network.seeded(seed):
            parts = _in_parts(traits, source)
            if isinstance(source, Rows):
                parts = islice(parts, -(-ROWS_FOR_STATISTICS // _part_rows(traits)))
            others = _other_averages(traits, norms)
            for index, batch in enumerate(batch for batch in parts if len(batch) > 1):
                run(batch)
                if others and index % stride == 0:
                    some.append(batch)
                if len(some) > 2 and sum(map(len, some)) > _ROWS_FOR_AVERAGES:
                    some, stride = some[::2], 2 * stride
            if some:
                done = [(x, x.clone()) for norm in norms for x in norm.buffers()]
                converge(_other_averages(traits, norms), [partial(run, batch) for batch in some])
                for buffer, value in done:
                    buffer.copy_(value)
    finally:
        for norm, momentum in zip(norms, momenta, strict=True):
            norm.momentum = momentum


def _other_averages(traits: ModelTraits, norms: list) -> list[Tensor]:
    """Return the buffers that may be running averages, whose momentum cannot be set."""
    model, known = traits.network.model, {id(x) for norm in norms for x in norm.buffers()}
    names = model.state_dict().keys() & traits.moving_buffers
    buffers = (x for name, x in model.named_buffers() if name in names and id(x) not in known)
    return [x for x in buffers if x.is_floating_point() and x.layout == torch.strided and x.numel()]


def _part_rows(traits: ModelTraits) -> int:
    return max(_MAX_BYTES_AT_ONCE // traits.row_bytes, DEFAULT_BATCH)


def _in_parts(traits: ModelTraits, source: Source) -> Iterator[Batch]:
    """Large batches are cut, by turns: sorted rows would hide the variance between the parts."""
    for batch in source.everything():
        parts = 1 if batch.form.shared else -(-len(batch) // _part_rows(traits))
        yield from (batch[first::parts] for first in range(parts)) if parts > 1 else [batch]


@contextmanager
def _sparing(source: Source, batch: Batch) -> Iterator[bool]:
    """Let a short batch fail, if training drops it: that is most often why it does."""
    is_spare = source.drops_last and len(batch) < len(source.sample)
    with suppress(Exception) if is_spare else nullcontext():
        yield is_spare
