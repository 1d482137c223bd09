"""The content of the buffer at given times."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jfluid.laws import choice, countable, kernels
from jfluid.laws.accuracy import as_tolerance, taint
from jfluid.laws.law import ContentLaw
from jfluid.methods.options import Recurrence, Transform, require_method
from jfluid.methods.solution import Solution, Tolerance
from jfluid.models import checks
from jfluid.models.checks import Flag
from jfluid.models.queue import FluidQueue, require_queue
from jfluid.models.start import as_initial, as_level, as_times, check_initial
from jfluid.numerics.arrays import Numbers
from jfluid.numerics.tracing import backend, bucket, is_traced, is_varied, known

NEAR_A_KINK = (
    "Inversion is slow next to a jump or a kink of the law, and cannot resolve a probability that "
    "was far larger earlier. Move the point a little, or loosen the tolerance."
)


def transient(
    queue: FluidQueue,
    t: Numbers,
    *,
    initial: Any = None,
    level: ArrayLike = 0.0,
    method: Recurrence | Transform | None = None,
    rtol: float = 1e-6,
    atol: float = 1e-18,
) -> ContentLaw:
    """The law of the content Q_t at the times t.

    Args:
        queue: The model.
        t: A time, or an array of times.
        initial: The chain's first state, a distribution over its states, or None for its
            stationary distribution.
        level: The content at time 0.
        method: How to compute it. None takes the cheaper method for each time.
        rtol: The relative tolerance: |error| <= atol + rtol * value.
        atol: The absolute tolerance.
    """
    valid, tolerance = require_queue(queue), as_tolerance(rtol, atol)
    require_method(method, "transient", Recurrence, Transform)
    initial, valid_start = check_initial(initial, queue)
    level, valid_level = as_level(level, queue)
    t, valid_times = as_times(t)
    valid &= valid_start & valid_level
    if isinstance(method, Recurrence):
        valid &= _suits_recurrence(queue, level)
    times, wanted = padded_times(t, valid_times & valid)

    inputs = taint((queue, initial, level, times), valid_times & valid)
    solve = _Solver(method, tolerance)
    if queue._is_infinite:
        solution = countable.until(solve, (*inputs, wanted), t, method, tolerance)
    else:
        solution = solve(*inputs, wanted)
    advice = (
        "Raise max_steps, or loosen the tolerance."
        if isinstance(method, Recurrence)
        else NEAR_A_KINK
    )
    return ContentLaw(solution, wanted, t, tolerance, advice)


def padded_times(t: Float[Array, "*t"], valid: Any) -> tuple[Float[Array, " times"], Any]:
    """The times in a row, and which count. Padding lets nearby numbers of them share code."""
    extra = (0, 0 if is_traced(t) and t.size else bucket(max(t.size, 1), 2) - t.size)
    return backend(t).pad(t.ravel(), extra), backend(valid).pad(valid.ravel(), extra)


def _suits_recurrence(queue: FluidQueue, level: Array) -> Flag:
    other = "for Recurrence(). Use Transform()"
    unlimited = checks.require(queue.buffer, "buffer", lambda b: b == np.inf, f"inf {other}")
    varied = is_varied(level)
    if known(varied):
        raise ValueError(f"There is no derivative by level {other}.")
    return unlimited & ~varied & checks.require(level, "level", lambda x: x == 0, f"0 {other}")


@dataclasses.dataclass(frozen=True)
class _Solver:
    method: Recurrence | Transform | None
    tolerance: Tolerance

    def __call__(
        self, queue: FluidQueue, initial: Any, level: Array, t: Array, wanted: Any
    ) -> Solution:
        problem = kernels.problem_of(queue, as_initial(initial, queue), level, t)
        return choice.solve(problem, wanted, self.tolerance, self.method)
