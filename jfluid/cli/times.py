"""Times on the command line, which may carry a unit, and times in words."""

from jfluid.cli import included
from jfluid.cli.model_file import Document
from jfluid.traces.cycle import YEAR
from jfluid.traces.units import SECONDS_IN

_SPANS = {"a year": YEAR, "a day": 86400.0, "an hour": 3600.0, "a minute": 60.0, "a second": 1.0}
_MOST_IN_A_SPAN = 2000


def in_model_unit(text: str, document: Document) -> float:
    """A plain number is in the model's own unit of time."""
    number = text.strip()
    unit = next((unit for unit in SECONDS_IN if number.endswith(unit)), None)
    number = number.removesuffix(unit or "")
    try:
        value = float(number)
    except ValueError:
        raise ValueError(
            f"--t must be a number, perhaps with one of the units {', '.join(SECONDS_IN)}, but is "
            f"{text!r}."
        ) from None
    if unit is None:
        return value
    fits_of_parts = document.get(included.KEY, {}).values()
    fit: Document = document.get("fit") or next(iter(fits_of_parts), {})
    own = fit.get("time_unit")
    if own not in SECONDS_IN:
        raise ValueError(
            f"--t {text} has a unit, but the model does not say what its unit of time is. Give a "
            'plain number in that unit, or name it in a [fit] table, as time_unit = "h".'
        )
    return value * SECONDS_IN[unit] / SECONDS_IN[own]


def rounded(number: float) -> str:
    """To three digits."""
    return f"{float(f'{number:.3g}'):,.12g}"


def show(time: float, unit: str) -> str:
    """In the largest unit of which it is at least two."""
    if unit not in SECONDS_IN:
        return f"{rounded(time)} {_plural(unit)}"
    seconds = time * SECONDS_IN[unit]
    name = next((name for name in reversed(SECONDS_IN) if seconds >= 2 * SECONDS_IN[name]), "ms")
    return f"{rounded(seconds / SECONDS_IN[name])} {name}"


def span_for(rate: float, unit: str) -> tuple[float, str]:
    """A time in which events at this rate are easy to count: in the unit, and in words."""
    if unit not in SECONDS_IN:
        return 1000.0, f"in 1,000 {_plural(unit)}"
    spans = [(seconds / SECONDS_IN[unit], words) for words, seconds in _SPANS.items()]
    return next((span for span in spans if rate * span[0] < _MOST_IN_A_SPAN), spans[-1])


def _plural(unit: str) -> str:
    return {"row": "rows", "unit of time": "units of time"}.get(unit, unit)
