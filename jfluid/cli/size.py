"""`jfluid size`."""

import sys
from pathlib import Path
from typing import TypedDict

from jfluid.cli import kept_trace, model_file, output, replayed, spells, verdict
from jfluid.models.queue import FluidQueue, system_of
from jfluid.planning.measures import Measure, measure_of
from jfluid.planning.sizing import size_buffer, size_capacity
from jfluid.planning.trade_off import achieved_and_trade_off
from jfluid.support import progress
from jfluid.traces.check import uncertainty
from jfluid.traces.measured import as_limits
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
        why_not = replayed.why_not(measured, queue, measure)
        if measured := None if why_not else measured:
            measured = measured._replace(max_rate=as_limits(queue.max_rate))
            row |= replayed.sizes(row, sized, measure, measured)
        is_store = measure.name == "outage" or (measure.name == "shortfall" and measure.t is None)
        dry = spells.of_store(queue, row, measured) if is_store and "fit" in document else None
        show(1.0)
    if explain:
        is_bound = measure.name == "bound"
        output.explain(output.BY_THE_BOUND if is_bound else measure.law(queue, buffer).plan)
    time_unit = document.get("fit", {}).get("time_unit", "unit of time")
    if format == "table":
        _print_in_words(row, sized, unit, time_unit)
        if dry:
            print(dry.in_words(time_unit))
    else:
        output.print_rows([_columns(row, unit) | (dry.columns() if dry else {})], format)
    can_judge = measured and replayed.can_judge(measure, target, measured)
    if can_judge and (warning := verdict.contradiction(row, sized, unit)):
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


def _columns(row: output.TableRow, unit: Unit | None) -> output.TableRow:
    """Those that were released keep their places."""
    usual = {}
    if unit and "replay" in row:
        factor, name = unit.usual
        usual = {"unit": unit.name, "usual_buffer": factor * row["buffer"], "usual_unit": name}
    last = {key: row[key] for key in row.keys() & {"replay_achieved"}}
    return {key: value for key, value in row.items() if key not in last} | usual | last


def _print_in_words(row: output.TableRow, sized: str, unit: Unit | None, time_unit: str) -> None:
    units = {}
    if unit is not None:
        for key in row.keys() & {"buffer", "capacity", "low", "high", "replay"}:
            is_rate = key == "capacity" or (key != "buffer" and sized == "capacity")
            units[key] = unit.after(row[key], time_unit if is_rate else None)
    ends = {end: f"{uncertainty.CONFIDENCE:.0%} range, {end}" for end in ("low", "high")}
    of_replay = {"replay": f"{sized} by replay", "replay_achieved": "achieved in the replay"}
    output.print_record(row, _TITLES | ends | of_replay, units)
    if words := verdict.trade_off(row, unit):
        print(words)
    if unit and (hint := unit.explain(row["buffer"])):
        print(hint)
