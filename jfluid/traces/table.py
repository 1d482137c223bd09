"""Finding the table in a file as people save it: packed, titled, commented, in any dialect."""

import bz2
import collections
import csv
import gzip
import io
import itertools
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jfluid.support import files
from jfluid.traces import cells

if TYPE_CHECKING:
    from _csv import Reader

MAX_BYTES = 256 * 2**20
MAX_ROWS = 5_000_000

_SAMPLE_ROWS = 300
_PACKERS: dict[bytes, ModuleType] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_WHITESPACE = " "
_COMMENT = re.compile(r"(?m)^[ \t\"]*(?:#(?!N/A|DIV|VALUE|NUM|REF|NAME|NULL)|//|%).*$")
_UNIT = re.compile(r"\s*[\[(].*[\])]\s*")


class Table(NamedTuple):
    """Text whose rows, from `first_line` on, are data."""

    text: str
    separator: str
    first_line: int  # counted from 0
    names: list[str]
    sample: pd.DataFrame

    def read(self, columns: list[int]) -> pd.DataFrame:
        """The text of some columns, indexed by line number. Blank rows are dropped."""
        rows = csv_rows(self.text, self.separator)
        width, numbers = len(self.names), []
        data: list[list[str]] = [[] for _ in columns]
        for row in rows:
            if rows.line_num <= self.first_line or not "".join(row).strip():
                continue
            if len(row) > width and "".join(row[width:]).strip():
                raise ValueError(
                    f"Line {rows.line_num} has {len(row)} fields, but the table has {width}. If "
                    "its numbers hold commas, put them in quotation marks."
                )
            numbers.append(rows.line_num)
            for values, i in zip(data, columns, strict=True):
                values.append(row[i].strip() if i < len(row) else "")
        return pd.DataFrame(dict(zip(columns, data, strict=True)), index=numbers, dtype=object)


def _lines(text: str) -> Iterator[str]:
    """Line by line, since `io.StringIO` would hold the text again at four bytes a character."""
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def csv_rows(text: str, separator: str) -> "Reader":
    """The rows of fields. pandas' reader cannot tell which line a row came from."""
    lines = _lines(text)
    if separator == _WHITESPACE:
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def _too_large(path: Path) -> ValueError:
    return ValueError(f"{path} unpacks to more than the limit of {MAX_BYTES // 2**20} MB.")


def _workbook_as_text(data: bytes, path: Path, sheet: str | None) -> str:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    if sheet is not None and sheet not in book.sheetnames:
        raise ValueError(f"{path} has no sheet {sheet!r}, only {book.sheetnames}.")

    def has_data(page: openpyxl.worksheet.worksheet.Worksheet) -> bool:
        rows = itertools.islice(page.values, _SAMPLE_ROWS)
        return sum(any(isinstance(v, int | float) for v in row) for row in rows) > 1

    pages = [book[sheet]] if sheet else [p for p in book.worksheets if has_data(p)]
    if len(pages) > 1:
        raise ValueError(
            f"Several sheets hold data, {[p.title for p in pages]}: choose with --sheet."
        )
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in (pages or book.worksheets)[0].values:
        # An exponent marks a number as a number, so that no thousands mark is looked for.
        writer.writerow(
            f"{v:.17e}" if isinstance(v, float) else "" if v is None else v for v in row
        )
        if out.tell() > MAX_BYTES:
            raise _too_large(path)
    return out.getvalue()


