"""`jfluid fit`."""

import sys
from pathlib import Path

import numpy as np

from jfluid.cli import model_file, output
from jfluid.support import files
from jfluid.traces.fitting import fit_with_notes
from jfluid.traces.reading import read_trace
from jfluid.traces.report import caption_of, check_fit


def wishes(where: list[str]) -> dict[str, str]:
    """The columns and values that `--where` gives."""
    pairs = [text.partition("=") for text in where]
    for name, sign, _ in pairs:
        if not sign:
            raise ValueError(f"--where {name} must look like register=import.")
    if len({name for name, _, _ in pairs}) < len(pairs):
        raise ValueError("--where names the same column twice.")
    return {name: value for name, _, value in pairs}


def run(
    path: Path,
    reading: dict,
    load: float,
    destination: Path | None,
    format: str,
    plot: Path | None,
) -> None:
    """Fit a model to a trace, report on it, and save it."""
    output.check_plot(plot)
    if not 0 < load < 1:
        raise ValueError(f"--load is {load}, but must be between 0 and 1.")
    for written in filter(None, (destination, plot)):
        files.require_writable(written)
        if written.exists() and path.exists() and written.samefile(path):
            raise ValueError(f"{written} is the trace itself: name another file.")
    trace = read_trace(path, **reading)
    source, note = fit_with_notes(trace)
    report = check_fit(trace, source, load)
    about = {
        "amount_unit": trace.column,
        "time_unit": trace.time_unit,
        "extrapolated_below": report.extrapolated_below,
        "warnings": list(report.warnings),
    }
    if destination is not None:
        jumps = np.asarray(source.generator) * (1 - np.eye(len(source.rates)))
        table = {"kind": "matrix", "rates": source.rates.tolist(), "generator": abs(jumps).tolist()}
        capacity = float(trace.rates.mean() / load)
        model_file.write(destination, {"capacity": capacity, "source": table, "fit": about})
        print(f"Wrote {destination}", file=sys.stderr)

    if format == "json":
        read = {"column": trace.column, "interval": trace.dt, "rows": len(trace.rates)}
        read |= {"mean": float(trace.rates.mean()), "peak": float(trace.rates.max())}
        output.print_json(read | about | {"notes": [*trace.notes, note], "quantiles": report.rows})
    else:
        prose = sys.stdout if format == "table" else sys.stderr
        print(f"{trace}\n{note}\n", file=prose)
        output.print_rows(report.rows, format)
        print(caption_of(report), file=prose)
    for message in report.warnings:
        print(f"warning: {message}", file=sys.stderr)
    if plot is not None:
        with output.figure(plot) as figure:
            report.plot(figure.subplots())
