"""Reading a trace from a file, or from data in memory."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from jfluid.support import progress
from jfluid.traces.trace import Trace

Readable: TypeAlias = Any
"""A path or a list of them, a trace, an array, a list, or a pandas or xarray object."""


@progress.waiting("Reading the trace")
def read_trace(
    path: Readable,
    column: str | int | Sequence[str | int] | None = None,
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
    part: str | None = None,
) -> Trace:
    """Read measurements. Time is in seconds if there are stamps, and in rows if there are none.

    Args:
        path: A CSV or similar text file, which may be compressed; JSON; xlsx; Parquet; NEM12
            or Green Button; a list of such files of one series; an array; or a pandas or xarray
            object, whose index may hold the stamps.
        column: The column of values: its name, a unique part of its name, or its number from 0.
            A list of columns is added up, and a blank counts as 0 where another has a value.
        bin: The width, in seconds, of the bins in which to add up events or to merge intervals.
        dt: The length of each row's interval in seconds, if the stamps do not give it.
        rate: The values are rates per second, and not the amounts in their intervals. On uneven
            stamps, each holds until the next, and a `bin` has their mean.
        events: Whether each row is an event with a size, so that time without a row is empty. By
            default, if the stamps are uneven.
        time_column: The column of times, if it is not the first that looks like one.
        dayfirst: Whether 01/02/2024 is the first of February. Needed only if both orders fit.
        decimal: The decimal mark, "." or ",". Needed only if the values do not show it.
        sheet: The sheet of a workbook. Needed only if several hold data.
        counter: Whether the values are a running total, whose differences are the amounts. By
            default, a column that looks like one is refused.
        where: The rows to keep, of several series in one table, such as {"register": "import"}.
            With a list of values, their rows are added up by their stamps.
        time_unit: The unit of times that are plain numbers: "s", "ms", "us", "ns", "min", "h"
            or "d".
        part: For signed values, "positive" or "negative": the size of that part of each. The
            other part counts as 0.

    Example:
        >>> jf.read_trace([6, 0, 9, 3], dt=60.0).rates.tolist()
        [0.1, 0.0, 0.15, 0.05]
    """
    # These load pandas, which nothing else needs.
    from jfluid.traces.read.assembly import Origin
    from jfluid.traces.read.measurements import Choice

    choice = Choice(
        column, time_column, where, time_unit, dayfirst, decimal, dt, events, counter, part
    )
    return Origin(path, sheet, decimal).trace(choice, bin, rate)


def as_trace(trace: Readable) -> Trace:
    """A trace, or whatever `read_trace` reads with no options."""
    return trace if isinstance(trace, Trace) else read_trace(trace)
