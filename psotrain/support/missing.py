"""A loss that is missing counts as NaN, and so as the worst."""

import math
from typing import Any

import numpy as np


def as_nan(values: Any) -> Any:
    """Replace None and NumPy's masked entries, which would be read as the numbers beneath."""
    if values is None:
        return math.nan
    if hasattr(values, "to_numpy"):  # A Series would be read by its index.
        values = values.to_numpy()
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), math.nan)
    if isinstance(values, list | tuple):
        return [as_nan(item) for item in values]
    is_mixed = isinstance(values, np.ndarray) and values.dtype == object
    return as_nan(values.tolist()) if is_mixed else values
