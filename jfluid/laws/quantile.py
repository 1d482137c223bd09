"""The least value at which a tail reaches p."""

import jax
import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import ByTime, Times
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import jnp, lax
from jfluid.jaxtools.programs import repeating
from jfluid.jaxtools.tracing import (
    constant,
    constants,
    is_hidden,
    is_traced,
    is_tracing,
    known,
    plain,
)
from jfluid.methods.solution import Estimate, Points, Solution
from jfluid.numerics import roots
from jfluid.solve.run import Log, Query, Run
from jfluid.support import progress

Outline = tuple[ByTime, Float[Array, "times atoms"], ByTime]
"""A law's scale, its atoms, and the quantile for p = 0."""


def _search(
    law: Solution | tuple[Run, Times],
    p: Points,
    outline: Outline,
    is_upper: bool,
    rtol: float,
    step: float,
    log: Log | None = None,
) -> Estimate:
    """With a log, the loop runs in Python, where each trial can see its error and act on it.

    `rtol` is that of the search, and `step` the share of x over which the tail's slope is taken.
    """
    name, sign = ("sf", 1) if is_upper else ("cdf", -1)
    scale, atoms, end = outline
    is_varying = is_traced(law, p)
    fixed, target = constants((law, p)) if is_varying else (law, p)
    xp = np if log else jnp  # JAX would compile each single operation of a loop in Python

    def tail(law: Solution | tuple[Run, Times], x: Points) -> Estimate:
        if isinstance(law, Solution):
            return getattr(law, name)(x)
        return law[0].ask(Query(name, (x,), is_trial=True), law[1], log or law[0].new_log())

    def excess(value: Array) -> Array:
        with np.errstate(divide="ignore"):
            return sign * xp.log(xp.maximum(value, 1e-300) / target)

    def trial(x: Array) -> Array:
        return excess(tail(fixed, xp.where(searched, x, 0.0)).value)

    zero = xp.zeros(p.shape)
    at_zero = xp.minimum(tail(fixed, zero).value, 1.0)
    searched = (sign * (at_zero - target) > 0) & (target > 0)
    guess = zero + scale[:, None] / 4
    root = roots.first_crossing(trial, zero, guess, excess(at_zero), rtol, searched, bool(log))
    x = smooth = xp.where(searched & (root < np.inf), root, 0.0)
    if is_varying:
        smooth = roots.follow(lambda x: tail(law, x).value - p, lambda x: tail(fixed, x).value, x)

    # The slope gives the error. Of its two sides, the flatter one is safe next to a kink or a jump.
    points = [x * (1 - step), x, x * (1 + step)]
    if log:  # one by one, in the shape that is compiled already
        around = jax.tree.map(lambda *parts: np.hstack(parts), *(tail(fixed, x) for x in points))
    else:
        around = tail(fixed, jnp.hstack(points))
    before, middle, after = xp.split(around.value, 3, 1)
    reached = Estimate(middle, xp.split(around.error, 3, 1)[1])
    slope = xp.minimum(abs(middle - before), abs(after - middle)) / xp.where(x > 0, step * x, 1.0)
    value, error = _on_atoms(atoms, smooth, reached, slope, target, sign, rtol)

    where = xp.where if not is_traced(value, error, end) else jnp.where
    value = where(searched, where(root < np.inf, value, np.inf), 0.0)
    value = where((target == 0) & (is_upper == (at_zero > 0)), end[:, None], value)
    return Estimate(value, where((target == 0) | (target == 1), 0.0, error))


@compiled(numpy=True)
def _on_atoms(
    atoms: Array, x: Points, tail: Estimate, slope: Points, p: Points, sign: int, rtol: float
) -> Estimate:
    """On an atom, the quantile moves with the atom, and the slope says nothing of its error.

    It is exact if the tail is surely past p there. If the tail has six digits, it is exact for a
    p that is the same to six digits.
    """
    distance = lax.stop_gradient(jnp.abs(atoms[:, None, :] - x[..., None]))
    atom = jnp.take_along_axis(atoms, distance.argmin(-1), 1)
    on_atom = (distance.min(-1) <= 2 * rtol * x) | (x == 0)
    trusted = (tail.error <= 1e-6 * p) | (tail.error <= sign * (p - tail.value))
    error = jnp.where(on_atom, jnp.where(trusted, 0.0, jnp.inf), tail.error / slope)
    return Estimate(jnp.where(on_atom, atom, x), error)


_compiled_search = compiled(static=["is_upper", "rtol"], numpy=True)(_search)


def quantile(run: Run, wanted: Times, p: Points, is_upper: bool) -> tuple[Estimate, Log]:
    """The least x with P(X > x) <= p if `is_upper`, and else with P(X <= x) >= p."""
    seen, log = known(p), run.new_log()
    least = float(seen[seen > 0].min()) if seen is not None and (seen > 0).any() else 0.0
    run = run.again(run.tolerance.down_to(least) if least else run.tolerance, least)
    problem, (first, *others) = run.finite().problem, run.plan.steps
    outline = plain(run.scale()), problem.atoms(), problem.support()[is_upper]
    if seen is not None and (seen == is_upper).all():
        at_once = 0 * seen if is_upper else 0 * seen + outline[2][:, None]
        return Estimate(at_once, np.zeros(p.shape)), log
    # A tail that changes by less than its error over this step leaves the quantile in doubt.
    step = float(np.clip(10 * run.tolerance.rtol, 1e-4, 0.1))
    is_plain = not others and not first.solver.iterates and not is_hidden(run.plan.times)
    if is_plain and (is_upper or not first.solver.shares_times):
        log.asked.append((first, run.plan.times[0]))
        solution = run.ready[0]
        assert isinstance(solution, Solution)
        return _compiled_search(solution, p, outline, is_upper, 1e-13, step), log
    if is_hidden(run, wanted, p) or is_tracing():
        return _search((run, wanted), p, outline, is_upper, 1e-10, step), log
    seconds = roots.TYPICAL_TRIALS * first.solver.iterates * float(np.sum(run.plan.seconds[0]))
    with progress.waiting("Finding quantiles", seconds), repeating(roots.TYPICAL_TRIALS):
        found = _search((run, wanted), p, outline, is_upper, 1e-10, step, log)
        if first.solver.refines_dearly:  # no trial was worth a long wait, but the answer may be
            x, sizes = np.nan_to_num(constant(found.value), posinf=0.0), len(log.asked)
            run.ask(Query("sf" if is_upper else "cdf", (x,)), wanted, log)
            if log.asked[-1][0].size > max(step.size for step, _ in log.asked[:sizes]):
                found = _search((run, wanted), p, outline, is_upper, 1e-10, step, log)
        return found, log
