"""What `minimize` records: for the compiler, or for a CUDA graph."""

import warnings

from torch import Tensor

from psotrain.fusing import replayed
from psotrain.fusing.compiled import Compiled
from psotrain.fusing.graph_breaks import graph_break
from psotrain.minimising.calling import Caller
from psotrain.minimising.constrained import Minimiser
from psotrain.swarm.fusion import CapturedMove


def record(
    engine: Minimiser, caller: Caller, compiles: bool, is_shared: bool, has_callback: bool
) -> CapturedMove | None:
    """Have the engine record whole generations, where that pays."""
    if is_shared or not caller.written.vectorized or caller.written.numpy:
        if compiles:
            words = "Nothing is compiled, since f must take a batch of tensors in this one process."
            warnings.warn(words, stacklevel=3)
        return None
    if replayed.has_graphs(engine.box.device):
        # A graph runs no Python, so f is in it only if the caller has asked for it to be traced.
        traces = compiles and not has_callback
        move = CapturedMove(
            engine, caller if traces else graph_break(caller), compiles, is_users=traces
        )
        engine.captured_move = move
        return move
    if compiles:
        _compile_into(engine, caller)
    return None


def _compile_into(engine: Minimiser, caller: Caller) -> None:
    """For a rule that cannot be recorded, compile `f` alone."""
    move = CapturedMove(engine, graph_break(caller, inline=True), compiles=True)
    engine.captured_move = move
    move.capture.what += ", apart from f,"
    alone, has_warned = Compiled(lambda points: caller(points), dynamic=True), False

    def objective(points: Tensor) -> Tensor:
        nonlocal has_warned
        # The compiler would make other code for one point, and for as many as have dimensions.
        if not move.capture.obstacle or len(points) in (1, points.shape[1]):
            return caller(points)
        losses = alone(points.contiguous().clone())
        if alone.failure and not has_warned:
            has_warned = True
            warnings.warn(
                f"f is not compiled, and runs eagerly, since {alone.failure}.", stacklevel=2
            )
        return losses

    engine.objective = objective
