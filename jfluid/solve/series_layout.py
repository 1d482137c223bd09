"""Sizing Sericola's recurrence: λ, the length of the series, the states and the triangles.

Values that are known make the job smaller. Hidden ones get room for a triangle for each state and
for the most steps allowed, of which the work then takes only what it needs.
"""

import dataclasses
import math

import jax
import numpy as np

from jfluid.jaxtools.arrays import ByState
from jfluid.jaxtools.tracing import backend, bucket, is_hidden, is_traced, visible
from jfluid.methods import visits
from jfluid.methods.problem import Job, Problem
from jfluid.methods.recurrence import pruning, series
from jfluid.methods.recurrence.series import Inputs, Setup, Summed
from jfluid.methods.rows import Room, epoch_of
from jfluid.methods.solution import Tolerance
from jfluid.methods.uniformization import Uniformized, restricted, uniform_rate, uniformize
from jfluid.numerics import poisson
from jfluid.solve.options import Method, Recurrence

DEFAULT_ROWS = 384
"""For `Recurrence()` when λt is hidden. They serve λt up to 230."""

_SMALLEST_ATOL = 1e-140  # the products of the pruning bound must not underflow
_TRIAL_ROWS = 4096  # planned in well under a second
_PRUNE_FROM = 2e7  # states × triangles × rows²; a smaller job is over before its plan compiles
LEAST_CELLS = 128  # all short jobs share one compiled program


def budget_of(tolerance: Tolerance) -> float:
    """A share of atol. Cutting the series and the triangles take one each, and the states 2.5."""
    return min(max(tolerance.atol, _SMALLEST_ATOL), 1.0) / 6


def pays_to_prune(states: int, triangles: int, rows: float) -> bool:
    return states * triangles * rows**2 > _PRUNE_FROM


def _mean(inputs: Inputs) -> float:
    """λt, for the last time."""
    t = visible(inputs.t)
    return max(float(uniform_rate(visible(inputs.links.out).sum(0), t) * t.max()), 1.0)


def _rows(inputs: Inputs, budget: float, max_steps: int) -> int:
    """The rows that the series needs, or may have if that is hidden."""
    if is_hidden(inputs.links, inputs.t):
        return max_steps + 1
    return min(poisson.terms_needed(_mean(inputs), budget), max_steps + 1)


def _triangles(net: ByState) -> int:
    """Under differentiation, each filling state needs its own."""
    if is_hidden(net):
        return len(net)
    rising = visible(net)[visible(net) > 0]
    return max(len(rising if is_traced(net) else np.unique(rising)), 1)


def _planning_chain(inputs: Inputs) -> tuple[Uniformized, ByState]:
    links, _, start, t = jax.tree.map(visible, inputs)
    chain = uniformize(links, uniform_rate(links.out.sum(0), t))
    # A link that leads nowhere points at state 0 with weight 0, and stays shut.
    leads = True if chain.other is None else (chain.other > 0) | (chain.into > 0)
    nudge = is_traced(inputs.links) * leads * visits.NUDGE / len(chain.into)
    start = start + is_traced(inputs.start) * visits.NUDGE
    return chain._replace(into=chain.into + nudge), start


def _require_first_rows(inputs: Inputs, rows: int, tolerance: Tolerance) -> None:
    """Planning a long job takes many seconds, and most that are too large show it early."""
    early = inputs._replace(t=visible(inputs.t) * _TRIAL_ROWS / rows)
    try:
        trial = _set_up(early, rows, tolerance)
    except ValueError as error:
        raise ValueError(f"Even the start of these {rows:,} steps is too large. {error}") from None
    # Later rows reach at least as high a level, with fewer and longer triangles.
    width = max(trial.widths[-1] * _TRIAL_ROWS // rows, 1)
    series.require_work(len(trial.kept), np.full(rows, width), 1, rows)


def _set_up(inputs: Inputs, max_steps: int, tolerance: Tolerance) -> Setup:
    """Size the job for an absolute error of atol."""
    budget, kept, dropped = budget_of(tolerance), np.arange(len(inputs.net)), 0.0
    rows, triangles = _rows(inputs, budget, max_steps), _triangles(inputs.net)
    states = len(kept)
    can_prune = not is_hidden(inputs) and pays_to_prune(len(kept), triangles, rows)
    if can_prune and rows <= max_steps:
        if rows > 4 * _TRIAL_ROWS:
            _require_first_rows(inputs, rows, tolerance)
        expected = visits.by_steps(*_planning_chain(inputs), rows)
        kept, lost = visits.likely_states(np.asarray(expected), 1.5 * budget)
        # The visits were counted over a series that was itself cut, within one budget.
        dropped = lost + budget if len(kept) < states else 0.0
        inputs = Inputs(
            restricted(inputs.links, kept), inputs.net[kept], inputs.start[kept], inputs.t
        )
        rows, triangles = _rows(inputs, budget, max_steps), _triangles(inputs.net)

    cells = max(bucket(rows, 2), LEAST_CELLS)
    epoch = epoch_of(cells)
    epochs = cells // epoch
    triangles = min(bucket(triangles, 2), len(kept))
    widths = np.full(epochs, triangles)
    if can_prune:
        net = visible(inputs.net)
        rising = np.sort(net[net > 0]) if is_traced(inputs.net) else np.unique(net[net > 0])
        edges = np.pad(np.append(0.0, rising), (0, triangles - len(rising)), "edge")
        widths, cut = pruning.plan(
            *_planning_chain(inputs), net, edges, _mean(inputs), rows, epochs, epoch, budget
        )
        dropped += cut
    if not is_hidden(inputs.links, inputs.t):
        series.require_work(len(kept), widths, epoch, rows)
    area = bucket(int((widths * epoch * np.arange(1, epochs + 1)).max()))
    room = Room(cells, min(area, triangles * cells), can_prune)
    return Setup(inputs, kept, widths, rows, budget, dropped, None, states, triangles, room)


def solve(problem: Problem, job: Job, method: Method) -> Summed:
    """Run for at most `job.size` steps, to the absolute error that `job.least` calls for."""
    rtol, atol = job.tolerance
    if rtol * job.least > atol:  # a power of ten, so that nearby questions share compiled code
        atol = 10.0 ** math.floor(math.log10(rtol * job.least))
    t = backend(job.times, problem.t).where(job.times, problem.t, 0.0)
    start = problem.plain_start
    inputs = Inputs(problem.system.chain().links(), start.net, start.distribution, t)
    setup = _set_up(inputs, job.size, Tolerance(rtol, atol))
    if isinstance(method, Recurrence) and method.detect_stationarity:
        room = setup.room._replace(drops=True, keeps_row=True)
        setup = dataclasses.replace(setup, settle=np.array([rtol, atol]) / 4, room=room)
    return series.solve(setup)
