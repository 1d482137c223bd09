"""Where `jfluid fit` finds its supply and its demand."""

from pathlib import Path
from typing import NamedTuple

from jfluid.traces.measured import paired
from jfluid.traces.read.assembly import Origin
from jfluid.traces.read.measurements import Choice
from jfluid.traces.trace import Trace, one_value_of, steady_like


class ReadOptions(NamedTuple):
    """The options that hold for every column."""

    bin: float | None
    rate: bool
    sheet: str | None


class Demand(NamedTuple):
    """The options that give a demand."""

    columns: list[str]
    files: list[Path]
    where: list[str]
    net: str | None
    steady: float | None

    @property
    def is_measured(self) -> bool:
        return bool(self.columns or self.files or self.where)

    @property
    def is_given(self) -> bool:
        return self.is_measured or self.net is not None or self.steady is not None


def wishes(where: list[str], flag: str = "--where") -> dict[str, list[str]]:
    """The columns and values that `--where` gives."""
    found: dict[str, list[str]] = {}
    for text in where:
        name, sign, value = text.partition("=")
        if not sign:
            raise ValueError(f"{flag} {name} must look like register=import.")
        found.setdefault(name, []).append(value)
    return found


def read(
    paths: list[Path], choice: Choice, reading: ReadOptions, demand: Demand, watts_are_rates: bool
) -> tuple[Trace, Trace | None]:
    """The supply, and the demand if there is one, in the intervals that both have."""
    if demand.is_measured + (demand.net is not None) + (demand.steady is not None) > 1:
        raise ValueError(
            "Give only one of --demand (with its file or rows), --net and --steady-demand."
        )
    origin = Origin(paths, reading.sheet, choice.decimal)

    def trace(origin: Origin, choice: Choice) -> Trace:
        return origin.trace(choice, reading.bin, reading.rate, watts_are_rates)

    if demand.net is not None:
        if choice.column is not None or choice.part is not None:
            raise ValueError(
                "--net gives the supply and the demand: leave out --column and --part."
            )
        supply, use = (
            trace(origin, choice._replace(column=demand.net, part=part))
            for part in ("negative", "positive")
        )
        return supply, use

    if demand.columns and not (demand.files or demand.where):
        choice = choice._replace(reserved=tuple(demand.columns))
    supply = trace(origin, choice)
    if demand.steady is not None:
        return supply, steady_like(supply, demand.steady * one_value_of(supply), "--steady-demand")
    if not demand.is_measured:
        return supply, None

    # In the same file, the demand is like the supply in all that is not said otherwise.
    own_rows = wishes(demand.where, "--demand-where")
    other = choice._replace(
        column=demand.columns or (None if demand.files else choice.column),
        where=own_rows if demand.files else {**(choice.where or {}), **own_rows},
        flags=("--demand", "--demand-where"),
        reserved=(),
    )
    if demand.files:
        origin = Origin(demand.files, reading.sheet, choice.decimal)
    use = trace(origin, other)
    is_same_place = origin.paths == paths and other.where == choice.where
    if is_same_place and use.column == supply.column:
        raise ValueError(f"{supply.column!r} is both the supply and the demand: see --column.")
    return paired(supply, use)
