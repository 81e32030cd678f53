"""Passes over all the data, with one set of weights."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

import torch
from torch import Tensor, nn

from psotrain.nn.data.batch import Batch
from psotrain.nn.data.sources import Source
from psotrain.nn.model.memory import Snapshot
from psotrain.nn.model.network import Network
from psotrain.nn.scoring.evaluators import OutputEvaluator
from psotrain.nn.tracing.traits import ModelTraits

_NORMS = nn.modules.batchnorm._BatchNorm
_MOST_ROWS_AT_ONCE = 4096


def whole_loss(
    traits: ModelTraits, weights: Tensor, source: Source, seed: int, in_eval_mode: bool
) -> float:
    evaluate, split = OutputEvaluator(traits, "loop"), traits.network.layout.split(weights[None])
    total, rows, is_sum = 0.0, 0, getattr(traits.loss.given, "reduction", None) == "sum"
    for batch in source.everything():
        terms = int(traits.loss.terms(batch.target)) if traits.loss.kind else len(batch)
        if terms and (len(batch) > 1 or in_eval_mode or not traits.moving_buffers):
            with _sparing(source, batch) as is_spare:
                loss = float(evaluate(split, traits.aligned(batch), 1, seed))
                if math.isfinite(loss) or not is_spare:
                    total, rows = total + loss * (1 if is_sum else terms), rows + terms
    return total / (1 if is_sum else rows) if rows and math.isfinite(total) else math.inf


def gather_statistics(network: Network, source: Source, seed: int) -> None:
    """Give BatchNorm and its like the statistics that belong to the model's present weights."""
    norms = [m for m in network.model.modules() if isinstance(m, _NORMS) and m.training]
    scratch, momenta = Snapshot(network.model), [norm.momentum for norm in norms]
    try:
        for norm in norms:
            norm.reset_running_stats()
            norm.momentum = None  # A plain average over the batches.
        with torch.no_grad(), network.seeded(seed):
            for batch in source.everything():
                parts = 1 if batch.form.shared else -(-len(batch) // _MOST_ROWS_AT_ONCE)
                # Interleaved, since sorted rows would hide the variance between the parts.
                for first in range(parts if len(batch) > 1 else 0):
                    with _sparing(source, batch):
                        network.run(batch[first::parts].inputs)
                    scratch.restore_all_but_statistics()
    finally:
        for norm, momentum in zip(norms, momenta, strict=True):
            norm.momentum = momentum


@contextmanager
def _sparing(source: Source, batch: Batch) -> Iterator[bool]:
    """Let a short batch fail, if training drops it: that is most often why it does."""
    is_spare = source.drops_last and len(batch) < len(source.sample)
    with suppress(Exception) if is_spare else nullcontext():
        yield is_spare
