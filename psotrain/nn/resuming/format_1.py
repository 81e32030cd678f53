"""Checks a model against a checkpoint of format 1, which holds only a checksum of its printed form.

Torch changes that form, so a checksum that differs does not prove another model.
"""

import re

from psotrain.nn.model.network import Network
from psotrain.nn.phases.trainer import SwarmTrainer
from psotrain.running.checkpoint import Checkpoint
from psotrain.support.stored import digest


def check_sizes(network: Network, file: Checkpoint) -> None:
    """Refuse a model that cannot take the file's weights."""
    if file.old_checksums and file.state is not None:
        ours = {name: buffer.shape for name, buffer in network.model.named_buffers()}
        theirs = {name: buffer.shape for name, buffer in file.state["buffers"].items()}
        if (network.layout.dim, ours) != (len(file.state["start"]), theirs):
            raise _refusal(file, "model")


def check_checksums(trainer: SwarmTrainer, file: Checkpoint) -> None:
    if not file.old_checksums:
        return
    allowed: list[str | None] = [None]
    if (validation := trainer.setup.validation) is not None:
        identity = validation.identity
        allowed = [digest(identity | {"batch size": n}) for n in (validation.batch_size, None, 512)]
    if file.old_checksums["validation"] not in allowed:
        raise _refusal(file, "validation")
    is_known = file.old_checksums["model"] in _checksums(trainer.setup.network)
    if not is_known and not _gives_the_stored_loss(trainer, file):
        raise _refusal(file, "model")


def _checksums(network: Network) -> list[str]:
    """Return the checksum under this torch, and under one before 2.12, whose norms said less."""
    model = network.model
    tensors = (*network.parameters.items(), *model.named_buffers())
    shapes = [(name, tuple(tensor.shape)) for name, tensor in tensors]
    now = [
        (type(m).__name__, m.extra_repr() if type(m).__module__.startswith("torch.nn") else "")
        for m in model.modules()
    ]
    before = [(kind, re.sub(r", bias=\w+", "", x) if "Norm" in kind else x) for kind, x in now]
    return [digest([layers, shapes]) for layers in (now, before)]


def _gives_the_stored_loss(trainer: SwarmTrainer, file: Checkpoint) -> bool:
    try:
        trainer.restore(file.state or {})
        swarm = trainer.engine.swarm
        return trainer.phase.score(swarm.g[0]).allclose(swarm.gf[0], rtol=1e-3)
    except (KeyError, RuntimeError):  # The file's coordinates do not fit this model.
        return False


def _refusal(file: Checkpoint, part: str) -> ValueError:
    return ValueError(f"the checkpoint {file.path} is from another run: it differs in its {part}")
