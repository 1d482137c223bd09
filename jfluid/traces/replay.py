"""The queue that a trace would have made."""

import math

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jfluid.models import checks
from jfluid.traces.reading import Readable, as_trace


def contents(amounts: Float[np.ndarray, "*b n"], drained: float) -> Float[np.ndarray, "*b n"]:
    """Lindley's recursion for an unlimited buffer: the free content less its lowest point."""
    free = np.cumsum(amounts - drained, axis=-1)
    return free - np.minimum(np.minimum.accumulate(free, axis=-1), 0)


@jax.jit
def _limited(net: Float[Array, " n"], buffer: Float[Array, ""]) -> Float[Array, " n"]:
    def step(content: Array, change: Array) -> tuple[Array, Array]:
        return ((content + change).clip(0, buffer),) * 2

    return jax.lax.scan(step, jax.numpy.zeros(()), net)[1]


def replay(
    trace: Readable, capacity: ArrayLike, buffer: ArrayLike = math.inf
) -> Float[np.ndarray, " n"]:
    """The content at the end of each interval, if the trace feeds a buffer that starts empty."""
    trace, rate = as_trace(trace), checks.as_scalar(capacity, "capacity")
    size = checks.as_scalar(buffer, "buffer")
    checks.require_non_negative(rate, "capacity")
    checks.require(size, "buffer", lambda b: b >= 0, "0 or more")
    return np.asarray(_limited((trace.rates - float(rate)) * trace.dt, size))
