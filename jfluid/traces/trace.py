"""A measured trace, and the queue that it would have made."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jfluid.models import checks


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """The mean input rate in each of many equal intervals. `print` it to see what was read."""

    rates: Float[np.ndarray, " intervals"]
    dt: float
    """The length of an interval."""
    column: str = "value"
    time_unit: str = "row"
    """"s" if there were time stamps or an interval was given, and else "row"."""
    notes: tuple[str, ...] = ()
    """What was assumed, and what was done about gaps, missing values and repeated stamps."""

    def __repr__(self) -> str:
        return f"<trace of {self.column!r}: {len(self.rates):,} × {self.dt:g} {self.time_unit}>"

    def __str__(self) -> str:
        facts = (
            f"Column:   {self.column!r}",
            f"Interval: {self.dt:g} {self.time_unit}",
            f"Rows:     {len(self.rates):,}",
            f"Mean:     {self.rates.mean():.6g} per {self.time_unit}",
            f"Peak:     {self.rates.max():.6g} per {self.time_unit}",
        )
        return "\n".join([*facts, *self.notes])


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
    trace: Any, capacity: ArrayLike, buffer: ArrayLike = math.inf
) -> Float[np.ndarray, " n"]:
    """The content at the end of each interval, if the trace feeds a buffer that starts empty."""
    from jfluid.traces.reading import as_trace

    trace, rate = as_trace(trace), checks.as_scalar(capacity, "capacity")
    size = checks.as_scalar(buffer, "buffer")
    checks.require_non_negative(rate, "capacity")
    checks.require(size, "buffer", lambda b: b >= 0, "0 or more")
    return np.asarray(_limited((trace.rates - float(rate)) * trace.dt, size))
