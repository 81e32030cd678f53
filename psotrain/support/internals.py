"""The private names of torch that have no public twin.

A few attributes are read where they are used: a tensor's `_version`, an operator's `_schema`, and
a module's tables of buffers and hooks, which are part of how torch pickles it.
"""

from operator import attrgetter
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_C: Any = torch._C

DispatchMode: Any = TorchDispatchMode
Operator = torch._ops.OpOverload
address = attrgetter("_cdata")
copy_each: Any = torch._foreach_copy_
functorch = _C._functorch
is_autocasting = _C._is_any_autocast_enabled
weak_reference = _C._WeakTensorRef
without_function_modes = _C.DisableTorchFunction
