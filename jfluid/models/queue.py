"""A source, a capacity and a buffer."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jfluid.models import checks, truncation
from jfluid.models.checks import Flag
from jfluid.models.countable import CountableSource
from jfluid.models.finite import FiniteSource, Model, Source, superpose
from jfluid.models.generator import without_diagonal
from jfluid.numerics.precision import ROUNDOFF, require_float64
from jfluid.numerics.tracing import backend, constant, on_device, plain

AnySource = FiniteSource | CountableSource


class Environment(NamedTuple):
    """The one chain that drives a queue, and the capacity in each of its states."""

    source: FiniteSource
    capacity: Float[Array, " states"]

    @property
    def net(self) -> Float[Array, " states"]:
        """The rate at which the content changes in each state. 3 × 0.1 − 0.3 counts as 0."""
        net = plain(self.source.rates) - self.capacity
        fixed = constant(net)
        is_rounding = abs(fixed) <= 4 * ROUNDOFF * constant(self.capacity)
        return net - backend(fixed).where(is_rounding, fixed, 0.0)


class FluidQueue(Model):
    """A buffer that a source fills and a capacity drains.

    Args:
        source: What sends the fluid.
        capacity: The rate at which the buffer drains: a number, one number for each state of
            the source, or an independent source whose rates are the capacities. In the last
            case a state of the queue is a pair, numbered as in `superpose(source, capacity)`.
        buffer: The most that the buffer holds. What arrives beyond it is lost.
    """

    source: Any
    capacity: Any
    buffer: Float[Array, ""]

    def __init__(self, source: AnySource, capacity: Any, buffer: ArrayLike = math.inf) -> None:
        self.source = require_source(source)
        if isinstance(capacity, CountableSource) and capacity._levels is None:
            raise ValueError("A capacity that is a source must have finitely many states.")
        if not isinstance(capacity, AnySource):
            capacity = on_device(checks.as_floats(capacity, "capacity"))
        self.capacity = capacity
        self.buffer = checks.as_scalar(buffer, "buffer")
        self._check_own()

    def load(self) -> Float[Array, ""]:
        """The mean input rate over the mean capacity, in the long run."""
        valid = self._check()
        return on_device(self._load() * backend(valid).where(valid, 1.0, np.nan))

    def _mean_capacity(self) -> Float[Array, ""]:
        if isinstance(self.capacity, AnySource):
            return mean_rate(self.capacity)
        capacity = plain(self.capacity)
        return (
            plain(as_finite(self.source)._equilibrium()) @ capacity if capacity.ndim else capacity
        )

    def _load(self) -> Float[Array, ""]:
        arriving, leaving = mean_rate(self.source), self._mean_capacity()
        with np.errstate(divide="ignore"):
            idle = (arriving == 0) & (leaving == 0)
            return arriving / backend(arriving, leaving).where(idle, 1.0, leaving)

    @property
    def _is_infinite(self) -> bool:
        return isinstance(self.source, CountableSource) and self.source._levels is None

    @property
    def _states(self) -> int | None:
        if self._is_infinite:
            return None
        return math.prod(
            _count_states(part) or 1
            for part in (self.source, self.capacity)
            if isinstance(part, AnySource)
        )

    @property
    def _has_constant_capacity(self) -> bool:
        return not isinstance(self.capacity, AnySource) and self.capacity.ndim == 0

    def _with(self, **fields: Any) -> "FluidQueue":
        """A copy with other fields, which are not checked."""
        return eqx.tree_at(
            lambda q: [getattr(q, name) for name in fields], self, [*fields.values()]
        )

    def _check(self) -> Flag:
        return self.source._check() & self._check_own()

    def _check_own(self) -> Flag:
        checks.require_scalar(self.buffer, "buffer")
        valid = checks.require(self.buffer, "buffer", lambda b: b >= 0, "0 or more")
        states = _count_states(self.source)
        if isinstance(self.capacity, AnySource):
            checks.require_states((states or 1) * (_count_states(self.capacity) or 1), "The queue")
            return valid & self.capacity._check()
        if np.shape(self.capacity) not in ((), (states,)):
            each = (
                f", or one for each of the {states} states" if states else " for an infinite chain"
            )
            raise ValueError(
                f"capacity must be one number{each}, but has shape {np.shape(self.capacity)}."
            )
        return valid & checks.require_non_negative(self.capacity, "capacity")

    def _environment(self) -> Environment:
        """For a source with finitely many states."""
        source = as_finite(self.source)
        if not isinstance(self.capacity, AnySource):
            return Environment(source, plain(self.capacity) + np.zeros(source._size))
        capacity = as_finite(self.capacity)
        silent = Source(without_diagonal(capacity.generator), np.zeros(capacity._size))
        each = backend(capacity).tile(plain(capacity.rates), source._size)
        return Environment(superpose(source, silent), each)


def _count_states(source: AnySource) -> int | None:
    return source._size if isinstance(source, FiniteSource) else source._levels


def as_finite(source: AnySource) -> FiniteSource:
    """The source itself, or the truncation that holds its stationary distribution."""
    return source if isinstance(source, FiniteSource) else truncation.likely_part(source)


def mean_rate(source: AnySource) -> Float[Array, ""]:
    """The input rate in the long run."""
    return (source if hasattr(source, "_mean_rate") else as_finite(source))._mean_rate()


def require_source(source: Any) -> AnySource:
    """Check that an argument is a source."""
    if not isinstance(source, AnySource):
        raise ValueError(
            f"source must be a jfluid source such as OnOff, but is a {type(source).__name__}."
        )
    return source


def require_queue(queue: Any) -> Flag:
    """Check the first argument of a question."""
    require_float64()
    if not isinstance(queue, FluidQueue):
        raise ValueError(
            f"queue must be a FluidQueue(source, capacity), but is a {type(queue).__name__}."
        )
    return queue._check()
