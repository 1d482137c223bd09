"""How many levels of an infinite chain to keep."""

import itertools
from collections.abc import Iterator

import numpy as np

from jfluid.models.countable import CountableSource
from jfluid.models.finite import FiniteSource, Ladder, Source
from jfluid.models.generator import require_one_closed_class, without_diagonal
from jfluid.numerics.tracing import known, plain

MOST_STATES = 2048
TRACED_LEVELS = 64
_FEWEST_LEVELS = 16
_RARE = 1e-9


def ladder(source: CountableSource, least: int = 0) -> Iterator[int]:
    """Numbers of levels, doubling as far as the limit on states allows."""
    levels = _FEWEST_LEVELS
    while levels < least:
        levels *= 2
    while levels <= MOST_STATES and _states(source, levels) <= MOST_STATES:
        yield levels
        levels *= 2


def _states(source: CountableSource, levels: int) -> int:
    rates = getattr(source, "_input_rates", None)
    return levels if rates is None else sum(len(rates(level)) for level in range(levels))


def inner(level: np.ndarray) -> np.ndarray:
    """Which states a coarser truncation keeps: the first three quarters of the levels."""
    return level < 3 * (level[-1] + 1) // 4


def coarser(truncated: FiniteSource, level: np.ndarray) -> FiniteSource:
    """The same states, with those outside `inner` never entered. It shares the compiled code.

    They step down to the others, and send as the last of those does.
    """
    kept = inner(level)
    sending = plain(truncated.rates)[np.minimum(np.arange(len(kept)), kept.sum() - 1)]
    if isinstance(truncated, Ladder):
        birth, death = truncated._birth_and_death()
        down = death * kept + ~kept * (birth + death).max()
        return Ladder(birth * np.append(kept[1:], False), down, sending)
    rates = without_diagonal(truncated.generator)
    down = np.eye(len(kept), k=-1) * ~kept[:, None] * rates.max()
    return Source(rates * kept * kept[:, None] + down, sending)


def _occupation(generator: np.ndarray, start: np.ndarray | None, horizon: float) -> np.ndarray:
    """The share of time in each state: until about the horizon, or in the long run."""
    count = len(generator)
    if start is not None and horizon * -generator.min() < 1e12:
        return np.linalg.solve(np.eye(count) - horizon * generator.T, start)
    require_one_closed_class(generator, "")
    equations = np.vstack([generator.T[1:] / max(-generator.min(), 1e-300), np.ones(count)])
    return np.linalg.solve(equations, np.arange(count) == count - 1)


def levels_needed(
    source: CountableSource, start: np.ndarray | None = None, horizon: float = np.inf
) -> int | None:
    """Levels that hold nearly all of the chain's time, or None if its rates are traced.

    `start` is a distribution over the first states, or None for the stationary one.
    """
    if start is None:
        source._require_ergodic()
    beyond, levels = 1.0, 0
    for levels in ladder(source):
        truncated, level = source._truncated(levels)
        generator = known(truncated.generator)
        if generator is None:
            return None
        if start is None or len(start) <= inner(level).sum():
            padded = None if start is None else np.pad(start, (0, len(level) - len(start)))
            beyond = _occupation(generator, padded, horizon)[~inner(level)].sum()
        if beyond < _RARE:
            return levels
    if beyond < 1e-4:
        return levels
    cause = "is not ergodic, or too nearly so" if start is None else "climbs too high by that time"
    raise ValueError(
        f"The chain {cause}: cut at {levels:,} levels, it spends a share {beyond:.2g} of its time "
        f"in the top quarter of them. The limit is {MOST_STATES:,} states."
    )


def reaching(source: CountableSource, levels: int, capacity: np.ndarray) -> int:
    """Somewhat more levels if it takes those to fill the buffer: two empty answers would agree."""
    for more in itertools.takewhile(lambda n: n <= 4 * levels, ladder(source, levels)):
        truncated, level = source._truncated(more)
        rates = known(truncated.rates)
        if rates is None or rates[inner(level)].max() > capacity:
            return more
    return levels


def likely_part(source: CountableSource) -> FiniteSource:
    """A truncation with the chain's own stationary averages, to nearly all digits."""
    levels = source._levels or levels_needed(source) or TRACED_LEVELS // 2
    if source._levels is None:
        levels = next(ladder(source, 2 * levels), levels)
    return source._truncated(levels)[0]
