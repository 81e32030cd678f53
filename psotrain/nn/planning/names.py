"""A method's name: an algorithm's, and then perhaps a helper's, as in "cso+guide"."""

from collections.abc import Collection

from psotrain.swarm.rules.algorithm import Algorithm

ENSEMBLE = "ensemble"
HELPERS = ("+guide", "+backprop", "+readout", "+box")


def split_name(
    name: str | Algorithm, offered: Collection[str] = HELPERS
) -> tuple[str | Algorithm, str]:
    """Return the algorithm and the helper, which is empty if there is none."""
    if not isinstance(name, str):
        return name, ""
    helper = next((helper for helper in HELPERS if name.lower().endswith(helper)), "")
    if helper and helper not in offered:
        raise ValueError(f"algorithm={name!r} needs rows of data and a loss: only fit has {helper}")
    base = name[: -len(helper)] if helper else name
    if base.lower() == ENSEMBLE and helper:
        raise ValueError(
            f"the ensemble moves all the weights itself, so it cannot go with {helper}"
        )
    return ENSEMBLE if base.lower() == ENSEMBLE else base, helper
