"""The times and values of one series in a table."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jfluid.traces.read import cells, columns, stacked, stamps
from jfluid.traces.read.cells import Column, Exact
from jfluid.traces.read.table import Table
from jfluid.traces.trace import Calendar

_DAYS_TO_1970 = 25569  # in a spreadsheet
_UNITS = {
    "nanoseconds": (1e-9, r"ns|nanos\w*"),
    "microseconds": (1e-6, r"[uµμ]s|micros\w*"),
    "milliseconds": (1e-3, r"ms|msec|millis\w*"),
    "seconds": (1.0, r"s|secs?|seconds?"),
    "minutes": (60.0, r"min(ute)?s?"),
    "hours": (3600.0, r"h|hours?"),
    "days": (86400.0, r"d|days?"),
}


class Choice(NamedTuple):
    """The options of `read_trace` that say what the columns hold."""

    column: str | int | None
    time_column: str | int | None
    where: Mapping[str, object] | None
    time_unit: str | None
    dayfirst: bool | None
    decimal: str | None
    dt: float | None
    events: bool | None
    counter: bool | None


class Measurements(NamedTuple):
    name: str | None  # None: each row is an event of size 1
    calendar: Calendar | None
    values: Column | Exact  # exact for a counter
    notes: list[str]


def _unit_in(text: str, before: str = "") -> str | None:
    matches = (u for u, (_, s) in _UNITS.items() if re.fullmatch(rf"(?i){before}({s})\W*", text))
    return next(matches, None)


def _numeric_times(
    column: pd.Series, name: str, table: Table, choice: Choice, notes: list[str]
) -> Calendar:
    """Times given as plain numbers: seconds, unless their name or their size says otherwise."""
    mark = choice.decimal or ("." if table.separator == "," else None)
    exact = cells.numbers(column, name, table.separator, mark, exact=True)
    if (is_missing := exact != exact).any():
        raise ValueError(f"{cells.place(column, name, is_missing.argmax())} has no time.")
    size, elapsed = float(exact.min()), (exact - exact.min()).astype(float)
    unit = _unit_in(choice.time_unit) if choice.time_unit else _unit_in(name, r".*[\W_]")
    # Seconds would not be whole minutes of a day, with ever more decimals.
    are_minutes = (abs(1440 * elapsed - (1440 * elapsed).round()) < 0.02).all() and (
        abs(1e4 * elapsed - (1e4 * elapsed).round()) > 0.01
    ).any()
    if (
        unit is None
        and 2e4 < size < 8e4
        and (are_minutes or re.search(r"(?i)date|stamp|datum", name))
    ):
        notes.append(f"Column {name!r} was read as the time, in a spreadsheet's days.")
        return Calendar(
            round(86400 * (size - _DAYS_TO_1970)), (86400 * elapsed).round(), None, "date"
        )
    # Of the units since 1970, only one gives a year between 1973 and 5138.
    unit = unit or list(_UNITS)[3 - sum(size > bound for bound in (1e11, 1e14, 1e17))]
    notes.append(f"Column {name!r} was read as the time, in {unit}.")
    scale = _UNITS[unit][0]
    elapsed = elapsed * scale if scale >= 1 else elapsed / round(1 / scale)
    if 1e8 < size * scale < 1e11:
        return Calendar(size * scale, elapsed, 0 * elapsed, "date")
    return Calendar(size * scale, elapsed, None, "time")


def _joined(parts: dict[str, pd.Series]) -> pd.Series:
    """One stamp from a date and a clock, or from a year, a month and so on."""
    if len(parts) == 1 and parts["stamp"].dtype.kind in "mMO":
        return parts["stamp"]
    text = {role: [cells.as_text(v) for v in part.astype(object)] for role, part in parts.items()}
    stamped = []
    for row in (
        dict(zip(text, fields, strict=True)) for fields in zip(*text.values(), strict=True)
    ):
        date = (
            row["stamp"]
            if "stamp" in row
            else "{year} {name} {day}".format(
                year=row.get("year", ""), name=stamps.month_name(row["month"]), day=row["day"]
            )
        )
        if "hour" in row:
            row["clock"] = ":".join(row.get(r, "").zfill(2) for r in ("hour", "minute", "second"))
        if "clock" in row:
            date = re.sub(r"[ T]0?0:00(:00)?(\.0+)?$", "", date) + " " + (row["clock"] or "?")
        stamped.append(f"{date} {row.get('zone', '') * (':' in date)}".strip())
    return pd.Series(stamped, next(iter(parts.values())).index, object)


def read(table: Table, choice: Choice) -> Measurements:
    """Read the columns that the choice names, or that are the only ones to fit."""
    if choice.time_unit is not None and not _unit_in(str(choice.time_unit)):
        raise ValueError(
            f"time_unit must be s, ms, us, ns, min, h or d, but is {choice.time_unit!r}."
        )
    names, wishes = table.names, stacked.wishes_of(choice.where, table.names)
    wants_times = bool(choice.time_unit or choice.events)
    layout = columns.layout_of(table, choice.column, choice.time_column, list(wishes), wants_times)
    if choice.time_unit and "number" not in layout.times:
        raise ValueError(
            "--time-unit is for times that are plain numbers: name them with --time-column."
        )
    used = [*layout.times.values(), *([] if layout.value is None else [layout.value])]
    data, notes = table.read(list(dict.fromkeys([*used, *wishes])))
    if doubt := columns.unread_times(table, layout):
        if choice.dt is None:
            raise ValueError(
                f"{doubt} Write them as 2024-01-31 23:00, or give the interval with --dt."
            )
        notes.append(doubt)
    data = stacked.kept(data, wishes, names, notes)
    if len(data) < 2:
        raise ValueError(f"A trace needs at least two rows, but has {len(data)}.")

    calendar = None
    if layout.times:
        name, parts = names[used[0]], {role: data[i] for role, i in layout.times.items()}
        if "number" in parts:
            calendar = _numeric_times(parts["number"], name, table, choice, notes)
        else:
            calendar = stamps.read(_joined(parts), name, choice.dayfirst)
        if not choice.events:
            times = pd.Series(calendar.elapsed, data.index)
            stacked.require_one_series(table, times, [*used, *wishes])
    if layout.value is None:
        return Measurements(None, calendar, np.ones(len(data)), notes)
    name, column = names[layout.value], data[layout.value]
    values = cells.numbers(column, name, table.separator, choice.decimal, bool(choice.counter))
    if (is_negative := values.astype(float) < 0).any():
        row = is_negative.argmax()
        raise ValueError(f"{cells.place(column, name, row)}, {column.iloc[row]} is negative.")
    return Measurements(name, calendar, values, notes)
