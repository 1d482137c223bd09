"""Results go to standard output, plots to files, and progress to standard error."""

import contextlib
import csv
import json
import math
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jfluid.support import files, progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TableRow = dict[str, Any]

TAIL_TITLES = {"sf": "P(Q > x)", "bound": "P(Q > x) is at most"}
BY_THE_BOUND = (
    "Answered by a bound: for up to 256 states the exact tail plus its error, and else the lower "
    "of the mean crossings of the level and the slowest mode's martingale."
)

_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def print_rows(rows: Iterable[TableRow], format: str, titles: dict[str, str] | None = None) -> None:
    """Print rows that share their keys. `titles` renames the columns of a table."""
    if format == "json":
        print_json(list(rows))
    elif format == "csv":
        writer = csv.writer(sys.stdout, lineterminator="\n")
        for number, row in enumerate(rows):
            writer.writerows(map(_as_cell, cells) for cells in [row, row.values()][number > 0 :])
    else:
        rows = list(rows)
        lines = [[(titles or {}).get(key, key) for key in rows[0]]]
        lines += [[_as_text(key, value) for key, value in row.items()] for row in rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))


def print_record(row: TableRow, titles: dict[str, str], units: dict[str, str]) -> None:
    """Print one row, with a line for each key."""
    width = max(len(titles.get(key, key)) for key in row)
    for key, value in row.items():
        print(
            f"{titles.get(key, key):{width}}  {_as_text(key, value)} {units.get(key, '')}".rstrip()
        )


def print_json(value: object) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    print(json.dumps(_finite(value), indent=1, allow_nan=False))


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_cell(value: object) -> object:
    """A value for a CSV file. Text that a spreadsheet would run as a formula is escaped."""
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value


def _as_text(key: str, value: object) -> str:
    if isinstance(value, float):
        return format(value, {"error": ".1e", "sf": ".6e", "bound": ".3e"}.get(key, ".7g"))
    return str(value)


def check_plot(path: Path | None) -> None:
    """Refuse a plot that could not be written, before the work."""
    if path is not None:
        files.require_writable(path)
        if path.suffix.lower() not in _PLOT_SUFFIXES:
            raise ValueError(f"--plot {path} must end in one of {', '.join(_PLOT_SUFFIXES)}.")


@contextlib.contextmanager
def figure(path: Path, wide: bool = False) -> Iterator["Figure"]:
    """A figure to draw on, which is then saved."""
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(11 if wide else 7, 4.5), layout="constrained")
    yield drawing
    with files.replacing(path) as scratch:
        drawing.savefig(scratch, format=path.suffix[1:].lower(), dpi=130)
    print(f"Wrote {path}", file=sys.stderr)


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """Show a bar for a solver that proves long."""
    token = progress.in_logs.set(True)
    try:
        yield
    finally:
        progress.in_logs.reset(token)


def explain(plan: str) -> None:
    """Say how an answer is computed, beside the results."""
    print(plan, file=sys.stderr)
