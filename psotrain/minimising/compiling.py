"""What `minimize(compile=True)` hands to the compiler."""

import warnings

from torch import Tensor

from psotrain.fusing.compiled import Compiled
from psotrain.fusing.live import live
from psotrain.minimising.calling import Caller
from psotrain.minimising.constrained import Minimiser
from psotrain.swarm.fusion import FusedMove


def compile_into(engine: Minimiser, caller: Caller, is_shared: bool) -> None:
    """Compile whole generations. For a rule that allows no such thing, compile `f` alone."""
    if is_shared or not caller.written.vectorized or caller.written.numpy:
        words = "Nothing is compiled, since f must take a batch of tensors in this one process."
        warnings.warn(words, stacklevel=3)
        return
    engine.fused_move = move = FusedMove(engine, live(caller, inline=True))
    move.fused.what += ", apart from f,"
    alone, has_warned = Compiled(lambda points: caller(points), dynamic=True), False

    def objective(points: Tensor) -> Tensor:
        nonlocal has_warned
        # The compiler would make other code for one point, and for as many as have dimensions.
        if not move.fused.obstacle or len(points) in (1, points.shape[1]):
            return caller(points)
        losses = alone(points.contiguous().clone())
        if alone.failure and not has_warned:
            has_warned = True
            warnings.warn(
                f"f is not compiled, and runs eagerly, since {alone.failure}.", stacklevel=2
            )
        return losses

    engine.objective = objective
