"""Brings what an older release stored up to today's format. No other code knows of older formats.

A change to what is stored adds a function here, and so a format. A function that is released never
changes, and uses no default or threshold of the rest of the package: those may change.
"""

from psotrain.running.migrations.results import migrated_result
from psotrain.running.migrations.to_format_5 import STEPS
from psotrain.running.migrations.to_format_6 import OtherModelError, Shapes, from_5
from psotrain.support.stored import State

__all__ = ["FORMAT", "OtherModelError", "Shapes", "migrated", "migrated_result"]

FORMAT = 6


def migrated(content: State, version: int, shapes: Shapes) -> State:
    """Return a checkpoint's content in today's format."""
    for step in STEPS[version - 1 :]:
        content = step(content)
    return from_5(content, shapes) if version <= 5 else content
