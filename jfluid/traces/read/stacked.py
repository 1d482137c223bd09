"""Tables that stack several series, such as a meter's import and export."""

import contextlib
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jfluid.traces.read import cells, columns
from jfluid.traces.read.intervals import usual_step
from jfluid.traces.read.table import Table

_SERIES_NAME = re.compile(
    r"(?i)(entity|sensor|series|register|channel|meter|statistic)[ _]?(id|name)?"
)
_MOST_LISTED = 8
_SHARED = 0.2  # of the rows repeat a stamp; a change of the clock repeats far fewer
_FULL = 0.6  # of the stamps, on average, are in each series


def wishes_of(where: Mapping[str, object] | None, names: list[str]) -> dict[int, str]:
    """The value that each of some columns must have."""
    if not isinstance(where, Mapping | None):
        raise ValueError(
            f'where must be a dict such as {{"register": "import"}}, but is {where!r}.'
        )
    return {
        columns.find(name, names): cells.as_text(value) for name, value in (where or {}).items()
    }


def _listed(column: pd.Series) -> str:
    values = [cells.as_text(value) for value in column.astype(object).unique()]
    return ", ".join(map(repr, values[:_MOST_LISTED])) + ", ..." * (len(values) > _MOST_LISTED)


def _is_same(field: str, wish: str) -> bool:
    with contextlib.suppress(ValueError):
        return field == wish or (float(field) == float(wish) and "." in field + wish)
    return False


def kept(
    data: pd.DataFrame, wishes: dict[int, str], names: list[str], notes: list[str]
) -> pd.DataFrame:
    """The rows that have these values."""
    for i, wish in wishes.items():
        fitting = [v for v in data[i].astype(object).unique() if _is_same(cells.as_text(v), wish)]
        if not fitting:
            raise ValueError(f"No row has {names[i]}={wish}. Its values are {_listed(data[i])}.")
        size, data = len(data), data[data[i].isin(fitting)]
        notes.append(
            f"{size - len(data):,} rows were left out, whose {names[i]!r} is not {wish!r}."
        )
    return data


def _parts_stamps(label: pd.Series, times: pd.Series) -> bool:
    """Whether the stamps repeat by this label: each series has most, or its own even ones."""
    pairs = pd.DataFrame({"time": times, "label": label}).drop_duplicates()
    counts, stamps = times.value_counts(), times.nunique()
    is_regular = (counts == counts.median()).mean() > 0.7  # events share their stamps by chance
    if is_regular and len(pairs) >= max(_FULL * label.nunique(), 1.5) * stamps:
        return True
    commonest = pairs["time"][pairs["label"] == label.mode().iloc[0]].sort_values()
    is_even = len(commonest) > 5 and usual_step(np.diff(commonest)) is not None
    return is_even and len(pairs) > 0.99 * len(times)


def require_one_series(table: Table, times: pd.Series, used: list[int]) -> None:
    """Refuse rows that belong to several series, and name those."""
    others = [i for i in range(len(table.names)) if i not in used]
    known = [i for i in others if i in table.labels or _SERIES_NAME.fullmatch(table.names[i])]
    suspects = others if times.duplicated().mean() > _SHARED else known
    if not suspects:
        return
    data = table.read(suspects)[0].loc[times.index]
    varied = [i for i in suspects if data[i].nunique() > 1]
    labels = [i for i in varied if i in known or _parts_stamps(data[i], times)]
    if labels:
        labels.sort(key=lambda i: cells.is_number(cells.as_text(data[i].iloc[0])))
        series = "; ".join(f"{table.names[i]!r} is {_listed(data[i])}" for i in labels[:3])
        example = f"{table.names[labels[0]]}={cells.as_text(data[labels[0]].iloc[0])}"
        raise ValueError(
            f"The rows are of several series: {series}. Choose one, as with --where {example}. To "
            "add them all up, give --events and --bin."
        )
