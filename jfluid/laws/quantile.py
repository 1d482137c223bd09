"""The least value at which a tail reaches p."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import ByTime, Times
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.tracing import constant, constants, is_hidden, is_traced, is_tracing, known
from jfluid.methods.solution import Estimate, Points, Solution
from jfluid.numerics import roots
from jfluid.solve.run import Log, Query, Run
from jfluid.support import progress

_TYPICAL_TRIALS = 20  # of a search

Outline = tuple[ByTime, Float[Array, "times atoms"], ByTime]
"""A law's scale, its atoms, and the quantile for p = 0."""


def _search(
    law: Solution | tuple[Run, Times],
    p: Points,
    outline: Outline,
    is_upper: bool,
    rtol: float,
    log: Log | None = None,
) -> Estimate:
    """With a log, the loop runs in Python, where each trial can see its error and act on it."""
    name, sign = ("sf", 1) if is_upper else ("cdf", -1)

    def tail(law: Solution | tuple[Run, Times], x: Points) -> Estimate:
        if isinstance(law, Solution):
            return getattr(law, name)(x)
        return law[0].ask(Query(name, (x,), is_trial=True), law[1], log or law[0].new_log())

    is_varying, zero, (scale, atoms, end) = is_traced(law, p), jnp.zeros(p.shape), outline
    fixed, target = constants((law, p)) if is_varying else (law, p)
    at_zero = jnp.minimum(tail(fixed, zero).value, 1.0)
    searched = (sign * (at_zero - target) > 0) & (target > 0)

    def excess(value: Array) -> Array:
        return sign * jnp.log(jnp.maximum(value, 1e-300) / target)

    def trial(x: Array) -> Array:
        return excess(tail(fixed, jnp.where(searched, x, 0.0)).value)

    guess = zero + scale[:, None] / 4
    root = roots.first_crossing(trial, zero, guess, excess(at_zero), rtol, searched, bool(log))
    x = smooth = jnp.where(searched & (root < jnp.inf), root, 0.0)
    if is_varying:
        smooth = roots.follow(lambda x: tail(law, x).value - p, lambda x: tail(fixed, x).value, x)
    reached, slope = jax.jvp(lambda x: tail(fixed, x), (x,), (jnp.ones_like(x),))
    value, error = _on_atoms(atoms, smooth, reached, slope.value, target, sign, rtol)
    value = jnp.where(searched, jnp.where(root < jnp.inf, value, jnp.inf), 0.0)
    value = jnp.where((target == 0) & (is_upper == (at_zero > 0)), end[:, None], value)
    return Estimate(value, jnp.where((target == 0) | (target == 1), 0.0, error))


@compiled
def _on_atoms(
    atoms: Array, x: Points, tail: Estimate, slope: Points, p: Points, sign: int, rtol: float
) -> Estimate:
    """On an atom, the quantile moves with the atom, and the slope says nothing of its error.

    It is exact if the tail is surely past p there. If the tail has six digits, it is exact for a
    p that is the same to six digits.
    """
    distance = jax.lax.stop_gradient(jnp.abs(atoms[:, None, :] - x[..., None]))
    atom = jnp.take_along_axis(atoms, distance.argmin(-1), 1)
    on_atom = (distance.min(-1) <= 2 * rtol * x) | (x == 0)
    trusted = (tail.error <= 1e-6 * p) | (tail.error <= sign * (p - tail.value))
    error = jnp.where(on_atom, jnp.where(trusted, 0.0, jnp.inf), tail.error / jnp.abs(slope))
    return Estimate(jnp.where(on_atom, atom, x), error)


_compiled_search = compiled(_search, ("is_upper", "rtol"))


def quantile(run: Run, wanted: Times, p: Points, is_upper: bool) -> tuple[Estimate, Log]:
    """The least x with P(X > x) <= p if `is_upper`, and else with P(X <= x) >= p."""
    seen, log = known(p), run.new_log()
    least = float(seen[seen > 0].min()) if seen is not None and (seen > 0).any() else 0.0
    run = run.again(run.tolerance.down_to(least) if least else run.tolerance, least)
    problem, (first, *others) = run.finite().problem, run.plan.steps
    outline = run.scale(), problem.atoms(), problem.support()[is_upper]
    if seen is not None and (seen == is_upper).all():
        at_once = 0 * seen if is_upper else 0 * seen + outline[2][:, None]
        return Estimate(at_once, np.zeros(p.shape)), log
    is_plain = not others and not first.solver.iterates and not is_hidden(run.plan.times)
    if is_plain and (is_upper or not first.solver.shares_times):
        log.asked.append((first, run.plan.times[0]))
        solution = run.ready[0]
        assert isinstance(solution, Solution)
        return _compiled_search(solution, p, outline, is_upper, 1e-13), log
    if is_hidden(run, wanted, p) or is_tracing():
        return _search((run, wanted), p, outline, is_upper, 1e-10), log
    seconds = _TYPICAL_TRIALS * first.solver.iterates * float(np.sum(run.plan.seconds[0]))
    with progress.waiting("Finding quantiles", seconds):
        found = _search((run, wanted), p, outline, is_upper, 1e-10, log)
        if first.solver.refines_dearly:  # no trial was worth a long wait, but the answer may be
            x, sizes = jnp.where(found.value < np.inf, constant(found.value), 0), len(log.asked)
            run.ask(Query("sf" if is_upper else "cdf", (x,)), wanted, log)
            if log.asked[-1][0].size > max(step.size for step, _ in log.asked[:sizes]):
                found = _search((run, wanted), p, outline, is_upper, 1e-10, log)
        return found, log
