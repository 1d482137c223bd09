"""The commands and their arguments. Nothing here imports JAX until a command runs."""

import atexit
import contextlib
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, CycloptsError, Parameter, Token

import jfluid

Format = Annotated[Literal["table", "csv", "json"], Parameter(help="How to print the results.")]
Plot = Annotated[Path | None, Parameter(help="Also draw them, to a file such as plot.png.")]
ModelFile = Annotated[Path, Parameter(help="A TOML or JSON model file.")]


def _whole_number(_: type, tokens: Sequence[Token]) -> int:
    """Parse a whole number, and refuse a fraction, which the usual conversion would round."""
    text = tokens[0].value
    with contextlib.suppress(ValueError):
        if float(text) % 1 == 0:
            return int(float(text))
    raise ValueError(f"it must be a state, which is a whole number, but is {text}.")


def _not_empty(_: type, values: list | None) -> None:
    if values == []:
        raise ValueError("It needs at least one value.")


FirstState = Annotated[
    int | None,
    Parameter(
        help="The first state. By default, it is drawn from the long run.", converter=_whole_number
    ),
]
Explain = Annotated[bool, Parameter(help="Also say which method is used, and why.")]
TailMeasure = Annotated[
    Literal["overflow", "bound"],
    Parameter(help="The probability itself, or a safe bound on it for any number of sources."),
]
Several = Annotated[list[float] | None, Parameter(consume_multiple=True, validator=_not_empty)]
TimeTexts = Annotated[list[str] | None, Parameter(consume_multiple=True, validator=_not_empty)]

app = App(
    name="jfluid",
    help="Overflow probabilities and sizing for Markov-modulated fluid queues.",
    version=jfluid.__version__,
    default_parameter=Parameter(negative=()),
    suppress_keyboard_interrupt=False,
    result_action="return_value",
)


@app.command
def solve(
    model: ModelFile,
    /,
    *,
    t: TimeTexts = None,
    phase: Several = None,
    x: Several = None,
    initial: FirstState = None,
    level: float = 0.0,
    sensitivity: bool = False,
    episodes: bool = False,
    rtol: float | None = None,
    atol: float = 1e-18,
    measure: TailMeasure = "overflow",
    explain: Explain = False,
    format: Format = "table",
    plot: Plot = None,
) -> None:
    """Print the probability that the content exceeds x.

    Parameters
    ----------
    t
        The times, such as 10 or, for a fitted model, 72h. By default, the long run.
    phase
        Times in the cycle of a schedule, in the long run. By default, the average over it.
    x
        The levels. By default, a range that covers the tail.
    level
        The content at time 0.
    sensitivity
        Rank the model's numbers by their effect on that probability.
    episodes
        Say how often the buffer is empty, full or above each x in the long run, and for how long.
    rtol
        The relative tolerance. By default 1e-6, or 1e-3 with a schedule.
    atol
        The absolute tolerance.
    """
    from jfluid.cli import model_file, solve, spells, times

    document = model_file.read(model)
    moments = [times.in_model_unit(text, document) for text in t or ()]
    request = solve.Request(moments or None, initial, level, phase, rtol, atol, measure == "bound")
    if not episodes:
        solve.run(document, request, x, sensitivity, explain, format, plot)
    elif sensitivity or explain or plot or request != solve.Request(None, None, 0.0, None, rtol):
        raise ValueError("--episodes is for the long run, and takes only --x, --rtol and --format.")
    else:
        spells.run(document, x or [], rtol, format)


@app.command
def size(
    model: ModelFile,
    /,
    *,
    target: float,
    measure: Literal["overflow", "loss", "passage", "shortfall", "bound", "outage"] = "overflow",
    t: str | None = None,
    buffer: float | None = None,
    initial: FirstState = None,
    explain: Explain = False,
    format: Format = "table",
    plot: Plot = None,
) -> None:
    """Find the least buffer, or the least capacity, that meets a target.

    Parameters
    ----------
    target
        The most that the measure may be, such as 1e-9.
    measure
        overflow: P(content > buffer), with no limit on the content. loss: the share of the fluid
        that is lost. passage: the chance of reaching the buffer by time t. shortfall: the share of
        the capacity, or a store's demand, that finds the buffer empty. bound: a safe bound on the
        overflow, for any number of sources. outage: the chance that a store that starts full is
        empty by time t, from any phase of a schedule.
    t
        The time, such as 10 or, for a fitted model, 72h. By default, the long run.
    buffer
        Find the capacity for this buffer, and not the buffer for the model's capacity.
    """
    from jfluid.cli import model_file, times
    from jfluid.cli.size import Goal, run

    document = model_file.read(model)
    moment = None if t is None else times.in_model_unit(t, document)
    run(
        document,
        target,
        buffer,
        Goal(measure=measure, t=moment, initial=initial),
        explain,
        format,
        plot,
    )


