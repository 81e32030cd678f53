"""Makes sure that a model is the same as its checkpoint's, and as the other ranks'."""

from torch import nn

from psotrain.nn.model.memory import overwrite
from psotrain.nn.model.network import Network
from psotrain.running.checkpoint import Checkpoint
from psotrain.running.team import Team
from psotrain.support.stored import State, digest


def described(network: Network) -> State:
    """Describe the model in terms that outlast a version of torch, as its printed form does not."""
    model = network.model
    settings = {
        f"{name}.{key}".lstrip("."): setting
        for name, module in model.named_modules()
        for key, setting in _settings(module).items()
    }
    parts = {
        "layers": [type(module).__name__ for module in model.modules()],
        "shapes": [[name, *p.shape] for name, p in network.parameters.items()],
        "buffer names": [name for name, _ in model.named_buffers()],
    }
    return {
        "model": parts | settings,
        "frozen weights": digest([p for p in model.parameters() if not p.requires_grad]),
        "dtype": str(network.dtype),
        "device": network.device.type,
    }


def _settings(module: nn.Module) -> State:
    """Only torch's own modules are known to keep their attributes from one call to the next."""
    if not type(module).__module__.startswith("torch.nn"):
        return {}
    public = {key: x for key, x in vars(module).items() if key[0] != "_" and key != "training"}
    parts = {key: list(x) if isinstance(x, tuple) else [x] for key, x in public.items()}
    return {
        key: x[0] if len(x) == 1 else x
        for key, x in parts.items()
        if all(type(part) in (bool, int, float, str, type(None)) for part in x)
    }


def rewind(network: Network, file: Checkpoint) -> None:
    """Give the model the weights and buffers that the checkpoint's run began with."""
    if file.state is not None:
        network.write(file.state["start"])
        network.load_buffers(file.state["buffers"])


def follow_leader(network: Network, team: Team) -> None:
    """Give the model the parameters and buffers that it has on rank 0."""
    if team.size > 1:
        tensors = [*network.model.parameters(), *network.model.buffers()]
        team.agree(lambda: {"model": [tuple(tensor.shape) for tensor in tensors]})
        leaders = team.from_leader(lambda: [tensor.detach().cpu().clone() for tensor in tensors])
        for tensor, values in zip(tensors, leaders, strict=True):
            overwrite(tensor, values)
