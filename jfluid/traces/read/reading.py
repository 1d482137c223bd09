"""Reading a trace from a file, or from data in memory."""

import csv
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jfluid.models import checks
from jfluid.support import files, progress
from jfluid.traces import units
from jfluid.traces.trace import Calendar, Trace

if TYPE_CHECKING:
    from jfluid.traces.read.measurements import Choice, Measurements
    from jfluid.traces.read.table import Table

Readable: TypeAlias = Any
"""A path, a trace, an array, a list, or a pandas or xarray object."""


@progress.waiting("Reading the trace")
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
    counter: bool | None = None,
    where: Mapping[str, object] | None = None,
    time_unit: str | None = None,
) -> Trace:
    """Read measurements. Time is in seconds if there are stamps, and in rows if there are none.

    Args:
        path: A CSV or similar text file, which may be compressed; JSON; an xlsx file; an
            array; or a pandas or xarray object, whose index may hold the stamps.
        column: The column of values: its name, a unique part of its name, or its number from 0.
        bin: The width, in seconds, of the bins in which to add up events or to merge intervals.
        dt: The length of each row's interval in seconds, if the stamps do not give it.
        rate: The values are rates per second, and not the amounts in their intervals.
        events: Whether each row is an event with a size. By default, if the stamps are uneven.
        time_column: The column of times, if it is not the first that looks like one.
        dayfirst: Whether 01/02/2024 is the first of February. Needed only if both orders fit.
        decimal: The decimal mark, "." or ",". Needed only if the values do not show it.
        sheet: The sheet of a workbook. Needed only if several hold data.
        counter: Whether the values are a running total, whose differences are the amounts. By
            default, a column that looks like one is refused.
        where: The rows to keep, of several series in one table, such as {"register": "import"}.
        time_unit: The unit of times that are plain numbers: "s", "ms", "us", "ns", "min", "h"
            or "d".

    Example:
        >>> jf.read_trace([6, 0, 9, 3], dt=60.0).rates.tolist()
        [0.1, 0.0, 0.15, 0.05]
    """
    from jfluid.traces.read.measurements import Choice

    choice = Choice(column, time_column, where, time_unit, dayfirst, decimal, dt, events, counter)
    return read_together(path, [column], choice, bin=bin, rate=rate, sheet=sheet)[0]


def read_together(
    path: Readable,
    columns: Sequence[str | int | None],
    choice: "Choice",
    *,
    bin: float | None,
    rate: bool,
    sheet: str | None,
    watts_are_rates: bool = False,
) -> list[Trace]:
    """Several columns of one table. A row that lacks one of them lacks all."""
    from jfluid.traces.read import measurements

    dt, decimal, counter = choice.dt, choice.decimal, choice.counter
    for option, length in (("bin", bin), ("dt", dt)):
        if length is not None:
            positive = "a number of seconds from 1e-30 to 1e30"
            checks.require(
                checks.as_scalar(length, option),
                option,
                lambda v: (v >= 1e-30) & (v <= 1e30),
                positive,
            )
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}.")
    if counter and rate:
        raise ValueError("A counter is a total of amounts, so it cannot be read as rates too.")
    dt, bin = (None if length is None else float(length) for length in (dt, bin))
    choice = choice._replace(dt=dt)
    try:
        table, choices = _table_of(path, sheet, choice, columns)
        series = [measurements.read(table, one) for one in choices]
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}.") from error
    if len(series) > 1 and len({len(one.values) for one in series}) == 1:
        is_missing = np.any([one.values != one.values for one in series], 0)
        series = [one._replace(values=np.where(is_missing, np.nan, one.values)) for one in series]
    traces = [_trace_of(one, choice, bin, rate) for one in series]
    if watts_are_rates and not rate and units.is_power(traces[0]):
        return [_trace_of(one, choice, bin, True) for one in series]
    return traces


def _trace_of(series: "Measurements", choice: "Choice", width: float | None, rate: bool) -> Trace:
    from jfluid.traces.read import counters, intervals

    (name, calendar, values, _), notes = series, list(series.notes)
    dt, events = choice.dt, choice.events
    times = None if calendar is None else calendar.elapsed
    unit = "row" if times is None and dt is None else "s"
    if name is None:
        if choice.counter:
            raise ValueError("There is no column of values to read as a counter.")
        name, events = "events", True
    if choice.counter:
        rises = counters.amounts(times, values, name, dt, width, notes)
        rows, row_time = intervals.merged(rises, width, False, notes), None
    else:
        if times is not None:
            times, values = intervals.in_order(times, values, notes)
        if choice.counter is None:
            counters.require_amounts(values, name, has_times=times is not None)
        rows, row_time = intervals.to_rates(times, values, dt, width, rate, events, notes)
    calendar = Calendar(0.0, rows.starts) if calendar is None else calendar.at(rows.starts)
    return Trace(rows.values, rows.dt, name, unit, tuple(notes), calendar, row_time, rate)


def as_trace(trace: Readable) -> Trace:
    """A trace, or whatever `read_trace` reads with no options."""
    return trace if isinstance(trace, Trace) else read_trace(trace)


def _table_of(
    given: Readable, sheet: str | None, choice: "Choice", columns: Sequence[str | int | None]
) -> "tuple[Table, list[Choice]]":
    """The table, and a choice for each column in its terms: a pandas label need not be text."""
    from jfluid.traces.read import dialect, in_memory, json_table, unpacking

    if not isinstance(given, str | os.PathLike):
        data = in_memory.as_pandas(given)
        table = in_memory.table_of(data, has_times=choice.time_column is not None)
        if data.ndim == 1:
            is_indexed = len(table.names) > 1 and data.dtype.kind not in "mM"
            index = len(table.names) - 1 if choice.time_column is not None else None
            return table, [choice._replace(column=0 if is_indexed else None, time_column=index)]
        labels = list(data.columns)
        time, *columns = (
            labels.index(c) if c in labels else c for c in (choice.time_column, *columns)
        )
        return table, [choice._replace(column=column, time_column=time) for column in columns]
    path, choices = Path(given), [choice._replace(column=column) for column in columns]
    content = unpacking.contents(path)
    if isinstance(content, dict):
        from jfluid.traces.read import workbook

        return workbook.table_of(content, path, sheet), choices
    text = files.decode(content)
    return json_table.table_of(text, path) or dialect.table_of(text, path, choice.decimal), choices