def _text_of(path: Path, sheet: str | None) -> str:
    data = files.read_bytes(path, MAX_BYTES)
    packer = next((module for magic, module in _PACKERS.items() if data.startswith(magic)), None)
    try:
        if packer is not None:
            with packer.open(io.BytesIO(data)) as packed:  # counted first, and not yet kept
                if packed.seek(MAX_BYTES + 1) > MAX_BYTES:
                    raise _too_large(path)
            data = packer.decompress(data)
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            members = [
                m for m in archive.infolist() if m.file_size and "__MACOSX" not in m.filename
            ]
            if sum(member.file_size for member in members) > MAX_BYTES:
                raise _too_large(path)
            if "[Content_Types].xml" in archive.namelist():
                return _workbook_as_text(data, path, sheet)
            if len(members) != 1:
                raise ValueError(f"{path} holds {len(members)} files: unpack the one you want.")
            data = archive.read(members[0])
    except (OSError, EOFError, KeyError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged: {error}.") from error
    text = files.decode(data)
    if "\0" in text[:10_000]:
        raise ValueError(f"{path} is not text. Save it as CSV or xlsx.")
    return text


def _is_data(row: list[str]) -> bool:
    """A title or a header may hold a number or a date, but not mostly such."""
    filled = [field for field in row if field.strip()]
    numbers = sum(map(cells.looks_like_data, filled))
    return numbers > 0 and (
        2 * numbers >= len(filled) or cells.looks_like_data(filled[0]) or len(filled) > 2
    )


def _separator(head: str, decimal: str | None) -> str:
    """The one that cuts most rows alike. Commas and spaces come last, since numbers hold them."""
    for separator in ("\t", ";", "|", ",", _WHITESPACE):
        rows = [row for row in csv_rows(head, separator) if "".join(row).strip()]
        widths = collections.Counter(len(row) for row in rows[len(rows) // 2 :])
        width, count = widths.most_common(1)[0]
        if width == 1 or 2 * count <= widths.total():
            continue
        lines = [line.strip().strip('"') for line in head.split("\n") if line.strip()]
        if separator in ", " and all(map(cells.is_one_cell, lines[len(lines) // 2 :])):
            titles = [row for row in rows if not _is_data(row)]
            is_split = bool(titles) and len(titles[-1]) == width and separator == ","
            if not is_split and (titles or decimal == "," or separator == _WHITESPACE):
                continue
        return separator
    return "\t"


def find_table(path: Path, sheet: str | None, decimal: str | None) -> Table:
    """Unpack and decode a file, and find its dialect, its header and its first row of data."""
    text = _text_of(path, sheet)
    if text.count("\n") > MAX_ROWS:
        raise ValueError(f"{path} has more than the limit of {MAX_ROWS:,} rows.")
    commented = _COMMENT.findall("".join(itertools.islice(_lines(text), _SAMPLE_ROWS)))
    declared = re.match(r'"?sep=(.)"?[ \t]*(?=\n)', text)
    text = _COMMENT.sub("", text[declared.end() if declared else 0 :])
    head = "".join(itertools.islice(_lines(text), _SAMPLE_ROWS))
    if not head.strip():
        raise ValueError(f"{path} holds no data.")
    try:
        separator = declared[1] if declared else _separator(head, decimal)
        reader = csv_rows(head, separator)
        rows = [
            (reader.line_num, [f.strip() for f in row]) for row in reader if "".join(row).strip()
        ]
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}.") from error

    def extent(row: list[str]) -> int:
        return max(i for i, field in enumerate(row) if field) + 1

    data = [row for _, row in rows if _is_data(row)]
    if not data:
        raise ValueError(f"{path} holds no rows of numbers among its first {_SAMPLE_ROWS} lines.")
    usual = collections.Counter(cells.pattern(row) for row in data).most_common(1)[0][0]
    first = next(
        i
        for i, (_, row) in enumerate(rows)
        if cells.fits(row, usual) and (_is_data(row) or len(usual) == 1)
    )
    width = max(extent(row) for _, row in rows[max(first, len(rows) // 2) :])
    above = [row for _, row in rows[:first]]
    above = above or [
        row for line in commented[-1:] for row in csv_rows(line.lstrip('"#/% '), separator)
    ]
    full = list(itertools.takewhile(lambda row: len(row) >= width, reversed(above)))
    headers = [
        row
        for row in full
        if sum(map(bool, row)) >= max(width - 1, min(width, 2)) and not _is_data(row)
    ]
    headers = [row for row in headers if not all(_UNIT.fullmatch(f) for f in row if f)] or headers
    if width > 1 and len(headers) > 1 and cells.looks_like_units(headers[0]):
        headers = headers[1:]
    header = headers[0] if headers else []
    width = max(width, extent(header)) if header else width
    names = [(header[i] if i < len(header) else "") or str(i) for i in range(width)]
    sample = pd.DataFrame([(row + [""] * width)[:width] for _, row in rows[first:]], dtype=object)
    return Table(text, separator, rows[first][0] - 1, names, sample)
