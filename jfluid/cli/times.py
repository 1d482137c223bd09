"""Times on the command line, which may carry a unit."""

import re

from jfluid.cli import included
from jfluid.cli.model_file import Document

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


def in_model_unit(text: str, document: Document) -> float:
    """A plain number is in the model's own unit of time."""
    number, unit = re.fullmatch(rf"(.*?)\s*({'|'.join(_SECONDS)})?\s*", text, re.DOTALL).groups()  # type: ignore[union-attr]
    try:
        value = float(number)
    except ValueError:
        raise ValueError(
            f"--t must be a number, perhaps with one of the units {', '.join(_SECONDS)}, but is "
            f"{text!r}."
        ) from None
    if unit is None:
        return value
    fits_of_parts = document.get(included.KEY, {}).values()
    fit: Document = document.get("fit") or next(iter(fits_of_parts), {})
    own = fit.get("time_unit")
    if own not in _SECONDS:
        raise ValueError(
            f"--t {text} has a unit, but the model does not say what its unit of time is. Give a "
            'plain number in that unit, or name it in a [fit] table, as time_unit = "h".'
        )
    return value * _SECONDS[unit] / _SECONDS[own]
