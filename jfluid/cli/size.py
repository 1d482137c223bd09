"""`jfluid size`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import equinox as eqx
import jax
import numpy as np

from jfluid.cli import kept_trace, model_file, output
from jfluid.models.chain import Chain
from jfluid.models.finite import Source
from jfluid.models.queue import Changing, FluidQueue, system_of
from jfluid.models.source import AnySource
from jfluid.numerics.arrays import Number
from jfluid.planning.measures import Measure, measure_of
from jfluid.planning.sizing import size_buffer, size_capacity
from jfluid.support import progress
from jfluid.traces import uncertainty
from jfluid.traces.measured import Measured
from jfluid.traces.units import Unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {"buffer_per_capacity": "buffer for each unit of capacity"}
_STEP = 5e-4  # relative, of a difference


class Goal(TypedDict):
    """The options that the sizing functions share."""

    measure: str
    t: float | None
    initial: int | None


def _scaled(queue: FluidQueue, factor: Number) -> FluidQueue:
    """The queue with its capacity, in every state, multiplied."""

    def rates(queue: FluidQueue) -> Number:
        values = queue.capacity.values if isinstance(queue.capacity, Changing) else queue.capacity
        return getattr(values, "rates" if isinstance(values, Source) else "peak", values)

    if isinstance(queue.capacity, AnySource) and isinstance(
        chain := system_of(queue).capacity, Chain
    ):
        queue = FluidQueue(
            queue.source, Source(chain.generator(), chain.rates()), variance=queue.variance
        )
    return eqx.tree_at(rates, queue, replace_fn=lambda a: factor * a)


def _achieved_and_trade_off(
    measure: Measure, queue: FluidQueue, buffer: float
) -> tuple[float, float]:
    """The measure; and the change of the buffer that keeps it, by the logarithm of the capacity."""

    def reached(factor: Number, buffer: Number) -> Number:
        return measure(_scaled(queue, factor), buffer)

    if system_of(queue).is_scheduled:  # its gradient would take longer to compile than all the rest
        achieved, slack = reached(1.0, buffer), abs(1 - float(queue.load()))
        step = _STEP * np.clip(10 * slack, 0.01, 1)
        by_factor = (reached(1 + step, buffer) - achieved) / step
        by_buffer = (reached(1.0, buffer * (1 + _STEP)) - achieved) / (_STEP * buffer + 1e-300)
    else:
        achieved, (by_factor, by_buffer) = jax.value_and_grad(reached, (0, 1))(
            1.0, max(buffer, 1e-300)
        )
    return float(achieved), float(-by_factor / by_buffer) if buffer > 0 and by_buffer else 0.0


def run(
    path: Path,
    target: float,
    buffer: float | None,
    goal: Goal,
    explain: bool,
    format: str,
    plot: Path | None,
) -> None:
    """Size the model in a file, and print the answer, what it achieves and the trade-off."""
    output.check_plot(plot)
    document = model_file.read(path)
    model_file.require_one_queue(document, "jfluid size")
    model_file.repeat_warnings(document)
    measured, unit = kept_trace.measured_of(document), kept_trace.unit_of(document)
    sized = "buffer" if buffer is None else "capacity"
    with output.showing_progress(), progress.bar("Sizing") as show:
        if buffer is None:
            queue = model_file.queue_of(document)
            buffer = float(size_buffer(queue, target, **goal))
        else:
            source, variance = model_file.source_of(document), model_file.variance_of(document)
            found = size_capacity(source, buffer, target, **goal, variance=variance)
            queue = FluidQueue(source, found, variance=variance)
            measured = measured and measured._replace(demand=None)
        show(0.7)
        measure = measure_of(goal["measure"], target, goal["t"], goal["initial"])
        capacity = float(system_of(queue).mean_capacity())
        achieved, trade_off = _achieved_and_trade_off(measure, queue, buffer)
        row = {"measure": measure.name, "target": target, "buffer": buffer, "capacity": capacity}
        row |= {
            "achieved": achieved,
            "buffer_per_capacity": trade_off / capacity if trade_off else 0.0,
        }
        show(0.85)
        why_not = _why_no_range(measured, queue, goal)
        if measured and not why_not:
            drain = None if sized == "capacity" else capacity * (measured.demand is None)
            wanted = uncertainty.Wanted(
                measure.name, target, drain, buffer if drain is None else None
            )
            row |= uncertainty.range_around(
                capacity if drain is None else buffer, measured, wanted
            )._asdict()
        show(1.0)
    if explain:
        output.explain(measure.law(queue, buffer).plan)
    _print(row, sized, unit, document.get("fit", {}).get("time_unit", "unit of time"), format)
    if why_not and "fit" in document:
        print(f"There is no replay or range, since {why_not}.", file=sys.stderr)
    if plot is not None:
        with output.figure(plot) as figure:
            _draw(
                figure,
                queue,
                measure,
                row | {"sized": sized},
                goal,
                unit,
                None if why_not else measured,
            )


def _why_no_range(measured: Measured | None, queue: FluidQueue, goal: Goal) -> str | None:
    if measured is None:
        return (
            "the file does not hold its trace. `jfluid fit` keeps one of up to "
            f"{kept_trace.MAX_INTERVALS:,} intervals, in TOML or with --period or --demand"
        )
    if goal["t"] is not None:
        return "they are for the long run"
    if not kept_trace.describes(measured, queue):
        return "the model has been changed, and no longer describes its trace"
    return None


def _print(row: output.Row, sized: str, unit: Unit | None, time_unit: str, format: str) -> None:
    if format != "table":
        usual = {}
        if unit and "low" in row:
            usual = {
                "unit": unit.name,
                "usual_buffer": unit.usual[0] * row["buffer"],
                "usual_unit": unit.usual[1],
            }
        output.print_rows([row | usual], format)
        return
    units = {}
    if unit is not None:
        for key in row.keys() & {"buffer", "capacity", "low", "high", "replay"}:
            is_rate = key == "capacity" or (key != "buffer" and sized == "capacity")
            units[key] = unit.after(row[key], time_unit if is_rate else None)
    ends = {end: f"{uncertainty.CONFIDENCE:.0%} range, {end}" for end in ("low", "high")}
    output.print_record(row, _TITLES | ends | {"replay": f"{sized} by replay"}, units)
    if unit and (hint := unit.explain(row["buffer"])):
        print(hint)


def _draw(
    figure: "Figure",
    queue: FluidQueue,
    measure: Measure,
    row: output.Row,
    goal: Goal,
    unit: Unit | None,
    measured: Measured | None,
) -> None:
    """A schedule is too slow to size at many capacities, and a store's demand is not a choice."""
    from jfluid.cli import size_plots

    def least_buffer(factor: float) -> float:
        return float(size_buffer(_scaled(queue, factor), row["target"], **goal))

    def reached(buffer: float) -> float:
        return row["achieved"] if buffer == row["buffer"] else float(measure(queue, buffer))

    def replayed(buffers: np.ndarray) -> np.ndarray:
        assert measured is not None
        return uncertainty.curve(
            measured, measure.name, row["capacity"] * (measured.demand is None), buffers
        )

    if measure.name != "shortfall" and not system_of(queue).is_scheduled:
        load = float(queue.load()) if goal["t"] is None else 0.6
        size_plots.draw_designs(figure.subplots(), row, load, least_buffer)
    else:
        usual = row["capacity"] * (measured.cycle.period if measured else 1.0) / 4
        size_plots.draw_measure(figure.subplots(), row, unit, usual, reached, measured and replayed)
