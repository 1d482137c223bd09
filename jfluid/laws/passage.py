"""The time at which the content first reaches a level."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jfluid.laws import countable, kernels
from jfluid.laws.accuracy import as_tolerance, taint
from jfluid.laws.law import Law
from jfluid.laws.transient import NEAR_A_KINK
from jfluid.methods.solution import Estimate, Solution, Tolerance
from jfluid.methods.transform.passage import Passage, PassageKernel
from jfluid.models.queue import FluidQueue, require_queue
from jfluid.models.start import as_initial, as_level, check_initial
from jfluid.numerics.arrays import Numbers
from jfluid.numerics.tracing import backend, known, plain, visible


class PassageLaw(Law):
    """The distribution of a time that may be infinite: `sf(inf)` is the chance of that."""

    def _at(self, name: str, x: Numbers, below: float, above: float) -> tuple[Estimate, Any]:
        estimate, valid = super()._at(name, x, below, above)
        endless = visible(self._levels(x)[0]) == np.inf
        if name == "pdf" or (known(endless) is not None and not endless.any()):
            return estimate, valid
        limit = self._solution.at_infinity(name)
        xp = backend(endless, estimate, limit)
        return Estimate(
            *(xp.where(endless, plain(a)[0], b) for a, b in zip(limit, estimate, strict=True))
        ), valid

    def isf(self, p: Numbers) -> Float[Array, "..."]:
        """The least t with P(T > t) <= p, which is inf if the level may never be reached."""
        p, never = self._probabilities(p), visible(self.sf(np.inf))
        xp = backend(p, never)
        too_small = visible(p) < never
        return xp.where(too_small, np.inf, 0.0) + super().isf(xp.where(too_small, 1.0, p))


def first_passage(
    queue: FluidQueue,
    to: ArrayLike,
    *,
    initial: Any = None,
    level: ArrayLike = 0.0,
    rtol: float = 1e-6,
    atol: float = 1e-18,
) -> PassageLaw:
    """The law of the time at which the content first reaches `to`, from above or from below.

    `first_passage(queue, b).cdf(t)` is the chance of any overflow of b by time t, and
    `first_passage(queue, 0, level=x)` is the rest of a busy period. The time is 0 if `to` is
    the starting level. If `to` may never be reached, the mean is inf. The other arguments are as
    in `transient`.
    """
    valid, tolerance = require_queue(queue), as_tolerance(rtol, atol)
    initial, valid_start = check_initial(initial, queue)
    (level, valid_level), (to, valid_goal) = as_level(level, queue), as_level(to, queue, "to")
    valid &= valid_start & valid_level & valid_goal
    inputs, solve = taint((queue, initial, level, to), valid), _Solver(tolerance)
    if queue._is_infinite:
        solution = countable.until(solve, inputs, np.inf, None, tolerance)
    else:
        solution = solve(*inputs)
    flags = backend(valid).reshape(valid, 1)
    return PassageLaw(solution, flags, None, tolerance, NEAR_A_KINK, "passage time")


@dataclasses.dataclass(frozen=True)
class _Solver:
    tolerance: Tolerance

    def __call__(self, queue: FluidQueue, initial: Any, level: Array, to: Array) -> Solution:
        problem = kernels.problem_of(queue, as_initial(initial, queue), level, level)
        source = problem.source
        return Passage(
            PassageKernel(problem.start, kernels.dense_generator(source), source.rates, to),
            self.tolerance,
        )
