"""`jfluid fit`."""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jfluid.cli import kept_trace, model_file, output
from jfluid.cli.model_file import Document
from jfluid.models.finite import Source
from jfluid.models.generator import without_diagonal
from jfluid.models.queue import FluidQueue
from jfluid.models.schedule import Schedule
from jfluid.support import files, progress
from jfluid.traces import units
from jfluid.traces.check.report import caption_of, report_on
from jfluid.traces.cycle import NAMED
from jfluid.traces.fit.fitting import fitted_to
from jfluid.traces.measured import measured_of, paired
from jfluid.traces.read.measurements import Choice
from jfluid.traces.read.reading import read_together
from jfluid.traces.trace import Trace


class Fitting(NamedTuple):
    """The options that are not about reading a column."""

    demand: str | None
    period: str | None
    efficiency: float
    load: float | None

    @property
    def needs_format_2(self) -> bool:
        """If so, watts give watt-hours. Otherwise, the values are taken as they stand."""
        return self.period is not None or self.demand is not None


def wishes(where: list[str]) -> dict[str, str]:
    """The columns and values that `--where` gives."""
    pairs = [text.partition("=") for text in where]
    for name, sign, _ in pairs:
        if not sign:
            raise ValueError(f"--where {name} must look like register=import.")
    if len({name for name, _, _ in pairs}) < len(pairs):
        raise ValueError("--where names the same column twice.")
    return {name: value for name, _, value in pairs}


def _period(text: str | None) -> str | float | None:
    try:
        return text if text is None or text.lower() in NAMED else float(text)
    except ValueError:
        raise ValueError(f"--period must be day, week or a number, but is {text!r}.") from None


def _entry(part: Source | Schedule | np.ndarray) -> Document | list:
    """A source or a capacity, as a model file spells it."""

    def matrix(generator: np.ndarray, rates: np.ndarray) -> Document:
        jumps = without_diagonal(generator)
        return {"kind": "matrix", "rates": rates.tolist(), "generator": jumps.tolist()}

    if isinstance(part, Source):
        return matrix(np.asarray(part.generator), np.asarray(part.rates))
    if not isinstance(part, Schedule):
        return part.tolist()
    values = part.values
    if isinstance(values, Source):
        each = list(map(matrix, np.asarray(values.generator), np.asarray(values.rates)))
    else:
        each = np.asarray(values).tolist()
    return {"kind": "schedule", "durations": list(part.durations), "values": each}


def _check(path: Path, fitting: Fitting, *written: Path | None) -> float:
    """Refuse what would fail after the work. The result is the load."""
    load = 0.8 if fitting.load is None else fitting.load
    if not 0 < load < 1:
        raise ValueError(f"--load is {load}, but must be between 0 and 1.")
    if fitting.demand is not None and fitting.load is not None:
        raise ValueError("With --demand, that column is the capacity, so leave out --load.")
    for place in filter(None, written):
        files.require_writable(place)
        if place.exists() and path.exists() and place.samefile(path):
            raise ValueError(f"{place} is the trace itself: name another file.")
    return load


def _read(
    path: Path, choice: Choice, reading: dict, fitting: Fitting
) -> tuple[Trace, Trace | None]:
    columns = [choice.column] + [fitting.demand] * (fitting.demand is not None)
    trace, *others = read_together(
        path, columns, choice, **reading, watts_are_rates=fitting.needs_format_2
    )
    if others and others[0].column == trace.column:
        raise ValueError(f"{trace.column!r} is both the supply and the demand: see --column.")
    return paired(trace, others[0]) if others else (trace, None)


def run(
    path: Path,
    choice: Choice,
    reading: dict,
    fitting: Fitting,
    destination: Path | None,
    format: str,
    plot: Path | None,
) -> None:
    """Fit a model to a trace, report on it, and save it."""
    output.check_plot(plot)
    load, period = _check(path, fitting, destination, plot), _period(fitting.period)
    with progress.bar("Fitting") as show:
        trace, demand = _read(path, choice, reading, fitting)
        measured = measured_of(trace, demand, period, fitting.efficiency)
        if fitting.needs_format_2 and units.is_power(trace):
            measured = measured.in_usual_unit()
        show(0.2, ": counting and tuning")
        source, capacity, note = fitted_to(measured)
        show(0.6, ": simulating         ")
        report = report_on(
            measured, FluidQueue(source, 0.0 if capacity is None else capacity), load
        )
        show(1.0, " " * 21)

    about = {
        "amount_unit": measured.unit.name,
        "time_unit": trace.time_unit,
        "extrapolated_below": report.extrapolated_below,
        "warnings": list(report.warnings),
    }
    news: Document = {"phase_zero": measured.cycle.phase_zero} if period is not None else {}
    news |= {"demand": demand.column, "efficiency": fitting.efficiency} if demand else {}
    if destination is not None:
        drain = float(measured.supply.mean() / load) if capacity is None else _entry(capacity)
        model = {"format": 1 + fitting.needs_format_2, "fit": about | news, "capacity": drain}
        model |= {"source": _entry(source), "trace": kept_trace.table_of(measured)}
        model_file.write(destination, model)
        print(f"Wrote {destination}", file=sys.stderr)

    if format == "json":
        read = {"column": trace.column, "interval": trace.dt, "rows": len(trace.rates)}
        read |= {"mean": float(trace.rates.mean()), "peak": float(trace.rates.max())}
        found = {
            "notes": [*trace.notes, note],
            "shortfalls" if demand else "quantiles": report.rows,
        }
        output.print_json(
            read | about | news | found | ({"profile": report.profile} if period else {})
        )
    else:
        prose = sys.stdout if format == "table" else sys.stderr
        print(*filter(None, (trace, demand)), f"{note}\n", sep="\n", file=prose)
        output.print_rows(report.rows, format)
        print(caption_of(report), file=prose)
    for message in report.warnings:
        print(f"warning: {message}", file=sys.stderr)
    if plot is not None:
        with output.figure(plot, wide=period is not None) as figure:
            report.plot(figure.subplots())
