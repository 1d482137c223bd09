"""A measured trace."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

Seconds = Float[np.ndarray, " intervals"]


class Calendar(NamedTuple):
    """When each row or interval starts. A date counts from 1970, in UTC if its zone is known."""

    origin: float
    elapsed: Seconds  # since the origin, which keeps the digits of short intervals
    east: Seconds | None = None  # the local clock's lead over UTC
    tells: Literal["date", "time of day", "time", "order"] = "order"

    def at(self, elapsed: Seconds) -> "Calendar":
        """The calendar of other times, each in the zone of the row before it."""
        if self.east is None:
            return self._replace(elapsed=elapsed)
        order = np.argsort(self.elapsed, kind="stable")
        before = np.maximum(np.searchsorted(self.elapsed[order], elapsed, "right") - 1, 0)
        return self._replace(elapsed=elapsed, east=self.east[order[before]])

    def since(self, moment: float, is_local: bool = True) -> Seconds:
        """By the clock on the wall, or else by UTC."""
        lead = self.east if is_local and self.east is not None else 0.0
        return self.origin - moment + lead + self.elapsed


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """The mean input rate in each of many equal intervals. `print` it to see what was read."""

    rates: Float[np.ndarray, " intervals"]
    dt: float
    """The length of an interval."""
    column: str = "value"
    time_unit: str = "row"
    """"s" if there were time stamps or an interval was given, and else "row"."""
    notes: tuple[str, ...] = ()
    """What was assumed, and what was done about gaps, missing values and repeated stamps."""
    _calendar: Calendar | None = None
    _row_time: float | None = None
    _is_rate: bool = False

    def __repr__(self) -> str:
        return f"<trace of {self.column!r}: {len(self.rates):,} × {self.dt:g} {self.time_unit}>"

    def __str__(self) -> str:
        facts = (
            f"Column:   {self.column!r}",
            f"Interval: {self.dt:g} {self.time_unit}",
            f"Rows:     {len(self.rates):,}",
            f"Mean:     {self.rates.mean():.6g} per {self.time_unit}",
            f"Peak:     {self.rates.max():.6g} per {self.time_unit}",
        )
        return "\n".join([*facts, *self.notes])


def calendar_of(trace: Trace) -> Calendar:
    """A copy of a trace with more or fewer rates has lost its times, and keeps only their order."""
    calendar, count = trace._calendar, len(trace.rates)
    if calendar is None or len(calendar.elapsed) != count:
        return Calendar(0.0, trace.dt * np.arange(count))
    return calendar


def reading_of(trace: Trace) -> tuple[float | None, bool]:
    """The interval of the rows that were read, which events and counters lack; and `rate`."""
    return trace._row_time, trace._is_rate
