"""The content of the buffer at given times."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jfluid.laws.accuracy import as_tolerance, taint
from jfluid.laws.law import ContentLaw
from jfluid.methods.on_demand import by_recurrence
from jfluid.methods.options import Recurrence
from jfluid.methods.uniformization import Model
from jfluid.models import checks
from jfluid.models.queue import FluidQueue, require_queue
from jfluid.models.start import as_initial, as_level, as_times
from jfluid.numerics.arrays import Numbers
from jfluid.numerics.tracing import backend, bucket, is_traced


def transient(
    queue: FluidQueue,
    t: Numbers,
    *,
    initial: Any = None,
    level: ArrayLike = 0.0,
    method: Recurrence | None = None,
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
        method: How to compute it. None chooses.
        rtol: The relative tolerance: |error| <= atol + rtol * value.
        atol: The absolute tolerance.
    """
    valid, tolerance = require_queue(queue), as_tolerance(rtol, atol)
    method = Recurrence() if method is None else method
    if not isinstance(method, Recurrence):
        raise ValueError(f"method must be None or Recurrence(), but is {method!r}.")
    environment = queue._environment()
    start, valid_start = as_initial(initial, environment.source)
    level, valid_level = as_level(level, queue)
    t, valid_times = as_times(t)
    valid &= checks.require(queue.buffer, "buffer", lambda b: b == np.inf, "inf for the recurrence")
    valid &= checks.require(level, "level", lambda x: x == 0, "0 for the recurrence")

    xp = backend(t, valid, valid_start, valid_level)
    # Padding lets nearby numbers of times share compiled code.
    extra = 0 if is_traced(t) else bucket(max(t.size, 1), 2) - t.size
    times = backend(t).pad(t.ravel(), (0, extra))
    valid = xp.pad(valid_times.ravel(), (0, extra)) & valid & valid_start & valid_level
    model = Model(environment.source._links(), environment.net, start, times)
    model = taint(model, valid[: t.size])
    solution = by_recurrence(model, method, tolerance)
    return ContentLaw(solution, valid, t, tolerance, "Raise max_steps, or loosen the tolerance.")