@app.command
def sweep(
    model: ModelFile,
    /,
    *,
    vary: list[str],
    x: Annotated[list[float], Parameter(consume_multiple=True, validator=_not_empty)],
    t: TimeTexts = None,
    phase: Several = None,
    initial: FirstState = None,
    level: float = 0.0,
    measure: TailMeasure = "overflow",
    checkpoint: Path | None = None,
    explain: Explain = False,
    format: Format = "table",
    plot: Plot = None,
) -> None:
    """Print the probability that the content exceeds x, over a grid of models.

    Parameters
    ----------
    vary
        A number of the model and its values, as capacity=16:20:100 (first, last, how many) or
        source.turn_on=0.3,0.4. Repeat it for each axis.
    x
        The levels.
    t
        The times, such as 10 or, for a fitted model, 72h. By default, the long run.
    phase
        Times in the cycle of a schedule, in the long run. By default, the average over it.
    level
        The content at time 0.
    checkpoint
        A file that keeps the finished points, from which a killed sweep resumes.
    """
    from jfluid.cli import model_file, times
    from jfluid.cli.solve import Request
    from jfluid.cli.sweep import run

    document = model_file.read(model)
    moments = [times.in_model_unit(text, document) for text in t or ()]
    request = Request(moments or None, initial, level, phase, is_bound=measure == "bound")
    run(document, vary, request, x, checkpoint, explain, format, plot)


@app.command
def fit(
    trace: list[Path],
    /,
    *,
    column: list[str] | None = None,
    demand: list[str] | None = None,
    demand_file: list[Path] | None = None,
    demand_where: list[str] | None = None,
    net: str | None = None,
    steady_demand: float | None = None,
    max_rate: list[float] | None = None,
    period: str | None = None,
    efficiency: float = 1.0,
    load: float | None = None,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    bin: float | None = None,
    dt: float | None = None,
    rate: bool = False,
    events: bool = False,
    time_column: str | None = None,
    dayfirst: Annotated[bool | None, Parameter(negative="--monthfirst")] = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    counter: Annotated[bool | None, Parameter(negative="--no-counter")] = None,
    where: list[str] | None = None,
    time_unit: str | None = None,
    part: Literal["positive", "negative"] | None = None,
    format: Format = "table",
    plot: Plot = None,
) -> None:
    """Fit a model to measurements, and check it against a replay of them.

    Parameters
    ----------
    trace
        A CSV or similar text file, which may be compressed; JSON; xlsx; Parquet; NEM12; or Green
        Button. Several files of one series are joined by their times.
    column
        The column of values: its name, a unique part of its name, or its number from 0.
        Repeat it to add columns up.
    demand
        A second column, which drains what the first fills, as a house does a battery.
        Repeat it to add columns up.
    demand_file
        The demand is in this other file. It may be repeated.
    demand_where
        The demand is in these rows, as for --where.
    net
        One signed column: its positive part is the demand, and its negative part the supply.
    steady_demand
        A constant demand, in the unit of one value of the column.
    max_rate
        With a demand, the most that the store charges or discharges, in the unit of one value of
        the column. Repeat it to give the two apart, charging first.
    period
        The trace's cycle: day, week, or a number of seconds (of rows, if there are no times).
    efficiency
        With a demand, the share of a surplus that reaches the store.
    load
        With no demand, the model's capacity is the mean rate over this. By default 0.8.
    output
        Write the model to this TOML or JSON file.
    bin
        The width, in seconds, of the bins in which to add up events or to merge intervals.
    dt
        The length of each row's interval in seconds, if the stamps do not give it.
    rate
        The values are rates per second, and not the amounts in their intervals. On uneven
        stamps, each holds until the next.
    events
        Each row is an event, even if the stamps are evenly spaced.
    time_column
        The column of times, if it is not the first that looks like one.
    dayfirst
        Whether 01/02/2024 is the first of February.
    decimal
        The decimal mark, if the values do not show it.
    sheet
        The sheet of a workbook.
    counter
        Whether the values are a running total, whose differences are the amounts.
    where
        The rows to keep, of several series in one file, as register=import. If it is repeated for
        one column, those rows are added up by their stamps.
    time_unit
        The unit of times that are plain numbers: s, ms, us, ns, min, h or d.
    part
        Of signed values, read only the size of this part. The other counts as 0.
    """
    from jfluid.cli.fit import Fitting, run
    from jfluid.cli.fit_input import Demand, ReadOptions, wishes
    from jfluid.traces.read.measurements import Choice

    rows = wishes(where or [])
    choice = Choice(
        column, time_column, rows, time_unit, dayfirst, decimal, dt, events or None, counter, part
    )
    drain = Demand(demand or [], demand_file or [], demand_where or [], net, steady_demand)
    fitting = Fitting(drain, period, efficiency, load, max_rate)
    run(trace, choice, ReadOptions(bin, rate, sheet), fitting, output, format, plot)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _collect_garbage_seldom() -> None:
    """Imports make a million lasting objects. Searching them takes a quarter of a short command."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if arguments is None:  # the process is ours
        _collect_garbage_seldom()
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")  # a name may not fit its encoding
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("default", category=UserWarning)
            app(arguments, exit_on_error=False, print_error=False)
            sys.stdout.flush()
    except (CycloptsError, ValueError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader has seen enough, as `head` has
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
