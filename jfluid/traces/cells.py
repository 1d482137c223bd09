"""Numbers and time stamps, however they are spelt. A spelling with two meanings is refused."""

import re
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float
from pandas.tseries.api import guess_datetime_format

Column = Float[np.ndarray, " rows"]

MISSING = {
    "",
    "-",
    "--",
    "–",
    "—",
    "?",
    ".",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "null",
    "none",
    "\\n",
}

_PADDING = re.compile(r"[\s'’_\u200b$€£%]")
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_STAMP = re.compile(
    rf"(?i)(\w+,? )?(\d{{4}}-\d\d(-\d\d?)?|\d{{1,4}}([-/.])\d\d?\4\d{{1,4}}|\d\d?:\d\d|\d{{8}}T\d+"
    rf"|\d\d?(st|nd|rd|th)?[- .]*({_MONTH})[a-z]*[- ,.]*\d+"
    rf"|({_MONTH})[a-z]*[- .]+\d+\w*)([-+ T:.,].*)?"
)
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:\d?\{mark}\d\d)*(?:\{mark}\d{{3}})+" for mark in ".,"}
_ZONES = {"UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "BST": 1, "JST": 9}
_ZONES |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_UNITS = re.compile(
    r"(?i)[\[(].*[\])]|.*/.*|.*(yy|hh).*|[-%#]?|units?|utc|gmt|iso.*|[mµun]?s|sec(ond)?s?|min|h|"
    r"[kmgt]?(i?b|bits?|bytes?|bps|wh?|g|l|m3)|count|number|text|string|float\d*|int\d*"
)


def is_stamp(field: str) -> bool:
    """Whether a field is a date or a time of day."""
    return bool(_STAMP.fullmatch(field)) and not re.fullmatch(r"\d{1,3}(\.\d{3})+(,\d+)?", field)


def is_number(field: str) -> bool:
    """Whether a field is a number in some spelling."""
    return bool(_NUMBER.fullmatch(_PADDING.sub("", field))) and not is_stamp(field)


def looks_like_data(field: str) -> bool:
    """Whether a field is a number or a stamp."""
    return is_stamp(field.strip()) or is_number(field)


def is_one_cell(line: str) -> bool:
    """Whether a line with commas or spaces could be a single number or stamp."""
    number = r"\d{1,3}([ .,\xa0\u202f]\d{3})*([.,]\d+)?|\d+([.,]\d+)?"
    return bool(re.fullmatch(rf"{number}|[\d/.-]{{8,10}} \d\d?:[\d:.]+( ?[AP]M)?", line))


def looks_like_units(row: list[str]) -> bool:
    """Whether a row under a header gives units, and not names."""
    return all(_UNITS.fullmatch(field) for field in row[1:]) or not row[0]


def pattern(row: list[str]) -> tuple[bool, ...]:
    """Which fields of a row are data."""
    return tuple(map(looks_like_data, row))


def fits(row: list[str], usual: tuple[bool, ...]) -> bool:
    """Whether a row is data like most: it has a stamp or number where they have their first.

    A bad value further on does not make it a title, so that it is named and not skipped.
    """
    due = usual.index(True)
    has_all = len(row) > max(i for i, is_data in enumerate(usual) if is_data)
    return has_all and (
        looks_like_data(row[due]) or (row[due] != "" and row[due].lower() in MISSING)
    )


def _decimal_mark(text: pd.Series, name: str, separator: str) -> str:
    """The mark that some value proves to be the decimal one, or the other to group thousands."""
    marked = {mark: text[text.str.contains(mark, regex=False)] for mark in ".,"}
    for mark, other in (".,", ",."):
        if not marked[mark].str.fullmatch(_GROUPED[mark] + rf"(?:\{other}\d*)?").all():
            return mark
    for mark, other in (".,", ",."):
        if marked[mark].str.contains(rf"\{mark}.*[.,]").any():
            return other
    mark = "," if len(marked[","]) else "."
    plain = text[~text.str.contains(mark, regex=False)]
    if not len(marked[mark]) or plain.str.fullmatch(r"\d{4,}").any():
        return mark
    if separator == "," and mark == ",":
        return "."
    if separator != ";" and mark == "." and (plain == "0").all():
        return "."
    line, value = next(iter(marked[mark].items()))
    raise ValueError(
        f"In column {name!r}, line {line}, the {mark!r} in {value!r} may mark decimals or "
        "thousands. Say which the decimal mark is, with --decimal . or --decimal ,"
    )


def numbers(text: pd.Series, name: str, separator: str, decimal: str | None) -> Column:
    """The values of a column, with NaN for the missing ones."""
    text = text.str.replace(_PADDING, "", regex=True).str.replace("−", "-")
    present = text[~text.str.lower().isin(MISSING)]
    mark = decimal or _decimal_mark(present, name, separator)
    other = "," if mark == "." else "."
    grouped = present[present.str.contains(other, regex=False)]
    misfits = ~grouped.str.fullmatch(_GROUPED[other] + rf"(?:\{mark}\d*)?")
    plain = present.str.replace(other, "", regex=False).str.replace(mark, ".", regex=False)
    values = pd.to_numeric(plain, errors="coerce").astype(float)
    bad = values.index[~np.isfinite(values)].union(grouped.index[misfits.astype(bool)])
    if len(bad):
        raise ValueError(f"In column {name!r}, line {bad[0]}, {present[bad[0]]!r} is not a number.")
    return values.reindex(text.index).to_numpy()


def _parse(text: pd.Series, dayfirst: bool) -> pd.Series:
    """Seconds since the first stamp's day. Each spelling is guessed from a stamp that is left."""
    parts, left = [], text
    for attempt in range(6):
        if left.empty:
            break
        example = left.iloc[0]
        with warnings.catch_warnings(action="ignore"):
            form = _format_of(example, dayfirst) if attempt < 5 else "mixed"
            parsed = pd.to_datetime(
                left, format=form, utc=True, errors="coerce", dayfirst=dayfirst and form == "mixed"
            )
        if parsed.isna().iloc[0]:
            break
        parts.append(parsed.dropna().dt.as_unit("ns"))
        left = left[parsed.isna()]
    stamps = pd.concat(parts) if parts else pd.Series(dtype="datetime64[ns, UTC]")
    return (stamps - stamps.min()).dt.total_seconds().reindex(text.index)


def _format_of(example: str, dayfirst: bool) -> str:
    if re.match(r"\d{4}-\d\d-\d\d([T ]\d\d:[\d:.]+ ?(Z|[-+][\d:]+)?)?$", example):
        return "ISO8601"
    if match := re.fullmatch(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)(\D.*)?", example):
        # Spelt out here, since pandas falls back on the other order without saying so.
        date = match[1].join(
            [*(("%d", "%m") if dayfirst else ("%m", "%d")), "%Y" if len(match[2]) == 4 else "%y"]
        )
        return date + _clock_format(match[3] or "")
    return guess_datetime_format(example) or "mixed"


def _clock_format(text: str) -> str:
    hour = "%I" if re.search("(?i)[ap]m", text) else "%H"
    text = re.sub(r"[-+]\d\d:?\d\d$|Z$", "%z", text) if text.count(":") else text
    text = re.sub(r"\d\d?:\d\d", f"{hour}:%M", text, count=1)
    return re.sub("(?i)[ap]m", "%p", re.sub(r"\.\d+", ".%f", re.sub(r":\d\d", ":%S", text)))


def seconds(text: pd.Series, name: str, dayfirst: bool | None) -> Column:
    """The stamps of a column, in seconds."""
    head = " ".join(text.iloc[:: max(len(text) // 200, 1)])
    if re.search(r"[^\S ]|:\d\d,\d", head):
        text = text.str.replace(r"\s", " ", regex=True).str.replace(
            r"(:\d\d),(\d)", r"\1.\2", regex=True
        )
    for zone, hours in _ZONES.items():
        if re.search(rf"\b{zone}\b", head):
            text = text.str.replace(rf" ?\(?\b{zone}\b\)?(?![-+])", f"{hours:+03d}:00", regex=True)
            text = text.str.replace(rf" ?\b{zone}(?=[-+])", "", regex=True)
    example = text.iloc[0]
    if re.fullmatch(r"\d+:[\d:.]+", example):  # times of day: each big step back is a midnight
        clock = pd.to_timedelta(
            text + ":00" * (example.count(":") == 1), errors="coerce"
        ).dt.total_seconds()
        steps = clock.diff()
        readings = [clock + 86400 * np.cumsum((steps < -43200) * 1.0 - (steps > 43200))]
    elif order := re.match(r"\d\d?([-/.])\d\d?\1", example):
        dayfirst = True if dayfirst is None and order[1] == "." else dayfirst
        readings = [
            _parse(text, first) for first in ([True, False] if dayfirst is None else [dayfirst])
        ]
    else:
        readings = [_parse(text, False)]
    whole = [reading for reading in readings if reading.notna().all()]
    if not whole:
        line = max(reading.index[reading.isna()][0] for reading in readings)
        raise ValueError(f"In column {name!r}, line {line}, {text[line]!r} is not a time.")
    if len(whole) == 2 and not whole[0].equals(whole[1]):
        raise ValueError(
            f"In column {name!r}, dates such as {example!r} may have the day or the month first. "
            "Say which, with --dayfirst or --monthfirst (in Python, dayfirst=True or False)."
        )
    return whole[0].to_numpy()
