"""What an amount means, in the unit that a column's name gives."""

import re
from typing import NamedTuple

SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_POWER = re.compile(r"(?<![A-Za-z])([kKMG]?W|[kmg]w|watts?)(?![A-Za-z/])")
_ENERGY = re.compile(r"(?<![A-Za-z])([kKMG]?W[hH]|[kmg]?wh)(?![A-Za-z/])")
_ELECTRIC = re.compile(r"(?i)solar|(?<![a-z])pv|power|grid|batter|inverter|elec")

_STUFF = r"m\^?3|m³|ft\^?3|ft³|[Mm]?[Ll]|[kKMGT]?(?:i?B|b|bits?|bytes?)"
_SECONDS_IN_A_NAME = SECONDS_IN | {"sec": SECONDS_IN["s"], "day": SECONDS_IN["d"]}
_FLOW = re.compile(
    rf"(?<![A-Za-z])(?:({_STUFF}) ?(?:/|_?per_?|p(?=s))({'|'.join(_SECONDS_IN_A_NAME)})"
    r"|(m3)_?s)(?![A-Za-z])"
)
_NAMED_FLOWS = {"cfs": "ft³", "cumecs": "m³", "cms": "m³"}


def _named(column: str, pattern: re.Pattern) -> str | None:
    if not (found := pattern.findall(column)):
        return None
    prefix = {"k": "k", "m": "M", "g": "G"}.get(found[-1][0].lower(), "")
    return prefix + ("W" if pattern is _POWER else "Wh")


def names_power(column: str) -> bool:
    return _named(column, _POWER) is not None


class _FlowUnit(NamedTuple):
    """A unit of rate, as an amount in so many seconds."""

    rate: str
    amount: str
    seconds: float


def _flow_in(column: str) -> _FlowUnit | None:
    if power := _named(column, _POWER):
        return _FlowUnit(power, f"{power}h", 3600.0)
    for word in re.findall(r"[a-z]+", column.lower()):
        if word in _NAMED_FLOWS:
            return _FlowUnit(f"{_NAMED_FLOWS[word]}/s", _NAMED_FLOWS[word], 1.0)
    if not (found := _FLOW.search(column)):
        return None
    stuff = found[1] or found[3]
    per = found[2] or "s"
    stuff = re.sub(r"b$", "bit", re.sub(r"\^?3", "³", stuff))
    return _FlowUnit(f"{stuff}/{per}", stuff, _SECONDS_IN_A_NAME[per])


class Unit(NamedTuple):
    """The model's unit of amount: one of a column's values, or that kept up for some seconds."""

    column: str
    seconds: float = 0.0
    is_rate: bool = False  # if not, `seconds` is only what would hold if the values were rates

    @property
    def name(self) -> str:
        """The unit's name, as it stands in a model file."""
        if not self.is_rate:
            return self.column
        flow = _flow_in(self.column)
        if flow and self.usual[0] == 1:
            return flow.amount
        seconds = "s" if self.seconds == 1 else f"{self.seconds:g} s"
        return f"{flow.rate if flow else self.column} × {seconds}"

    @property
    def usual(self) -> tuple[float, str]:
        """The unit that people would use, as the factor that converts to it and its name."""
        if not self.is_rate:
            return 1.0, _named(self.column, _ENERGY) or f"units of {self.column!r}"
        if flow := _flow_in(self.column):
            return self.seconds / flow.seconds, flow.amount
        return self.seconds, f"{self.column!r} × s"

    def rate(self, time_unit: str) -> tuple[float, str]:
        """As `usual`, for a rate."""
        if self.is_rate:
            flow = _flow_in(self.column)
            return self.seconds, flow.rate if flow else f"units of {self.column!r}"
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
        """A sentence on what an amount means, if the column's name leaves that open."""
        flow = _flow_in(self.column)
        if not self.seconds or _named(self.column, _ENERGY) or (flow and self.is_rate):
            return None
        in_kwh = f"{amount * self.seconds / 3600:.4g} kWh"
        is_electric = bool(_ELECTRIC.search(self.column))
        if self.is_rate:
            if is_electric:
                return f"If {self.column!r} is in kW, that is {in_kwh}."
            return f"That is as much as one unit of {self.column!r} gives in {amount:,.0f} s."
        as_amounts = f"Each value of {self.column!r} was read as the amount in its interval."
        if is_electric:
            return f"{as_amounts} If they are in kW, the buffer is {in_kwh}: fit with --rate."
        return f"{as_amounts} If they are rates, fit with --rate."


def require_same(*columns: str) -> None:
    flows = [_flow_in(column) for column in columns]
    named = [f.rate if f else _named(c, _ENERGY) for c, f in zip(columns, flows, strict=True)]
    if None not in named and len(set(named)) > 1:
        raise ValueError(
            f"{columns[0]!r} is in {named[0]} and {columns[1]!r} in {named[1]}. They must have one "
            "unit."
        )
