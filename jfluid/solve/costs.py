"""Estimates of time, and the thresholds of the choice.

The estimates are for one CPU core. They only rank the solvers, so a factor of two does no harm.
"""

import numpy as np

from jfluid.jaxtools.arrays import ByTime
from jfluid.jaxtools.tracing import backend, is_hidden
from jfluid.methods.row_sums import MOST_LOOPED
from jfluid.methods.transform.kernel import Effort
from jfluid.numerics import laplace, poisson
from jfluid.solve import series_layout
from jfluid.solve.facts import Facts
from jfluid.support import limits

TYPICAL_POINTS = 32
"""The levels that a call asks for. They come after the choice is made."""

FEW_STATES = 16
"""Up to here, compiling a second form of the transform takes longer than it could save."""

FEW_MODES = 6
"""Up to here, the decaying modes keep the digits of a tail, and need no other form behind them."""

MOST_UNSEEN_STATES = 256
"""Under a trace, a step takes its memory even if it never runs: for slabs, 0.3 GB at this size."""

MOST_UNSEEN_SOURCES = 500
"""The same for the slabs behind a stationary closed form, which take 0.2 GB at this size."""

FREE_SECONDS = 0.02
"""In a plain call, a recurrence this short always wins, for its proved bound and exact jumps."""

ROUGH_JUMPS = 12.0
"""Until each filling state has been left this often, the law's kinks are above the tolerance."""

ROUGH_BLOCKS = 40
"""The blocks of nodes that an inversion typically takes while there are kinks."""

ASSUMED_LEAST = 1e-2
"""A rough pass assumes no probability below this. Its values then show what is really needed."""

TRACED_TABLE_ROWS = 2048
"""Table 1 cannot grow under a trace. This many rows serve loads up to about 0.8."""

TABLE_ROWS = 512, 2048, 8192, 16384, 32768
"""Each costs at least four times the one before, so the tries that miss add at most a third."""

_CELL_SECONDS = 5e-9  # for each state, triangle and squared row of the recurrence
_LOOPED_SECONDS = 3e-9  # the same in plain loops, for a batch
_DOUBLING_SECONDS = 4e-9  # for each cubed state: about 20 rounds of an inverse and two products
_NUMBERS_IN_A_ROW = 12.5  # for each state and cell, with the copies that a step makes
_MOST_TRACED_STATES = 128  # beyond this, not even the fewest rows are cheaper than the transform


def doubling(states: int) -> float:
    """The seconds of a stationary Riccati equation."""
    return _DOUBLING_SECONDS * float(states) ** 3


def table(facts: Facts, rows: int) -> float:
    return _CELL_SECONDS * facts.states * rows**2


def block(effort: Effort) -> float:
    """The seconds of one block of an inversion's nodes."""
    return 1e-9 * laplace.BLOCK * effort.nanoseconds


def blocks(facts: Facts) -> ByTime:
    """The blocks of nodes that each time is likely to take."""
    xp, may_fill = backend(facts.exits, facts.t), is_hidden(facts.net) or facts.net > 0
    slowest = xp.where(may_fill, facts.exits, np.inf).min()
    is_rough = slowest * xp.maximum(facts.t, 1e-300) < ROUGH_JUMPS
    return xp.where(facts.t > 0, xp.where(is_rough, ROUGH_BLOCKS, 1), 0)


def traced_rows(facts: Facts) -> int:
    """The rows that are compiled for the recurrence when it is chosen under a trace."""
    if facts.states <= FEW_STATES:
        return series_layout.DEFAULT_ROWS
    return series_layout.LEAST_CELLS * (facts.states <= _MOST_TRACED_STATES)


def recurrence_rows(facts: Facts) -> ByTime:
    """About the rows that each time needs: the mean, its spread, and those for a mean of 1."""
    budget, means = series_layout.budget_of(facts.tolerance), facts.exits.max() * facts.t
    spread = backend(means).sqrt(-2 * np.log(budget) * means)
    return means + spread + poisson.terms_needed(1.0, budget)


def recurrence(facts: Facts, steps: int) -> ByTime:
    """The seconds that it takes to reach each time, without pruning."""
    rows, cells = recurrence_rows(facts), facts.states * facts.filling_rates
    xp = backend(rows)
    fits = (rows < limits.MAX_STEPS / 2) & (8 * _NUMBERS_IN_A_ROW * cells * rows < limits.MAX_BYTES)
    if facts.hides_costs:
        budget = series_layout.budget_of(facts.tolerance)
        fits = facts.exits.max() * facts.t < poisson.largest_mean(steps + 1, budget)
    is_batch = facts.hides_costs and facts.states <= MOST_LOOPED
    each = _LOOPED_SECONDS if is_batch else _CELL_SECONDS
    seconds = each * cells * xp.minimum(rows, steps + 1) ** 2
    return seconds if facts.method else xp.where(fits, seconds, np.inf)
