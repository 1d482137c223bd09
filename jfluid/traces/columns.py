"""Which column holds the times, and which the values."""

import difflib
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jfluid.traces import cells
from jfluid.traces.cells import Column
from jfluid.traces.table import Table

_TIME_NAME = re.compile(
    r"(?i)(.*[\W_])?(t|ts|time ?(stamp)?|date(time)?|epoch"
    r"|unix\w*|seconds?|datum|zeit\w*)([\W_].*)?"
)
_COUNTER_NAME = re.compile(r"(?i)\d+|#|index|id|row|no\.?|nr\.?|unnamed.*")


class Layout(NamedTuple):
    """The columns to read."""

    times: list[int]  # none, one, or a date and a time of day
    value: int | None  # None: each row is an event of size 1


def _find(wanted: str | int, names: list[str]) -> int:
    """By its name, its number from 0, or a part of its name that no other has."""
    text = str(wanted).strip()
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return wanted
    for matches in (
        lambda n: n == text,
        lambda n: n.lower() == text.lower(),
        lambda n: text.lower() in n.lower(),
    ):
        found = [i for i, name in enumerate(names) if matches(name)]
        if len(found) == 1:
            return found[0]
        if text.isdigit() and int(text) < len(names):
            return int(text)
        if found:
            raise ValueError(f"{text!r} fits several columns: {[names[i] for i in found]}.")
    nearest = difflib.get_close_matches(text, names, 1)
    advice = f"Did you mean {nearest[0]!r}?" if nearest else f"The columns are {names}."
    raise ValueError(f"There is no column {text!r}. {advice}")


def _share(sample: pd.Series, test: object) -> float:
    present = sample[~sample.str.lower().isin(cells.MISSING)]
    return float(present.map(test).mean()) if len(present) else 0.0


def _is_monotone(sample: pd.Series) -> bool:
    steps = pd.to_numeric(sample.str.replace(",", "."), errors="coerce").diff().dropna()
    return len(steps) > 0 and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.97 and steps.any()


def layout_of(table: Table, column: str | int | None, time_column: str | int | None) -> Layout:
    """Choose the columns, or say why the user must."""
    names, sample = table.names, table.sample
    value = None if column is None else _find(column, names)
    others = [i for i in range(len(names)) if i != value]
    stamps = [i for i in others if _share(sample[i], cells.is_stamp) > 0.5]
    numeric = [i for i in others if _share(sample[i], cells.is_number) > 0.5]
    rising = [
        i for i in numeric if len(numeric) + (value is not None) > 1 and _is_monotone(sample[i])
    ]
    if time_column is not None:
        times = [_find(time_column, names)]
    else:
        named = [i for i in rising if _TIME_NAME.fullmatch(names[i])]
        times = stamps[:1] or named[:1] or [i for i in rising if names[i] == "0"]
    if times and times[0] in stamps:
        clocks = [
            i
            for i in stamps
            if re.fullmatch(r"[\d:.]+( ?[AP]M)?", sample[i][0]) and ":" in sample[i][0]
        ]
        dates = [i for i in stamps if ":" not in sample[i][0]]
        if times[0] in clocks + dates and clocks and dates:
            times = [dates[0], clocks[0]]
    if value is None:
        counters = [i for i in rising if _COUNTER_NAME.fullmatch(names[i]) and i == 0]
        candidates = [i for i in numeric if i not in times + counters]
        if len(candidates) > 1:
            comma = " If a comma is the decimal mark, say so with --decimal ,"
            raise ValueError(
                f"Several columns hold values: {[names[i] for i in candidates]}. Choose one with "
                f"--column.{comma * (names == ['0', '1'] and table.separator == ',')}"
            )
        unread = [i for i in others if i not in stamps + numeric and not names[i].isdigit()]
        if not candidates and (unread or not times):
            raise ValueError(
                f"No column holds plain numbers: the first row is {list(sample.iloc[0])}."
            )
        value = candidates[0] if candidates else None
    return Layout(times, value)


def numeric_seconds(values: Column, name: str, notes: list[str]) -> Column:
    """Times given as plain numbers: seconds, unless their size or their name says otherwise."""
    size, unit, scale = np.nanmin(values), "seconds", 1.0
    if size > 1e11 or re.search(r"(?i)[\W_](ms|millis\w*)\b", name):
        digits = 3 * (1 + int(size > 1e14) + int(size > 1e17))
        unit, scale = {3: "milli", 6: "micro", 9: "nano"}[digits] + "seconds", 10.0**-digits
    elif re.search(r"(?i)date|stamp|datum", name) and 2e4 < size < 8e4:
        unit, scale = "a spreadsheet's days", 86400.0
    elif re.search(r"(?i)date|datum", name) and 1.9e7 < size < 2.2e7:
        unit, scale = "dates, as YYYYMMDD", 86400.0
        values = (
            pd.to_datetime(values.astype(int).astype(str)).to_numpy("datetime64[D]").astype(float)
        )
    elif match := re.search(r"(?i)[\W_](min|h|hours?|days?)\b", name):
        unit, scale = match[1], {"m": 60.0, "h": 3600.0, "d": 86400.0}[match[1][0].lower()]
    notes.append(f"Column {name!r} was read as the time, in {unit}.")
    times = (values - size) * scale
    return times.round() if "spreadsheet" in unit else times
