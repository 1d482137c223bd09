"""The time at which the content first reaches a level."""

import numpy as np
from jaxtyping import ArrayLike

from jfluid.jaxtools.arrays import Number, Numbers, Reals
from jfluid.jaxtools.branching import compute_or_zeros
from jfluid.jaxtools.tracing import backend, concrete_value, on_host, peek, possibly, traced_leaves
from jfluid.laws.accuracy import as_tolerance
from jfluid.laws.initial_law import as_initial_law
from jfluid.laws.law import Answer, Law
from jfluid.methods.core.questions import PassageProblem
from jfluid.methods.core.solution import Estimate
from jfluid.models.checks import Flag
from jfluid.models.queue import FluidQueue, require_queue, system_of
from jfluid.models.start import as_level, check_initial, started_at
from jfluid.models.system import System
from jfluid.solve.choice import choose
from jfluid.solve.facts import Facts
from jfluid.solve.run import Query, start


class PassageLaw(Law):
    """The distribution of a time that may be infinite: `sf(inf)` is the chance of that."""

    def _at(
        self, name: str, x: Numbers, unit: Reals | None = None, is_trial: bool = False
    ) -> Answer:
        answer = super()._at(name, x, unit, is_trial)
        is_inf = peek(self._levels(x)[0]) == np.inf
        if name == "pdf" or not possibly(is_inf):
            return answer
        query = Query("never" if name == "sf" else "ever")
        at_inf = compute_or_zeros(is_inf, lambda: self._ask(query)[0])
        where = backend(is_inf, answer.estimate, at_inf).where
        value = where(is_inf, on_host(at_inf.value)[0], answer.estimate.value)
        error = where(is_inf, on_host(at_inf.error)[0], answer.estimate.error)
        return answer._replace(estimate=Estimate(value, error))

    def _quantile(self, p: Reals, is_upper: bool) -> Answer:
        """It is inf where the level is too unlikely ever to be reached."""
        limit = peek(self._at("sf" if is_upper else "cdf", np.inf).estimate.value)
        endless = peek(p) < limit if is_upper else peek(p) > limit
        answer = super()._quantile(backend(p, limit).where(endless, 1.0 * is_upper, p), is_upper)
        value, error = answer.estimate
        value = backend(endless).where(endless, np.inf, 0.0) + value
        return answer._replace(estimate=Estimate(value, error))


def first_passage(
    queue: FluidQueue,
    to: ArrayLike,
    *,
    initial: Numbers | Law | None = None,
    level: ArrayLike = 0.0,
    phase: ArrayLike = 0.0,
    before: ArrayLike | None = None,
    rtol: float | None = None,
    atol: float = 1e-18,
) -> PassageLaw:
    """The law of the time at which the content first reaches `to`, from above or from below.

    `first_passage(queue, b).cdf(t)` is the chance of any overflow of b by time t, and
    `first_passage(queue, 0, level=x)` is the rest of a busy period. The time is 0 if `to` is
    the starting level. If `to` may never be reached, the mean is inf. With `before`, a level on
    the other side of the start, a path that gets there first never arrives. From a stationary law
    as `initial`, `to` is 0 or the buffer, and what is there already arrives at time 0. The other
    arguments are as in `transient`.

    Example:
        >>> queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity=0.8)
        >>> print(f"{jf.first_passage(queue, to=5.0).mean():.1f}")
        177.4
    """
    valid = require_queue(queue)
    system, valid_phase = started_at(system_of(queue), phase)
    given = traced_leaves(initial, level, to, before, phase)
    level, valid_level = as_level(level, system)
    to, valid_goal = as_level(to, system, "to")
    first_state = None
    initial_law = None
    if isinstance(initial, Law):
        initial_law, valid_start = as_initial_law(initial, system, level)
        valid_start &= _require_end(to, before, system)
    else:
        first_state, valid_start = check_initial(initial, system)
    valid &= valid_start & valid_level & valid_goal & valid_phase
    avoided = None
    if before is not None:
        avoided, valid_avoided = as_level(before, system, "before")
        valid &= valid_avoided & _require_between(level, to, avoided)
    problem = PassageProblem(
        system, initial=first_state, level=level, goal=to, avoided=avoided, initial_law=initial_law
    )
    facts = Facts(problem, None, as_tolerance(rtol, atol, problem))
    return PassageLaw(start(facts, choose(facts)), backend(valid).reshape(valid, 1), (queue, given))


def _require_end(to: Number, before: ArrayLike | None, system: System) -> Flag:
    """A law has paths on both sides of any other level."""
    if before is not None:
        raise ValueError("before needs a start at one level, but initial is a law: leave one out.")
    is_end = (peek(to) == 0) | (peek(to) == peek(system.buffer))
    if concrete_value(is_end) is not None and not is_end:
        raise ValueError(
            f"From a law, to must be 0 or the buffer, which is {float(peek(system.buffer)):g}, but "
            f"is {float(peek(to)):g}."
        )
    return is_end


def _require_between(level: Number, to: Number, before: Number) -> Flag:
    level, to, before = map(peek, (level, to, before))
    is_between = ((to < level) & (level < before)) | ((before < level) & (level < to))
    if concrete_value(is_between) is not None and not is_between:
        raise ValueError(
            f"level must lie strictly between to and before, but they are {float(level):g}, "
            f"{float(to):g} and {float(before):g}."
        )
    return is_between
