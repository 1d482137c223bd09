"""`jfluid size`."""

import sys
from pathlib import Path
from typing import TypedDict

import numpy as np

from jfluid.cli import kept_trace, model_file, output, verdict
from jfluid.models.queue import FluidQueue, system_of
from jfluid.planning.measures import Measure, measure_of
from jfluid.planning.sizing import size_buffer, size_capacity
from jfluid.planning.trade_off import achieved_and_trade_off
from jfluid.support import progress
from jfluid.traces.check import uncertainty
from jfluid.traces.measured import Measured, as_limits
from jfluid.traces.units import Unit

_TITLES = {"buffer_per_capacity": "buffer for each unit of capacity"}


class Goal(TypedDict):
    """The options that the sizing functions share."""

    measure: str
    t: float | None
    initial: int | None


def run(
    document: model_file.Document,
    target: float,
    buffer: float | None,
    goal: Goal,
    explain: bool,
    format: str,
    plot: Path | None,
) -> None:
    """Size the model in a file, and print the answer, what it achieves and the trade-off."""
    output.check_plot(plot)
    model_file.require_one_queue(document, "jfluid size")
    model_file.repeat_warnings(document)
    measured = kept_trace.measured_of(document)
    unit = kept_trace.unit_of(document)
    sized = "buffer" if buffer is None else "capacity"
    with output.showing_progress(), progress.bar("Sizing") as show:
        if buffer is None:
            queue = model_file.queue_of(document)
            buffer = float(size_buffer(queue, target, **goal))
        elif "max_rate" in document:
            raise ValueError(
                "With max_rate in the model, only a buffer is sized: leave out --buffer."
            )
        else:
            source = model_file.source_of(document)
            variance = model_file.variance_of(document)
            found = size_capacity(source, buffer, target, **goal, variance=variance)
            queue = FluidQueue(source, found, variance=variance)
            measured = measured and measured._replace(demand=None)
        show(0.7)
        measure = measure_of(goal["measure"], target, goal["t"], goal["initial"])
        row = _design(measure, target, queue, buffer)
        show(0.85)
        why_not = _why_no_range(measured, queue, goal)
        if measured := None if why_not else measured:
            measured = measured._replace(max_rate=as_limits(queue.max_rate))
            row |= _range(row, sized, measured)
        show(1.0)
    if explain:
        is_bound = measure.name == "bound"
        output.explain(output.BY_THE_BOUND if is_bound else measure.law(queue, buffer).plan)
    _print(row, sized, unit, document.get("fit", {}).get("time_unit", "unit of time"), format)
    if measured and (warning := verdict.contradiction(row, sized, measured, unit)):
        print(f"warning: {warning}", file=sys.stderr)
    if why_not and "fit" in document:
        print(f"There is no replay or range, since {why_not}.", file=sys.stderr)
    if plot is not None:
        from jfluid.cli import size_plots

        with output.figure(plot) as figure:
            size_plots.draw(
                figure.subplots(), queue, measure, row | {"sized": sized}, unit, measured
            )


def _design(measure: Measure, target: float, queue: FluidQueue, buffer: float) -> output.TableRow:
    capacity = float(system_of(queue).without_limit().mean_capacity())
    achieved, trade_off = achieved_and_trade_off(measure, queue, buffer)
    return {
        "measure": measure.name,
        "target": target,
        "buffer": buffer,
        "capacity": capacity,
        "achieved": achieved,
        "buffer_per_capacity": trade_off / capacity if trade_off else 0.0,
    }


def _range(row: output.TableRow, sized: str, measured: Measured) -> output.TableRow:
    """The size by replay, and the range that the trace leaves open."""
    drain = row["capacity"] * (measured.demand is None)
    fixed = (drain, None) if sized == "buffer" else (None, row["buffer"])
    wanted = uncertainty.Wanted(row["measure"], row["target"], *fixed)
    (achieved,) = uncertainty.curve(measured, row["measure"], drain, np.array([row["buffer"]]))
    sizes = uncertainty.range_around(row[sized], measured, wanted)
    return sizes._asdict() | {"replay_achieved": float(achieved)}


def _why_no_range(measured: Measured | None, queue: FluidQueue, goal: Goal) -> str | None:
    if measured is None:
        return (
            "the file does not hold its trace. `jfluid fit` keeps one of up to "
            f"{kept_trace.MAX_INTERVALS:,} intervals, in TOML or with --period or --demand"
        )
    if goal["measure"] == "bound":
        return "they are for an exact measure"
    if goal["t"] is not None:
        return "they are for the long run"
    if not kept_trace.describes(measured, queue):
        return "the model has been changed, and no longer describes its trace"
    return None


def _print(
    row: output.TableRow, sized: str, unit: Unit | None, time_unit: str, format: str
) -> None:
    if format != "table":
        usual = {}
        if unit and "low" in row:
            usual = {
                "unit": unit.name,
                "usual_buffer": unit.usual[0] * row["buffer"],
                "usual_unit": unit.usual[1],
            }
        # Columns that were released keep their places.
        last = {key: row[key] for key in row.keys() & {"replay_achieved"}}
        first = {key: value for key, value in row.items() if key not in last}
        output.print_rows([first | usual | last], format)
        return
    units = {}
    if unit is not None:
        for key in row.keys() & {"buffer", "capacity", "low", "high", "replay"}:
            is_rate = key == "capacity" or (key != "buffer" and sized == "capacity")
            units[key] = unit.after(row[key], time_unit if is_rate else None)
    ends = {end: f"{uncertainty.CONFIDENCE:.0%} range, {end}" for end in ("low", "high")}
    replayed = {"replay": f"{sized} by replay", "replay_achieved": "achieved in the replay"}
    output.print_record(row, _TITLES | ends | replayed, units)
    if words := verdict.trade_off(row, unit):
        print(words)
    if unit and (hint := unit.explain(row["buffer"])):
        print(hint)
