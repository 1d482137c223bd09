"""`jfluid solve --episodes`."""

import math
from collections.abc import Iterator

from jfluid.cli import output
from jfluid.laws.episodes import episodes
from jfluid.models.queue import FluidQueue

TITLES = {
    "of": "the buffer is",
    "rate": "spells in a unit of time",
    "mean_duration": "mean length",
    "mean_amount": "mean amount turned away",
}


def rows(queue: FluidQueue, levels: list[float]) -> Iterator[output.TableRow]:
    """A row for each end of the buffer, and for each level. What has no value is NaN."""
    ends = ["empty", "full"] if queue.buffer < math.inf else ["empty"]
    places: list[str | float] = [*ends, *levels]
    for of in places:
        spells = episodes(queue, of)
        rate = float(spells.rate)
        is_end = isinstance(of, str)
        yield {
            "of": of if is_end else f"above {of:g}",
            "rate": rate,
            "mean_duration": float(spells.duration.mean()) if rate > 0 else math.nan,
            "mean_amount": float(spells.amount.mean()) if rate > 0 and is_end else math.nan,
        }
