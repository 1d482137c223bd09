"""Reading a trace from a file, an array or a pandas object."""

import csv
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jfluid.models import checks
from jfluid.traces.trace import Trace

if TYPE_CHECKING:
    from jfluid.traces.cells import Column

Readable: TypeAlias = Any
"""A path, a trace, an array, a list, or a pandas object."""


def read_trace(
    path: Readable,
    column: str | int | None = None,
    *,
    bin: float | None = None,
    dt: float | None = None,
    rate: bool = False,
    events: bool | None = None,
    time_column: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Trace:
    """Read measurements. Time is in seconds if there are stamps, and in rows if there are none.

    Args:
        path: A CSV or similar text file, which may be compressed; an xlsx file; an array; or a
            pandas Series or DataFrame, whose index may hold the stamps.
        column: The column of values: its name, a unique part of its name, or its number from 0.
        bin: The width, in seconds, of the bins in which to add up events or to merge intervals.
        dt: The length of each row's interval in seconds, if the stamps do not give it.
        rate: The values are rates per second, and not the amounts in their intervals.
        events: Whether each row is an event with a size. By default, if the stamps are uneven.
        time_column: The column of times, if it is not the first that looks like one.
        dayfirst: Whether 01/02/2024 is the first of February. Needed only if both orders fit.
        decimal: The decimal mark, "." or ",". Needed only if the values do not show it.
        sheet: The sheet of a workbook. Needed only if several hold data.
    """
    from jfluid.traces.intervals import to_rates

    for option, length in (("bin", bin), ("dt", dt)):
        if length is not None:
            positive = "a number of seconds above 0"
            checks.require(
                checks.as_scalar(length, option), option, lambda v: (v > 0) & (v < np.inf), positive
            )
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}.")
    notes: list[str] = []
    if isinstance(path, str | os.PathLike):
        try:
            times, values, name = _from_file(
                Path(path), column, time_column, dayfirst, decimal, sheet, notes
            )
        except csv.Error as error:
            raise ValueError(f"{path} is not a table: {error}.") from error
    else:
        times, values, name = _from_memory(path, column, time_column)
    if name is None:
        name, events = "events", True
    rates, interval = to_rates(
        times, values, dt and float(dt), bin and float(bin), rate, events, notes
    )
    return Trace(
        rates, interval, name, "row" if times is None and dt is None else "s", tuple(notes)
    )


def as_trace(trace: Readable) -> Trace:
    """A trace, or whatever `read_trace` reads with no options."""
    return trace if isinstance(trace, Trace) else read_trace(trace)


def _from_file(
    path: Path,
    column: str | int | None,
    time_column: str | int | None,
    dayfirst: bool | None,
    decimal: str | None,
    sheet: str | None,
    notes: list[str],
) -> "tuple[Column | None, Column, str | None]":
    from jfluid.traces import cells, columns
    from jfluid.traces.table import find_table

    table = find_table(path, sheet, decimal)
    layout = columns.layout_of(table, column, time_column)
    wanted = [*layout.times, *([] if layout.value is None else [layout.value])]
    text, names, separator = table.read(wanted), table.names, table.separator
    if table.first_line > 1:
        notes.append(f"The data begin on line {table.first_line + 1}.")
    del table

    # Exports that were joined repeat their header, and reports end with a total or a remark.
    first, size = text[wanted[0]], len(text)
    text = text[first != names[wanted[0]]] if not names[wanted[0]].isdigit() else text
    while len(text) > max(size - 10, 1) and not cells.looks_like_data(
        last := text[wanted[0]].iloc[-1]
    ):
        if not layout.times and last.lower() in cells.MISSING:
            break
        text = text.iloc[:-1]
    if len(text) < size:
        notes.append(f"{size - len(text)} repeated header or closing rows were left out.")

    times = None
    if layout.times:
        name, stamps = names[layout.times[0]], text[layout.times[0]]
        if cells.is_number(stamps.iloc[0]):
            numbers = cells.numbers(
                stamps, name, separator, decimal or ("." if separator == "," else None)
            )
            if np.isnan(numbers).any():
                raise ValueError(f"Line {stamps.index[np.isnan(numbers)][0]} has no time.")
            times = columns.numeric_seconds(numbers, name, notes)
        else:
            stamps = stamps + " " + text[layout.times[1]] if len(layout.times) > 1 else stamps
            times = cells.seconds(stamps, name, dayfirst)
    if layout.value is None:
        return times, np.ones(len(text)), None
    name = names[layout.value]
    values = cells.numbers(text[layout.value], name, separator, decimal)
    if (values < 0).any():
        line = text.index[values < 0][0]
        raise ValueError(
            f"In column {name!r}, line {line}, {text[layout.value][line]} is negative."
        )
    return times, values, name


def _from_memory(
    data: Readable, column: str | int | None, time_column: str | int | None
) -> "tuple[Column | None, Column, str | None]":
    import pandas as pd

    from jfluid.traces.table import MAX_ROWS

    times, name = None, "value"
    if isinstance(data, pd.DataFrame):
        stamps = (
            [time_column]
            if time_column is not None
            else list(data.select_dtypes(["datetime", "datetimetz"]))
        )
        data = data.set_index(stamps[0]) if stamps else data
        choices = list(data.select_dtypes("number")) if column is None else [column]
        if len(choices) != 1 or choices[0] not in data:
            raise ValueError(f"Choose one of the columns {list(data)} with `column`.")
        data = data[choices[0]]
    if isinstance(data, pd.Series):
        index = data.index.to_timestamp() if isinstance(data.index, pd.PeriodIndex) else data.index
        if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
            if index.hasnans:
                raise ValueError("The index has missing stamps.")
            times = (index - index.min()).total_seconds().to_numpy()
        elif time_column is not None:
            times = checks.as_floats(index.to_numpy(), "The times")
        name = name if data.name is None else str(data.name)
        data = data.to_numpy(float, na_value=np.nan) if data.dtype.kind in "fiub" else data.tolist()
    values = checks.as_floats(data, "The trace")
    if values.ndim != 1 or len(values) > MAX_ROWS:
        raise ValueError(
            f"A trace must be a row of at most {MAX_ROWS:,} values, but has shape {values.shape}."
        )
    checks.require(values, "trace", lambda v: ~(v < 0) & (v != np.inf), "finite and not negative")
    return times, values, name
