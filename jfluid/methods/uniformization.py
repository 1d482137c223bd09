"""Setting up Sericola's recurrence: λ, the length of the series, the states and the stages.

Values that are known are used to make the job smaller. Traced ones get the general layout: one
triangle for each state, and a cap on the steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jfluid.methods import visits
from jfluid.methods.options import Recurrence
from jfluid.methods.recurrence import pruning
from jfluid.methods.recurrence.pruning import Stage
from jfluid.methods.recurrence.theorem1 import EPOCH, Problem
from jfluid.methods.recurrence.triangles import edges_of
from jfluid.methods.row import Uniformized
from jfluid.methods.solution import Tolerance
from jfluid.models.generator import Links
from jfluid.numerics import poisson
from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.tracing import backend, constant, is_traced, known, visible
from jfluid.support.limits import MAX_CELLS, MAX_STEPS, require_memory

DEFAULT_ROWS = 384
_SMALLEST_ATOL = 1e-140  # the sweeps floor their ratios at 1e-150
_TRIAL_ROWS = 4096


class Model(NamedTuple):
    """The input of the recurrence."""

    links: Links
    net: Float[AnyArray, " states"]
    start: Float[AnyArray, " states"]
    t: Float[AnyArray, " times"]


class Setup(NamedTuple):
    """A job, ready to run."""

    problem: Problem
    start: Float[AnyArray, " kept"]
    kept: Int[AnyArray, " kept"]
    dropped: Float[AnyArray, ""]  # the error that pruning causes
    stages: tuple[Stage, ...]


def uniform_rate(
    exits: Float[AnyArray, " states"], t: Float[AnyArray, " times"]
) -> Float[AnyArray, ""]:
    """λ. Any λ above the exit rates is exact, so it is a constant, and at least 1 / t."""
    exits, t = visible(exits), visible(t)
    xp = backend(exits, t)
    horizon = xp.max(t, initial=0.0)
    rate = xp.maximum(exits.max(), 1 / xp.where(horizon > 1e-300, horizon, 1.0))
    return constant(rate)


def _uniformize(links: Links, rate: Float[AnyArray, ""], kept: np.ndarray) -> Uniformized:
    """P = I + Q / λ on the kept states. What jumps to the others is lost."""
    xp = backend(links, rate)
    stay = 1 - links.out.sum(0)[kept] / rate
    if links.other is None:
        matrix = links.into[np.ix_(kept, kept)] / rate + xp.diag(stay)
        return Uniformized(None, matrix, matrix.T)
    number = np.full(links.other.shape[1], -1)
    number[kept] = np.arange(len(kept))
    other = number[np.asarray(links.other)[:, kept]]
    into, out = (xp.where(other < 0, 0.0, r[:, kept] / rate) for r in (links.into, links.out))
    other = np.vstack([number[kept], np.maximum(other, 0)])
    return Uniformized(other, xp.vstack([stay, into]), xp.vstack([stay, out]))


def per_unit_of_content(links: Links, net: AnyArray) -> tuple[Uniformized, AnyArray]:
    """The chain with the generator |R|⁻¹Q, uniformized, and its λ."""
    speed = abs(net)
    origin = speed[:, None] if links.other is None else speed[links.other]
    links = Links(links.other, links.into / origin, links.out / speed)
    rate = constant(links.out).sum(0).max() + 1e-300
    return _uniformize(links, rate, np.arange(len(net))), rate


def _planning_chain(model: Model, rate: AnyArray, kept: np.ndarray) -> tuple[Uniformized, AnyArray]:
    into, out, start = (visible(a) for a in (model.links.into, model.links.out, model.start))
    chain = _uniformize(Links(model.links.other, into, out), rate, kept)
    # A link that leads nowhere points at state 0 with weight 0, and stays shut.
    leads = True if chain.other is None else (chain.other > 0) | (chain.into > 0)
    nudge = is_traced(model.links) * leads * visits.NUDGE / len(chain.into)
    start = start[kept] + is_traced(model.start) * visits.NUDGE
    return chain._replace(into=chain.into + nudge), start


def _likely_states(model: Model, rate: AnyArray, rows: int, budget: float) -> tuple:
    everything = np.arange(len(model.net))
    expected = visits.by_steps(*_planning_chain(model, rate, everything), rows)
    kept, lost = visits.likely_states(np.asarray(expected), 1.5 * budget)
    # The visits were counted over a series that was itself cut, within one budget.
    return kept, (lost + budget if len(kept) < len(everything) else 0.0)


def _rows_needed(mean: AnyArray, budget: float, max_steps: int | None) -> tuple[AnyArray, int]:
    """The rows of the series, and a static bound on them."""
    if not is_traced(mean):
        rows = poisson.terms_needed(max(float(mean), 1.0), budget)
        rows = rows if max_steps is None else min(rows, max_steps + 1)
        return np.asarray(min(rows, 2**62)), rows
    cap = DEFAULT_ROWS if max_steps is None else max_steps + 1
    ends = jnp.arange(EPOCH, min(cap, MAX_STEPS) + EPOCH, EPOCH)
    short = poisson.tail_bound(ends, mean) > budget
    return jnp.minimum(EPOCH * (short.sum() + 1), cap), cap


def require_room(states: int, stages: tuple[Stage, ...], outputs: int) -> None:
    """Refuse a job whose rows and sums do not fit, or would take hours."""
    job = (
        f"The recurrence, with {states:,} states, {stages[0].triangles:,} filling rates and "
        f"{stages[-1].cells:,} steps,"
    )
    remedy = "Ask for fewer or shorter times or a looser tolerance, or use Transform()."
    # A row is held about ten times over.
    numbers = max((10 * states + 3 * outputs) * s.triangles * s.cells for s in stages)
    require_memory(numbers + outputs * stages[0].triangles * stages[-1].cells, job, remedy)
    rows = np.diff([0, *(stage.cells for stage in stages)])
    cells = float(states) * np.prod(stages, axis=1) @ rows
    if cells > MAX_CELLS:
        raise ValueError(f"{job} has {cells:.2g} cells, and the limit is {MAX_CELLS:.0e}. {remedy}")


def _require_steps(rows: int, mean: AnyArray, states: int) -> None:
    if rows > MAX_STEPS + 1:
        reach = "" if is_traced(mean) else f" to reach λt = {float(mean):.3g}"
        raise ValueError(
            f"The recurrence needs {float(rows):.3g} steps{reach}, and the limit is "
            f"{MAX_STEPS:,}. Its rows would take over {80 * states * rows / 2**30:,.3g} GB of "
            "memory. Ask for a shorter time, or use Transform()."
        )


def _budget(tolerance: Tolerance) -> float:
    """A share of atol. Cutting the series and the triangles take one each, its start 0.5,
    and the states 2.5.
    """
    return min(max(tolerance.atol, _SMALLEST_ATOL), 1.0) / 6


def _series(
    model: Model, options: Recurrence, tolerance: Tolerance
) -> tuple[AnyArray, AnyArray, int]:
    """λ, and the rows that the whole chain needs."""
    rate = uniform_rate(visible(model.links.out).sum(0), model.t)
    mean = rate * visible(model.t).max(initial=0.0)
    rows, most = _rows_needed(mean, _budget(tolerance), options.max_steps)
    _require_steps(most, mean, len(model.net))
    return rate, rows, most


def is_prunable(model: Model, options: Recurrence, tolerance: Tolerance) -> bool:
    """Whether the values are known, and the job so large that planning it pays."""
    most = _series(model, options, tolerance)[2]
    if any(known(leaf) is None for leaf in jax.tree.leaves(model)):
        return False
    net = visible(model.net)
    return len(net) * len(np.unique(net[net > 0])) * most**2 > 4 * pruning.STAGE_COST


def _require_first_rows(model: Model, options: Recurrence, tolerance: Tolerance, rows: int) -> None:
    """Planning a long job takes many seconds, and most that are too large show it early."""
    if rows <= 4 * _TRIAL_ROWS:
        return
    try:
        trial = set_up(model._replace(t=visible(model.t) * _TRIAL_ROWS / rows), options, tolerance)
    except ValueError as error:
        raise ValueError(f"Even the start of these {rows:,} steps is too large. {error}") from None
    # Later rows reach at least as high a level, with fewer and longer triangles.
    last, longer = trial.stages[-1], rows // _TRIAL_ROWS
    require_room(
        len(trial.kept), (Stage(max(last.triangles // longer, 1), last.cells * longer),), 1
    )


def set_up(model: Model, options: Recurrence, tolerance: Tolerance) -> Setup:
    """Size the job for an absolute error of atol."""
    budget, kept, dropped = _budget(tolerance), np.arange(len(model.net)), 0.0
    exits, horizon = visible(model.links.out).sum(0), visible(model.t).max(initial=0.0)
    rate, rows, most = _series(model, options, tolerance)
    net, edges = edges_of(model.net)
    can_prune = is_prunable(model, options, tolerance)
    if can_prune and most >= poisson.terms_needed(max(float(rate * horizon), 1.0), budget):
        _require_first_rows(model, options, tolerance, most)
        kept, dropped = _likely_states(model, rate, most, budget)
        rate = uniform_rate(exits[kept], model.t)
        rows, most = _rows_needed(rate * horizon, budget, options.max_steps)
        net, edges = edges_of(model.net[kept])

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
    elif len(kept) * triangles * most**2 > 4 * pruning.STAGE_COST:
        stages = pruning.cheapest_stages(np.full(most // EPOCH + 1, triangles), len(kept), most)
    else:
        stages = [Stage(triangles, pruning.row_length(most, 1))]

    require_room(len(kept), tuple(stages), len(model.t))
    problem = Problem(
        chain=_uniformize(model.links, rate, kept),
        net=net,
        edges=edges,
        mean_steps=rate * model.t,
        first=np.asarray(first),
        rows=rows,
        complement=np.False_,
        settle=np.array(tolerance) / 4 if options.detect_stationarity else None,
    )
    return Setup(problem, model.start[kept], kept, np.asarray(dropped), tuple(stages))
