"""How many levels of an infinite chain to keep."""

from collections.abc import Iterator

import numpy as np

from jfluid.models.countable import CountableSource
from jfluid.models.finite import Source
from jfluid.models.generator import require_one_closed_class, without_diagonal
from jfluid.numerics.tracing import known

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


def coarser(truncated: Source, level: np.ndarray) -> Source:
    """The same states, with those outside `inner` never entered. It shares the compiled code."""
    rates, kept = without_diagonal(truncated.generator), inner(level)
    rates = rates * kept * kept[:, None] + np.outer(~kept, np.arange(len(kept)) == 0) * rates.max()
    return Source(rates, truncated.rates * kept)


def stationary_levels(source: CountableSource) -> int | None:
    """Levels that hold nearly all of the stationary distribution, or None if they are traced."""
    source._require_ergodic()
    beyond, levels = 1.0, 0
    for levels in ladder(source):
        truncated, level = source._truncated(levels)
        generator = known(truncated.generator)
        if generator is None:
            return None
        require_one_closed_class(generator, "")
        equations = np.vstack(
            [generator.T[1:] / max(-generator.min(), 1e-300), np.ones(len(level))]
        )
        beyond = np.linalg.solve(equations, np.eye(1, len(level), len(level) - 1)[0])[
            ~inner(level)
        ].sum()
        if beyond < _RARE:
            return levels
    if beyond < 1e-4:
        return levels
    raise ValueError(
        f"The chain is not ergodic, or too nearly so: cut at {levels:,} levels, it spends a share "
        f"{beyond:.2g} of its time in the top quarter of them. The limit is {MOST_STATES:,} states."
    )


def likely_part(source: CountableSource) -> Source:
    """A truncation with the chain's own stationary averages, to nearly all digits."""
    levels = source._levels or stationary_levels(source) or TRACED_LEVELS // 2
    if source._levels is None:
        levels = next(ladder(source, 2 * levels), levels)
    return source._truncated(levels)[0]
