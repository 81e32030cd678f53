"""A device that is as strict as a GPU, but keeps real values in the host's memory.

It is a pytest plugin. A backend cannot be removed, so it needs a process of its own:

    python -m pytest -p tests.devices.standin --device standin -m on_devices tests/contract

Every CPU kernel is registered for it, behind the checks that CUDA makes. Like CUDA, it refuses
`numpy()`, host tensors that have dimensions, and the host's generators.
"""

import weakref
from collections import Counter

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

NAME = "standin"
waits = Counter()
"""How often CUDA would have made the host wait, by the operator."""

_aten, _CPU_KEY, _HOST = torch.ops.aten, torch._C.DispatchKey.CPU, torch.device("cpu")
_HostGenerator = torch.Generator
_generators = weakref.WeakValueDictionary()
_VIEWS = {"as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex"}
_VIEWS |= {"set_", "is_set_to"}
_READS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "histc"}
_READS |= {"_unique2", "unique_dim", "unique_consecutive", "repeat_interleave"}
_READS |= {"_linalg_eigh", "_linalg_svd", "linalg_eig"}
_INDEXINGS = {"index", "index_put_", "_index_put_impl_"}


class _Generator(_HostGenerator):
    """A kernel is handed a new wrapper, so these are known by their addresses."""

    device = property(lambda _: torch.device(NAME, 0))

    def __init__(self):
        _generators[self._cdata] = self


class _AnyGenerator(type):
    def __call__(cls, device="cpu"):
        return _Generator() if torch.device(device).type == NAME else _HostGenerator(device)

    def __instancecheck__(cls, value):
        return isinstance(value, _HostGenerator)


class _Backend(backend_registration._DummyBackendModule):
    generator = _Generator()

    def get_rng_state(self, device=None):
        return self.generator.get_state()

    def set_rng_state(self, state, device=None):
        self.generator.set_state(state)

    def manual_seed_all(self, seed):
        self.generator.manual_seed(seed)

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]


def _seen_from(device, x, shell=None):
    """Return a tensor of `device` on the memory of `x`. It may reuse the object `shell`."""
    memory = x.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), device, memory.nbytes()
    )
    storage.owner = memory
    if shell is None and device == _HOST:
        shell = torch.empty(0, dtype=x.dtype, device=_HOST)
    elif shell is None:
        shell = torch._C._acc.create_empty_tensor((0,), x.dtype)
    place = x.storage_offset(), x.shape, x.stride()
    _aten.set_.source_Storage_storage_offset._op_dk(_CPU_KEY, shell, storage, *place)
    return shell


class _Kernel:
    """Runs an operator's CPU kernel on the same memory."""

    def __init__(self, operator):
        self.operator, self.name = operator, operator._schema.name.removeprefix("aten::")
        self.arguments = operator._schema.arguments

    def __call__(self, *args, **kwargs):
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            if self.name in _VIEWS:
                return self.operator._op_dk(_CPU_KEY, *args, **kwargs)
            if self.name in ("resize_", "resize_as_"):
                return _resized(args[0], getattr(args[1], "shape", args[1]))
            if self.name == "copy_":
                is_blocking = args[0].numel() and not any(args[2:])
                waits.update(["copy_"] if is_blocking and args[0].is_cpu != args[1].is_cpu else [])
            else:
                self._check(args, kwargs)
            result = self._on_host(args, kwargs)
            return args[0] if self.name == "copy_" else result

    def _check(self, args, kwargs):
        given = tree_leaves([args, kwargs])
        if self.name in _INDEXINGS:
            if args[0].is_cpu:
                raise RuntimeError("a tensor on the host cannot take indices from the device")
            indices, given = tree_leaves(args[1]), tree_leaves([args[0], args[2:]])
            if any(x is not None and (x.is_cpu or x.dtype == torch.bool) for x in indices):
                waits[self.name] += 1
        for x in given:
            if isinstance(x, torch.Tensor) and x.is_cpu and x.ndim:
                raise RuntimeError(f"Expected all tensors to be on the same device: {self.name}")
            if isinstance(x, _HostGenerator) and x._cdata not in _generators:
                raise RuntimeError(f"{self.name} got a generator of the host")
        if self.name in _READS:
            waits[self.name] += 1

    def _on_host(self, args, kwargs):
        if any(x.name == "generator" and x.kwarg_only for x in self.arguments):
            kwargs["generator"] = kwargs.get("generator") or _Backend.generator
        twins = []

        def to_host(x):
            if not isinstance(x, torch.Tensor) or x.is_cpu:
                return _HOST if isinstance(x, torch.device) else x
            empty = not x.numel()
            twin = torch.empty(x.shape, dtype=x.dtype, device=_HOST) if empty else None
            twins.append((_seen_from(_HOST, x) if twin is None else twin, x))
            return twins[-1][0]

        def to_device(y):
            if not isinstance(y, torch.Tensor):
                return y
            x = next((x for twin, x in twins if twin is y), None)
            return x if x is not None and x.shape == y.shape else _seen_from(DEVICE, y, x)

        # A Python number has been unwrapped by now, and so needs another overload.
        pairs = zip(self.arguments, args, strict=False)
        has_number = any(str(p.type) == "Tensor" and isinstance(x, int | float) for p, x in pairs)
        operator = self.operator.overloadpacket if has_number else self.operator
        return tree_map(to_device, operator(*tree_map(to_host, args), **tree_map(to_host, kwargs)))


def _resized(x, shape):
    room = torch.empty(shape, dtype=x.dtype, device=_HOST)
    if room.numel() > x.numel():
        return _seen_from(DEVICE, room, x)
    return x.as_strided_(shape, room.stride())


def _operators():
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for name in torch._C._dispatch_get_all_op_names():
        namespace, _, rest = name.partition("::")
        packet, _, overload = rest.partition(".")
        is_basic = has_kernel(name, "CPU") and not has_kernel(name, "CompositeImplicitAutograd")
        if namespace == "aten" and (is_basic or packet in ("copy_", "convolution")):
            yield getattr(getattr(_aten, packet), overload or "default")


backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
DEVICE = torch.device(NAME, 0)
torch.Generator = _AnyGenerator("Generator", (), {})
torch.autograd.set_multithreading_enabled(False)
_library = torch.library.Library("aten", "IMPL")
for _operator in _operators():
    _library.impl(_operator, _Kernel(_operator).__call__, "PrivateUse1")
