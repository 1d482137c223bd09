"""Spells on the command line: `solve --episodes`, and those of a store that has been sized."""

import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

from jfluid.cli import model_file, output, replayed, times
from jfluid.laws.episodes import episodes
from jfluid.models.queue import FluidQueue, system_of, with_numbers
from jfluid.traces.check import stores
from jfluid.traces.check.stores import Spells
from jfluid.traces.measured import Measured

_TITLES = {
    "of": "the buffer is",
    "rate": "spells in a unit of time",
    "mean_duration": "mean length",
    "mean_amount": "mean amount turned away",
}
_RTOL_IN_WORDS = 1e-2


def run(document: model_file.Document, x: list[float], rtol: float | None, format: str) -> None:
    """Print the spells of the model in a file."""
    model_file.require_one_queue(document, "--episodes")
    model_file.repeat_warnings(document)
    with output.showing_progress():
        rows = list(_rows(model_file.queue_of(document), x, rtol))
    output.print_rows(rows, format, _TITLES)


def _rows(queue: FluidQueue, levels: list[float], rtol: float | None) -> Iterator[output.TableRow]:
    """A row for each end of the buffer, and for each level. What has no value is NaN."""
    if levels and system_of(queue).is_scheduled:
        raise ValueError("With a schedule, --episodes gives only the two ends: leave out --x.")
    ends = ["empty", "full"] if queue.buffer < math.inf else ["empty"]
    places: list[str | float] = [*ends, *levels]
    for of in places:
        spells = episodes(queue, of, rtol=rtol)
        rate = float(spells.rate)
        is_end = isinstance(of, str)
        yield {
            "of": of if is_end else f"above {of:g}",
            "rate": rate,
            "mean_duration": float(spells.duration.mean()) if rate > 0 else math.nan,
            "mean_amount": float(spells.amount.mean()) if rate > 0 and is_end else math.nan,
        }


class DrySpells(NamedTuple):
    """Those in which a store is empty. With a trace, they are also counted in its intervals."""

    exact: Spells
    interval: float | None = None
    simulated: Spells | None = None
    replay: Spells | None = None

    def columns(self) -> output.TableRow:
        by_prefix = {"": self.exact, "simulated_": self.simulated, "replay_": self.replay}
        return {
            f"{prefix}spell_{name}": value
            for prefix, spells in by_prefix.items()
            if spells is not None
            for name, value in spells._asdict().items()
        }

    def in_words(self, time_unit: str) -> str:
        span, per_span = times.span_for(self.exact.rate, time_unit)

        def how_often(spells: Spells) -> str:
            if not spells.rate:
                return "never"
            count = times.rounded(spells.rate * span)
            return (
                f"{count} times {per_span}, for {times.show(spells.length, time_unit)} on average"
            )

        verb = f"runs out {how_often(self.exact)}" if self.exact.rate else "never runs out"
        lines = [f"In the long run, a store of this size {verb}."]
        if self.interval and self.simulated and self.replay:
            lines += [
                f"The trace shows no spell or break within one of its intervals of "
                f"{times.show(self.interval, time_unit)}. So to compare, both count the runs of "
                "intervals that end empty:",
                f"  the model, simulated  {how_often(self.simulated)}",
                f"  the replay            {how_often(self.replay)}",
            ]
        return "\n".join(lines)


def of_store(
    queue: FluidQueue, row: output.TableRow, measured: Measured | None
) -> DrySpells | None:
    """The spells of the store that the row has sized, if it has any to speak of."""
    buffer = row["buffer"]
    if not 0 < buffer < math.inf:
        return None
    try:
        dry = episodes(with_numbers(queue, buffer=buffer), "empty", rtol=_RTOL_IN_WORDS)
    except ValueError as error:  # the size stands without them
        print(f"The store's spells are left out. {error}", file=sys.stderr)
        return None
    rate = float(dry.rate)
    exact = Spells(rate, float(dry.duration.mean()) if rate > 0 else math.nan)
    if measured is None:
        return DrySpells(exact)
    return DrySpells(
        exact,
        measured.dt,
        stores.simulated_spells(measured, queue, buffer),
        stores.replayed_spells(measured, replayed.extra_drain(row, measured), buffer),
    )
