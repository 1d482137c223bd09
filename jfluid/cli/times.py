"""Times on the command line, which may carry a unit, and times in words."""

import re

from jfluid.cli import included
from jfluid.cli.model_file import Document
from jfluid.traces.cycle import YEAR

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPANS = {"a year": YEAR, "a day": 86400.0, "an hour": 3600.0, "a minute": 60.0, "a second": 1.0}
_MOST_IN_A_SPAN = 2000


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


def rounded(number: float) -> str:
    """To three digits."""
    return f"{float(f'{number:.3g}'):,.12g}"


def show(time: float, unit: str) -> str:
    """In the largest unit of which it is at least two."""
    if unit not in _SECONDS:
        return f"{rounded(time)} {_plural(unit)}"
    seconds = time * _SECONDS[unit]
    name = next((name for name in reversed(_SECONDS) if seconds >= 2 * _SECONDS[name]), "ms")
    return f"{rounded(seconds / _SECONDS[name])} {name}"


def span_for(rate: float, unit: str) -> tuple[float, str]:
    """A time in which events at this rate are easy to count: in the unit, and in words."""
    if unit not in _SECONDS:
        return 1000.0, f"in 1,000 {_plural(unit)}"
    spans = [(seconds / _SECONDS[unit], words) for words, seconds in _SPANS.items()]
    return next((span for span in spans if rate * span[0] < _MOST_IN_A_SPAN), spans[-1])


def _plural(unit: str) -> str:
    return {"row": "rows", "unit of time": "units of time"}.get(unit, unit)
