"""What a buffer size means, in the unit that a column's name gives."""

import re
from typing import NamedTuple

from jfluid.traces.trace import Trace, reading_of

_POWER = re.compile(r"(?<![A-Za-z])([kKMG]?W|[kmg]w|watts?)(?![A-Za-z/])")
_ENERGY = re.compile(r"(?<![A-Za-z])([kKMG]?W[hH]|[kmg]?wh)(?![A-Za-z/])")


def _named(column: str, pattern: re.Pattern) -> str | None:
    if not (found := pattern.findall(column)):
        return None
    prefix = {"k": "k", "m": "M", "g": "G"}.get(found[-1][0].lower(), "")
    return prefix + ("W" if pattern is _POWER else "Wh")


class Unit(NamedTuple):
    """The model's unit of amount: one of a column's values, or that kept up for some seconds."""

    column: str
    seconds: float = 0.0
    is_rate: bool = False  # if not, `seconds` is only what would hold if the values were rates

    @property
    def name(self) -> str:
        """As a model file gives it."""
        if not self.is_rate:
            return self.column
        if self.usual[0] == 1:
            return self.usual[1]
        return f"{_named(self.column, _POWER) or self.column} × " + (
            f"{self.seconds:g} " * (self.seconds != 1) + "s"
        )

    @property
    def usual(self) -> tuple[float, str]:
        """The unit that people would use, and how much of it one of the model's is."""
        if self.is_rate:
            power = _named(self.column, _POWER)
            return self.seconds / 3600, f"{power}h" if power else f"{self.column!r} × h"
        return 1.0, _named(self.column, _ENERGY) or f"units of {self.column!r}"

    def rate(self, time_unit: str) -> tuple[float, str]:
        """As `usual`, for a rate."""
        if self.is_rate:
            return self.seconds, _named(self.column, _POWER) or f"units of {self.column!r}"
        if energy := _named(self.column, _ENERGY) if time_unit == "s" else None:
            return 3600.0, energy.removesuffix("h")
        return 1.0, f"{self.usual[1]} per {time_unit}"

    def show(self, amount: float, digits: int = 4) -> str:
        factor, name = self.usual
        return f"{float(f'{factor * amount:.{digits}g}'):,.12g} {name}"

    def after(self, value: float, per: str | None = None) -> str:
        """What to print after an amount, or after a rate `per` a unit of time."""
        factor, usual = self.rate(per) if per else self.usual
        own = f"({self.name})" if per and "×" in self.name else self.name
        own += f" per {per}" if per else ""
        return usual if factor == 1 else f"{own} = {factor * value:.4g} {usual}"

    def explain(self, amount: float) -> str | None:
        """If the column's name does not settle what an amount is."""
        if not self.seconds or _named(self.column, _POWER) or _named(self.column, _ENERGY):
            return None
        if self.is_rate:
            return f"If {self.column!r} is in kW, that is {amount * self.seconds / 3600:.4g} kWh."
        return (
            f"Each value of {self.column!r} was read as the amount in its interval. If they are "
            f"rates in kW, the buffer is {amount * self.seconds / 3600:.4g} kWh: fit with --rate."
        )


def is_power(trace: Trace) -> bool:
    """Whether its rows are intervals of known length, and its name says that they hold watts."""
    is_timed = reading_of(trace)[0] is not None and trace.time_unit == "s"
    return is_timed and _named(trace.column, _POWER) is not None


def unit_of(trace: Trace) -> Unit:
    """A column of watts holds rates, even if it was read as amounts."""
    row_time, is_rate = reading_of(trace)
    if row_time is None or trace.time_unit == "row":
        return Unit(trace.column)
    return Unit(trace.column, 1.0 if is_rate else row_time, is_rate or is_power(trace))


def require_same(*columns: str) -> None:
    named = [_named(column, _POWER) or _named(column, _ENERGY) for column in columns]
    if None not in named and len(set(named)) > 1:
        raise ValueError(
            f"{columns[0]!r} is in {named[0]} and {columns[1]!r} in {named[1]}. Supply and demand "
            "must have one unit."
        )
