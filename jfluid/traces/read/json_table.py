"""The table in JSON: a list of records, JSON Lines, or the reply to a Prometheus range query."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from jfluid.traces.read import cells
from jfluid.traces.read.table import MAX_ROWS, Table, sample_of

Fields = dict[str, str]

_DEPTH = 8
_MOST_FIELDS = 10 * MAX_ROWS
_ABOVE = re.compile(r"(\s*+(//|#|```).*\n)*+")  # comments, or a Markdown fence
_SURELY_JSON = re.compile(r"\s*(\{|\[\s*\{)")


def _parsed(text: str) -> object:
    """Numbers stay text, with all their digits."""
    decoder = json.JSONDecoder(parse_int=str, parse_float=cells.as_unambiguous)
    values, blank, end = [], re.compile(r"\s*"), 0
    while (start := blank.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        value, end = decoder.raw_decode(text, start)
        values.append(value)
    return values[0] if len(values) == 1 else values


def _flat(record: dict, prefix: str = "") -> Fields:
    flat: Fields = {}
    for key, value in record.items():
        is_nested = isinstance(value, dict) and prefix.count(".") < _DEPTH
        flat |= (
            _flat(value, f"{prefix}{key}.") if is_nested else {prefix + key: cells.as_text(value)}
        )
    return flat


def _lists_of_records(value: object, place: str = "") -> Iterator[tuple[str, list[dict]]]:
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        yield place[1:], value
    elif isinstance(value, dict) and place.count(".") < _DEPTH:
        for key, item in value.items():
            yield from _lists_of_records(item, f"{place}.{key}")


def _is_prometheus(series: dict) -> bool:
    values = series.get("values")
    are_pairs = isinstance(values, list) and all(
        isinstance(v, list) and len(v) == 2 for v in values
    )
    return are_pairs and isinstance(series.get("metric"), dict)


def _samples(result: list[dict]) -> Iterator[Fields]:
    for series in result:
        labels = {
            f"{k} label" if k in ("time", "value") else k: v
            for k, v in _flat(series["metric"]).items()
        }
        for time, value in series["values"]:
            value = cells.as_unambiguous(cells.as_text(value))
            yield {"time": cells.as_text(time), "value": value, **labels}


def table_of(text: str, path: Path) -> Table | None:
    """None if the text is not JSON."""
    text = text[_ABOVE.match(text).end() :].rstrip("` \n")  # type: ignore[union-attr]
    if not re.match(r"\s*[\[{]", text):
        return None
    try:
        found = dict(_lists_of_records(document := _parsed(text)))
    except (ValueError, RecursionError) as error:
        if _SURELY_JSON.match(text):
            raise ValueError(f"{path} is not valid JSON: {error}.") from error
        return None
    longest = max(map(len, found.values()), default=0)
    found = {place: records for place, records in found.items() if 10 * len(records) > longest}
    if len(found) > 1:
        raise ValueError(f"{path} is JSON with several lists of records, {list(found)}: keep one.")
    records = next(iter(found.values()), [])
    is_prometheus = bool(records) and all(map(_is_prometheus, records))
    if not is_prometheus and (len(records) < 2 or '"resultType"' in text[:200]):
        raise ValueError(
            f"{path} is JSON, but holds {'a list' if isinstance(document, list) else 'an object'} "
            "that is not a table. A list of records, JSON Lines, and the reply to a Prometheus "
            "range query are read."
        )
    entries = list(_samples(records) if is_prometheus else map(_flat, records))
    names = list(dict.fromkeys(key for entry in entries for key in entry))
    if len(entries) > MAX_ROWS or len(entries) * len(names) > _MOST_FIELDS:
        raise ValueError(
            f"{path} has more than the limit of {MAX_ROWS:,} records or {_MOST_FIELDS:,} fields."
        )

    def read(columns: list[int]) -> tuple[pd.DataFrame, list[str]]:
        data = {i: [entry.get(names[i], "") for entry in entries] for i in columns}
        return pd.DataFrame(
            data, pd.RangeIndex(1, len(entries) + 1, name="record"), dtype=object
        ), []

    sample = sample_of(([entry.get(name, "") for name in names] for entry in entries), len(names))
    return Table(names, sample, read, labels=tuple(range(2, len(names))) * is_prometheus)
