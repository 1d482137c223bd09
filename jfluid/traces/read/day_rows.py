"""Tables with a row for each day, and a column for each interval of the day."""

import re

import numpy as np
import pandas as pd

from jfluid.traces.read import cells, stamps
from jfluid.traces.read.table import Table, slots_of_a_day


def unfolded(table: Table) -> Table:
    """The same table with a row for each interval, if it is of this kind."""
    slots, step = slots_of_a_day(table.names)
    others = [i for i in range(len(table.names)) if i not in slots]
    is_date = stamps.is_stamp
    dates = [
        i for i in others if any(is_date(f) or stamps.COMPACT.fullmatch(f) for f in table.sample[i])
    ]
    if not slots or not dates:
        return table
    # Sums and means of the day, beside its intervals, are no part of the series.
    labels = [i for i in others if i not in dates and not _is_summary(table, i)]
    kept = [dates[0], *labels]
    seconds = step * np.arange(len(slots))
    clocks = np.array([f"{s // 3600:02}:{s // 60 % 60:02}" for s in np.minimum(seconds, 86399)])

    def read(columns: list[int]) -> tuple[pd.DataFrame, list[str]]:
        data, notes = table.read([*kept, *slots])
        values = np.column_stack(
            [[cells.as_text(v) for v in data[i].astype(object)] for i in slots]
        )
        # A day on which the clocks go back has an extra hour, whose columns are blank otherwise.
        is_kept = (seconds < 86400) | ~np.vectorize(cells.is_missing)(values)
        day, slot = np.nonzero(is_kept)
        is_extra = seconds[slot] >= 86400
        slot_clock = np.where(is_extra, slot - 3600 // step, slot)
        long = [[cells.as_text(v) for v in data[i].astype(object)] for i in kept]
        series = [np.array(column, object)[day] for column in long]
        series[1:1] = [clocks[slot_clock].astype(object), values[is_kept].astype(object)]
        index = pd.RangeIndex(1, len(day) + 1, name="interval")
        note = f"Each row was read as a day of {86400 // step} intervals."
        return pd.DataFrame({i: series[i] for i in columns}, index, dtype=object), [*notes, note]

    names = [table.names[dates[0]], "time of day", "value", *(table.names[i] for i in labels)]
    values = [field for i in slots for field in table.sample[i][:10]]
    sample = [table.sample[dates[0]], clocks.tolist(), values, *(table.sample[i] for i in labels)]
    return Table(names, sample, read, table.separator, tuple(range(3, len(names))))


def _is_summary(table: Table, column: int) -> bool:
    sample = table.sample[column]
    is_named_so = re.search(r"(?i)tot|sum|mean|av(era)?g|max|min|peak|qual", table.names[column])
    are_fractions = any(cells.is_number(field) and not field.isdecimal() for field in sample)
    return bool(is_named_so) or are_fractions
