"""Numbers, however they are spelt. A spelling with two meanings is refused."""

import datetime
import re
from decimal import Decimal

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

Column = Float[np.ndarray, " rows"]
Exact = Shaped[np.ndarray, " rows"]
"""Python's own numbers, which keep the digits that a float would lose."""

_MISSING = {
    "", "-", "--", "---", "–", "—", "?", ".", "..", "...", "\\n", "na", "n/a", "n.a.", "#n/a",
    "<na>", "n/e", "nan", "nat", "null", "nil", "none", "missing", "nodata", "notavailable",
    "offline", "unavailable", "undefined", "unknown",
}  # fmt: skip
_ERROR = re.compile(r"#(N/A|[A-Z][A-Z_/0]+[!?]|GETTING_DATA)")
_PADDING = re.compile(r"[\s'’\u200b$€£%]|_(?=\d{3}(?!\d))")
_NUMBER = re.compile(r"[-+−]?([0-9][0-9.,]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_DOTTED_DATE = re.compile(r"\d{1,4}\.\d\d?\.\d{1,4}.*|\d{8} \d{4,6}")
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:\d?\{mark}\d\d)*(?:\{mark}\d{{3}})+" for mark in ".,"}


def is_missing(field: str) -> bool:
    return field.lower().replace(" ", "") in _MISSING


def is_error(field: str) -> bool:
    """Whether a field is a spreadsheet's error, such as #DIV/0!."""
    return bool(_ERROR.match(field))


def is_comment(line: str) -> bool:
    start = line.lstrip(" \t")
    return start.startswith(("#", "//", "%")) and not is_error(start)


def is_number(field: str) -> bool:
    """Whether a field is a number in some spelling."""
    return bool(_NUMBER.fullmatch(_PADDING.sub("", field))) and not _DOTTED_DATE.fullmatch(field)


def is_one_cell(line: str) -> bool:
    """Whether a line with commas or spaces could be a single number or stamp."""
    number = r"\d{1,3}([ .,\xa0\u202f]\d{3})*([.,]\d+)?|\d+([.,]\d+)?"
    return bool(re.fullmatch(rf"{number}|[\d/.-]{{8,10}} \d\d?:[\d:.]+( ?[AP]M)?", line))


def as_unambiguous(number: str) -> str:
    """A number whose point is known to be the decimal mark, spelt so that it shows."""
    return number + "0" if re.fullmatch(_GROUPED["."], number) else number


def as_text(value: object) -> str:
    """A typed value, spelt so that it is read back as it is."""
    if isinstance(value, str):
        return value.strip()
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, datetime.timedelta):
        hours, rest = divmod(value, datetime.timedelta(hours=1))
        return f"{hours}:{rest.seconds // 60:02}:{rest.seconds % 60:02}.{rest.microseconds:06}"
    if isinstance(value, datetime.time):
        return value.isoformat()
    return as_unambiguous(
        value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    )


def place(column: pd.Series, name: str, row: int | np.integer) -> str:
    """Where a value stands, for the start of a message."""
    return f"In column {name!r}, {column.index.name} {column.index[row]}"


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
    raise ValueError(
        f"{place(marked[mark], name, 0)}, the {mark!r} in {marked[mark].iloc[0]!r} may mark "
        "decimals or thousands. Say which the decimal mark is, with --decimal . or --decimal ,"
    )


def _plainly_spelt(text: pd.Series, name: str, separator: str, decimal: str | None) -> pd.Series:
    """As Python spells numbers, with "nan" for the missing ones."""
    bare = text.str.replace(_PADDING, "", regex=True).str.replace("−", "-")
    present = bare[~bare.str.lower().isin(_MISSING)]
    mark = decimal or _decimal_mark(present, name, separator)
    other = "," if mark == "." else "."
    grouped = present[present.str.contains(other, regex=False)]
    misfits = grouped.index[
        ~grouped.str.fullmatch(_GROUPED[other] + rf"(?:\{mark}\d*)?").astype(bool)
    ]
    plain = present.str.replace(other, "", regex=False).str.replace(mark, ".", regex=False)
    is_sound = plain.str.fullmatch(
        r"[-+]?([0-9]{1,60}(\.[0-9]*)?|\.[0-9]+)([eE](-0*[0-9]{1,3}|\+?0*[01]?[0-9]{1,2}))?"
    ).astype(bool)
    if len(bad := plain.index[~is_sound].union(misfits)):
        row = text.index.get_loc(bad[0])
        raise ValueError(f"{place(text, name, row)}, {text.iloc[row][:60]!r} is not a number.")
    return plain.reindex(text.index, fill_value="nan")


def numbers(
    column: pd.Series, name: str, separator: str, decimal: str | None, exact: bool = False
) -> Column | Exact:
    """The values of a column, with NaN for the missing ones."""
    if column.dtype.kind in "mM":
        raise ValueError(f"Column {name!r} holds times, and not numbers.")
    if column.dtype.kind in "iuf":
        if (is_infinite := np.isinf(column.to_numpy(float))).any():
            raise ValueError(f"{place(column, name, is_infinite.argmax())} is not finite.")
        return column.to_numpy(object if exact else float)
    plain = _plainly_spelt(column, name, separator, decimal)
    return np.array(list(map(Decimal if exact else float, plain)), object if exact else float)
