"""Results go to standard output, plots to files, and progress to standard error."""

import contextlib
import csv
import json
import math
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jfluid.numerics import files, progress

Row = dict[str, Any]

_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_QUIET_SECONDS = 3.0


def print_rows(rows: Sequence[Row], format: str, titles: dict[str, str] | None = None) -> None:
    """Print rows that share their keys. `titles` renames the columns of a table."""
    if format == "json":
        print_json(rows)
    elif format == "csv":
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(map(_as_cell, rows[0]))
        writer.writerows(map(_as_cell, row.values()) for row in rows)
    else:
        lines = [[(titles or {}).get(key, key) for key in rows[0]]]
        lines += [[_as_text(key, value) for key, value in row.items()] for row in rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))


def print_json(value: Any) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    print(json.dumps(_finite(value), indent=1, allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return "'" + value if is_formula else value


def _as_text(key: str, value: Any) -> str:
    if isinstance(value, float):
        return format(value, {"error": ".1e", "sf": ".6e"}.get(key, ".7g"))
    return str(value)


def check_plot(path: Path | None) -> None:
    """Refuse a plot that could not be written, before the work."""
    if path is not None:
        files.require_writable(path)
        if path.suffix.lower() not in _PLOT_SUFFIXES:
            raise ValueError(f"--plot {path} must end in one of {', '.join(_PLOT_SUFFIXES)}.")


@contextlib.contextmanager
def figure(path: Path) -> Iterator[Any]:
    """A figure to draw on, which is then saved."""
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(7, 4.5), layout="constrained")
    yield drawing
    with files.replacing(path) as scratch:
        drawing.savefig(scratch, format=path.suffix[1:].lower(), dpi=130)
    print(f"Wrote {path}", file=sys.stderr)


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """Report on a job once it has proved long: in place on a terminal, and by lines in a log."""
    terminal, shown, last = sys.stderr.isatty(), False, time.monotonic()

    def report(share: float) -> None:
        nonlocal shown, last
        if share < 1 and time.monotonic() - last > (0.2 if terminal and shown else _QUIET_SECONDS):
            bar = f"Solving [{'#' * round(30 * share):30}] {share:4.0%}"
            print(bar, end="\r" if terminal else "\n", file=sys.stderr, flush=True)
            shown, last = True, time.monotonic()

    token = progress.listener.set(report)
    try:
        yield
    finally:
        progress.listener.reset(token)
        if shown and terminal:
            print("\x1b[K", end="", file=sys.stderr)
