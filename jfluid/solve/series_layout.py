"""Sizing Sericola's recurrence: λ, the length of the series, the states and the stages.

Values that are known are used to make the job smaller. Traced ones get the general layout: one
triangle for each state, and a cap on the steps.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jfluid.methods import visits
from jfluid.methods.problem import Job, Problem
from jfluid.methods.recurrence import pruning, series
from jfluid.methods.recurrence.pruning import Stage
from jfluid.methods.recurrence.series import Setup, Summed, require_room
from jfluid.methods.recurrence.theorem1 import EPOCH, Partial, Series
from jfluid.methods.recurrence.triangles import parted_edges
from jfluid.methods.row import Uniformized
from jfluid.methods.solution import Tolerance
from jfluid.methods.uniformization import uniform_rate, uniformize
from jfluid.models.generator import Links
from jfluid.numerics import poisson
from jfluid.numerics.arrays import AnyArray, ByState, ByTime
from jfluid.numerics.tracing import backend, bucket, is_hidden, is_traced, known, visible
from jfluid.solve.options import Method, Recurrence
from jfluid.support.limits import MAX_STEPS

DEFAULT_ROWS = 384
_SMALLEST_ATOL = 1e-140  # the tiles floor their ratios at 1e-150
_TRIAL_ROWS = 4096


class _Inputs(NamedTuple):
    links: Links
    net: ByState
    start: ByState
    t: ByTime


def _edges(net: ByState) -> tuple[ByState, AnyArray]:
    """The net rates, and the edges of the triangles."""
    values = known(net)
    if values is None:
        return parted_edges(net, len(net))
    rising = np.sort(values[values > 0]) if is_traced(net) else np.unique(values[values > 0])
    triangles = min(bucket(max(len(rising), 1), 2), len(values))
    if is_traced(net):
        return parted_edges(net, triangles)
    return net, np.pad(np.append(0.0, rising), (0, triangles - len(rising)), "edge")


def _without_faded(stage: Stage, state: Partial) -> Stage:
    """Section 3: drop the triangles from N_j on, searching from the top."""
    live = len(state.fading)
    if (fading := known(state.fading)) is not None and fading.any():
        live = min(bucket(int(np.flatnonzero(~fading).max(initial=0)) + 1, 2), live)
    return stage._replace(triangles=min(stage.triangles, live))


def _planning_chain(
    model: _Inputs, rate: AnyArray, kept: np.ndarray
) -> tuple[Uniformized, AnyArray]:
    into, out, start = (visible(a) for a in (model.links.into, model.links.out, model.start))
    chain = uniformize(Links(model.links.other, into, out), rate, kept)
    # A link that leads nowhere points at state 0 with weight 0, and stays shut.
    leads = True if chain.other is None else (chain.other > 0) | (chain.into > 0)
    nudge = is_traced(model.links) * leads * visits.NUDGE / len(chain.into)
    start = start[kept] + is_traced(model.start) * visits.NUDGE
    return chain._replace(into=chain.into + nudge), start


def _likely_states(model: _Inputs, rate: AnyArray, rows: int, budget: float) -> tuple:
    everything = np.arange(len(model.net))
    expected = visits.by_steps(*_planning_chain(model, rate, everything), rows)
    kept, lost = visits.likely_states(np.asarray(expected), 1.5 * budget)
    # The visits were counted over a series that was itself cut, within one budget.
    return kept, (lost + budget if len(kept) < len(everything) else 0.0)


def _rows_needed(mean: AnyArray, budget: float, max_steps: int) -> tuple[AnyArray, int]:
    """The rows of the series, and a static bound on them."""
    if not is_traced(mean):
        rows = poisson.terms_needed(max(float(mean), 1.0), budget)
        rows = min(rows, max_steps + 1)
        return np.asarray(rows), rows
    cap = max_steps + 1
    ends = jnp.arange(EPOCH, min(cap, MAX_STEPS) + EPOCH, EPOCH)
    short = poisson.tail_bound(ends, mean) > budget
    return jnp.minimum(EPOCH * (short.sum() + 1), cap), cap


def budget_of(tolerance: Tolerance) -> float:
    """A share of atol. Cutting the series and the triangles take one each, its start 0.5,
    and the states 2.5.
    """
    return min(max(tolerance.atol, _SMALLEST_ATOL), 1.0) / 6


def _series(model: _Inputs, max_steps: int, tolerance: Tolerance) -> tuple[AnyArray, AnyArray, int]:
    """λ, and the rows that the whole chain needs."""
    rate = uniform_rate(visible(model.links.out).sum(0), model.t)
    mean = rate * visible(model.t).max(initial=0.0)
    rows, most = _rows_needed(mean, budget_of(tolerance), max_steps)
    return rate, rows, most


def pays_to_prune(states: int, triangles: int, rows: float) -> bool:
    """Whether the job is so large that planning it saves time."""
    return states * triangles * rows**2 > 4 * pruning.STAGE_COST


def _require_first_rows(model: _Inputs, max_steps: int, tolerance: Tolerance, rows: int) -> None:
    """Planning a long job takes many seconds, and most that are too large show it early."""
    if rows <= 4 * _TRIAL_ROWS:
        return
    try:
        trial = _set_up(
            model._replace(t=visible(model.t) * _TRIAL_ROWS / rows), max_steps, tolerance
        )
    except ValueError as error:
        raise ValueError(f"Even the start of these {rows:,} steps is too large. {error}") from None
    # Later rows reach at least as high a level, with fewer and longer triangles.
    last, longer = trial.stages[-1], rows // _TRIAL_ROWS
    require_room(
        len(trial.kept), (Stage(max(last.triangles // longer, 1), last.cells * longer),), 1
    )


def _set_up(model: _Inputs, max_steps: int, tolerance: Tolerance) -> Setup:
    """Size the job for an absolute error of atol."""
    budget, kept, dropped = budget_of(tolerance), np.arange(len(model.net)), 0.0
    exits, horizon = visible(model.links.out).sum(0), visible(model.t).max(initial=0.0)
    rate, rows, most = _series(model, max_steps, tolerance)
    net, edges = _edges(model.net)
    filling = 0 if is_hidden(model) else np.count_nonzero(np.diff(visible(edges)))
    can_prune = pays_to_prune(len(kept), int(filling), most)
    if can_prune and most >= poisson.terms_needed(max(float(rate * horizon), 1.0), budget):
        _require_first_rows(model, max_steps, tolerance, most)
        kept, dropped = _likely_states(model, rate, most, budget)
        rate = uniform_rate(exits[kept], model.t)
        rows, most = _rows_needed(rate * horizon, budget, max_steps)
        net, edges = _edges(model.net[kept])

    triangles, first = len(edges) - 1, 0
    if can_prune:
        chain, start = _planning_chain(model, rate, kept)
        stages, cut = pruning.plan(chain, start, visible(net), visible(edges), most, budget)
        t = visible(model.t)  # a time of 0 needs no term, but its derivative does
        earliest = t[(t > 0) | is_traced(model.t)].min(initial=horizon)
        first = poisson.terms_to_skip(float(rate * earliest), budget / 2)
        dropped += cut + (budget / 2 if first else 0.0)
    elif is_traced(rows) and most <= DEFAULT_ROWS:
        stages = [Stage(triangles, pruning.row_length(most))]
    elif pays_to_prune(len(kept), triangles, most):
        stages = pruning.cheapest_stages(np.full(most // EPOCH + 1, triangles), len(kept), most)
    else:
        stages = [Stage(triangles, pruning.row_length(most, 1))]

    require_room(len(kept), tuple(stages), len(model.t))
    chain, steps = uniformize(model.links, rate, kept), rate * model.t
    fixed = Series(chain, net, edges, steps, np.asarray(first), rows, np.False_, None)
    inputs = model.t, model.start[kept], kept, np.asarray(dropped)
    return Setup(fixed, *inputs, len(model.net), tuple(stages), _without_faded)


def solve(problem: Problem, job: Job, method: Method) -> Summed:
    """Run for at most `job.size` steps, to the absolute error that `job.least` calls for."""
    rtol, atol = job.tolerance
    if rtol * job.least > atol:  # a power of ten, so that nearby questions share compiled stages
        atol = 10.0 ** math.floor(math.log10(rtol * job.least))
    t = backend(job.times, problem.t).where(job.times, problem.t, 0.0)
    model = _Inputs(
        problem.system.chain().links(), problem.start.net, problem.start.distribution, t
    )
    setup = _set_up(model, job.size, Tolerance(rtol, atol))
    if isinstance(method, Recurrence) and method.detect_stationarity:
        settle = np.array([rtol, atol]) / 4
        setup = dataclasses.replace(setup, series=setup.series._replace(settle=settle))
    return series.solve(setup)
