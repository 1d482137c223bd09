"""A source, a capacity and a buffer."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jfluid.models import checks
from jfluid.models.checks import Flag
from jfluid.models.finite import FiniteSource, Model, Source, superpose
from jfluid.models.generator import without_diagonal
from jfluid.numerics.precision import require_float64
from jfluid.numerics.tracing import backend, known, on_device, plain


class Environment(NamedTuple):
    """The one chain that drives a queue, and the capacity in each of its states."""

    source: FiniteSource
    capacity: Float[Array, " states"]

    @property
    def net(self) -> Float[Array, " states"]:
        """The rate at which the content changes in each state."""
        return plain(self.source.rates) - self.capacity


class FluidQueue(Model):
    """A buffer that a source fills and a capacity drains.

    Args:
        source: What sends the fluid.
        capacity: The rate at which the buffer drains: a number, one number for each state of
            the source, or an independent source whose rates are the capacities. In the last
            case a state of the queue is a pair, numbered as in `superpose(source, capacity)`.
        buffer: The most that the buffer holds. What arrives beyond it is lost.
    """

    source: FiniteSource
    capacity: Any
    buffer: Float[Array, ""]

    def __init__(self, source: FiniteSource, capacity: Any, buffer: ArrayLike = math.inf) -> None:
        if not isinstance(source, FiniteSource):
            raise ValueError(
                f"source must be a jfluid source such as OnOff, but is a {type(source).__name__}."
            )
        self.source = source
        if not isinstance(capacity, FiniteSource):
            capacity = on_device(checks.as_floats(capacity, "capacity"))
        self.capacity = capacity
        self.buffer = checks.as_scalar(buffer, "buffer")
        self._check_own()

    def load(self) -> Float[Array, ""]:
        """The mean input rate over the mean capacity, in the long run."""
        valid = self._check()
        arriving, leaving = self.source._mean_rate(), self._mean_capacity()
        xp = backend(arriving, leaving, valid)
        with np.errstate(divide="ignore", invalid="ignore"):
            load = xp.where((arriving == 0) & (leaving == 0), 0.0, arriving / leaving)
        return on_device(load * xp.where(valid, 1.0, np.nan))

    def _mean_capacity(self) -> Float[Array, ""]:
        if isinstance(self.capacity, FiniteSource):
            return self.capacity._mean_rate()
        capacity = plain(self.capacity)
        return plain(self.source._equilibrium()) @ capacity if capacity.ndim else capacity

    def _check(self) -> Flag:
        return self.source._check() & self._check_own()

    def _check_own(self) -> Flag:
        checks.require_scalar(self.buffer, "buffer")
        valid = checks.require(self.buffer, "buffer", lambda b: b >= 0, "0 or more")
        if isinstance(self.capacity, FiniteSource):
            checks.require_states(self.source._size * self.capacity._size, "The queue")
            return valid & self.capacity._check()
        if np.shape(self.capacity) not in ((), (self.source._size,)):
            raise ValueError(
                f"capacity must be one number, or one for each of the {self.source._size} "
                f"states, but has shape {np.shape(self.capacity)}."
            )
        return valid & checks.require_non_negative(self.capacity, "capacity")

    def _environment(self) -> Environment:
        source, capacity = self.source, self.capacity
        if not isinstance(capacity, FiniteSource):
            return Environment(source, plain(capacity) + np.zeros(source._size))
        silent = Source(without_diagonal(capacity.generator), np.zeros(capacity._size))
        each = backend(capacity).tile(plain(capacity.rates), source._size)
        return Environment(superpose(source, silent), each)

    def _is_limited(self) -> bool | None:
        """Whether the buffer is finite, or None if it is traced."""
        buffer = known(self.buffer)
        return None if buffer is None else bool(buffer < np.inf)


def require_queue(queue: Any) -> Flag:
    """Check the first argument of a question."""
    require_float64()
    if not isinstance(queue, FluidQueue):
        raise ValueError(
            f"queue must be a FluidQueue(source, capacity), but is a {type(queue).__name__}."
        )
    return queue._check()
