"""A source, a capacity and a buffer."""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jfluid.jaxtools.arrays import AnyArray, Number, Numbers
from jfluid.jaxtools.precision import require_float64
from jfluid.jaxtools.tracing import backend, concrete_value, on_device, on_host, peek
from jfluid.models import checks
from jfluid.models.chain import Chain, MatrixChain
from jfluid.models.checks import Flag
from jfluid.models.merging import common_segments
from jfluid.models.regime_table import OwnRegimes
from jfluid.models.regimes import Regimes
from jfluid.models.schedule import Schedule, timetable_of
from jfluid.models.source import (
    AnySource,
    ImplicitChain,
    Model,
    as_solved,
    chain_of,
    check,
    require_source,
)
from jfluid.models.stacking import stack_of
from jfluid.models.system import System
from jfluid.models.timeline import Timetable
from jfluid.support.limits import MAX_STATES

Changing = Schedule | Regimes

_WITHIN_LIMIT = f", and at most {MAX_STATES:,}"


class FluidQueue(Model):
    """A buffer that a source fills and a capacity drains.

    Args:
        source: What sends the fluid, or a `Schedule` or `Regimes` of such sources.
        capacity: The rate at which the buffer drains: a number, one number for each state of
            the source, or an independent source whose rates are the capacities. In the last
            case a state of the queue is a pair, numbered as in `superpose(source, capacity)`.
            Or a `Schedule` or `Regimes` of any of these.
        buffer: The most that the buffer holds. What arrives beyond it is lost.
        variance: Of Brownian noise in the input, for each unit of time: a number, or one number
            for each state. The content is reflected at 0 and at the buffer.
        max_rate: The content rises and falls no faster than this, as a battery's inverter sets it:
            a number, or a pair (up, down). What the limit turns away counts in `loss()` and
            `shortfall()`, and does not wait. It is for a finite chain, with no regimes or noise.

    Example:
        >>> queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity=0.8, buffer=10.0)
        >>> print(f"{queue.load():.3f} {jf.stationary(queue).loss():.2e}")
        0.833 1.86e-03
    """

    source: AnySource | Changing
    capacity: AnySource | Changing | Float[AnyArray, "*states"]
    buffer: Float[Array, ""]
    variance: Float[Array, "*states"] | None = eqx.field(repr=False)
    max_rate: Float[Array, "*pair"] | None = eqx.field(repr=False, default=None)

    def __init__(
        self,
        source: AnySource | Changing,
        capacity: AnySource | Changing | Numbers,
        buffer: ArrayLike = math.inf,
        variance: Numbers | None = None,
        max_rate: Numbers | None = None,
    ) -> None:
        if isinstance(source, Changing) and not isinstance(source.values, AnySource):
            kind = "a schedule" if isinstance(source, Schedule) else "a list of regimes"
            raise ValueError(f"source is {kind} of numbers, but must be one of sources.")
        self.source = source if isinstance(source, Changing) else require_source(source)
        if not isinstance(capacity, AnySource | Changing):
            capacity = on_device(checks.as_floats(capacity, "capacity"))
        elif isinstance(_plain_part(capacity), ImplicitChain):
            raise ValueError(
                f"A capacity that is a source must have finitely many states{_WITHIN_LIMIT}."
            )
        self.capacity = capacity
        self.buffer = checks.as_scalar(buffer, "buffer")
        self.variance = (
            None if variance is None else on_device(checks.as_floats(variance, "variance"))
        )
        self.max_rate = (
            None if max_rate is None else on_device(checks.as_floats(max_rate, "max_rate"))
        )
        self._check_own()

    def __repr__(self) -> str:
        optional = {"variance": self.variance, "max_rate": self.max_rate}
        given = (f", {name}={checks.show(v)}" for name, v in optional.items() if v is not None)
        return f"{super().__repr__()[:-1]}{''.join(given)})"

    def load(self) -> Float[Array, ""]:
        """The mean input rate over the mean capacity: in the long run, or in the top regime."""
        valid = self._check()
        return on_device(
            system_of(self).without_limit().load() * backend(valid).where(valid, 1.0, np.nan)
        )

    def _check(self) -> Flag:
        return check(self.source) & self._check_own()

    def _check_own(self) -> Flag:
        checks.require_scalar(self.buffer, "buffer")
        valid = checks.require(self.buffer, "buffer", lambda b: b >= 0, "0 or more")
        system = system_of(self)
        states = system.states
        capacity = self.capacity
        shape = tuple[int, ...]()
        if system.is_scheduled:
            _require_schedules(system)
        if system.has_regimes_or_noise:
            valid &= _check_regimes_and_noise(system)
        if self.max_rate is not None:
            valid &= _check_limit(system)
        if isinstance(capacity, AnySource | Changing):
            checks.require_states(states or system.capacity_states, "The queue")
        if isinstance(capacity, Changing) and not isinstance(capacity.values, AnySource):
            shape = capacity.values.shape[1:]
        elif not isinstance(capacity, AnySource | Changing):
            shape = np.shape(capacity)
        if shape not in ((), (states,)):
            each = f", or one for each of the {states} states" if states else _for_kind(system)
            raise ValueError(f"capacity must be one number{each}, but has shape {shape}.")
        if isinstance(capacity, AnySource | Changing):
            return valid & check(capacity)
        return valid & checks.require_non_negative(capacity, "capacity")


def _for_kind(system: System) -> str:
    assert isinstance(system.source, ImplicitChain)
    return f" for {system.source.kind}"


def _require_schedules(system: System) -> None:
    if not system.states:
        raise ValueError(f"A schedule needs a source with finitely many states{_WITHIN_LIMIT}.")
    tables = [part for part in (system.source, system.capacity) if isinstance(part, Timetable)]
    if len(tables) > 1:
        common_segments(*tables)


def _check_regimes_and_noise(system: System) -> Flag:
    feature = "Regimes" if system.has_regimes else "Noise"
    if system.is_scheduled or not system.states:
        other = system.source.kind if isinstance(system.source, ImplicitChain) else "a schedule"
        raise ValueError(f"{feature} cannot be combined with {other}.")
    valid: Flag = True
    for own in filter(None, system.regimes):
        last = peek(own.thresholds)[-1:]
        buffer = peek(system.buffer)
        # A last threshold at the buffer gives the full buffer a regime, where noise never rests.
        may_be_at_buffer = (buffer > 0) & (system.variance is None)
        fits = ((last < buffer) | ((last == buffer) & may_be_at_buffer)).all()
        if concrete_value(fits) is not None and not fits:
            raise ValueError(
                f"The last threshold is {float(last[0])!r}, but must be "
                f"{'at or ' * bool(may_be_at_buffer)}below the buffer, which is {float(buffer)!r}."
            )
        valid &= fits
    if system.variance is None:
        return valid
    if np.shape(system.variance) not in ((), (system.states,)):
        raise ValueError(
            f"variance must be one number, or one for each of the {system.states} states, but has "
            f"shape {np.shape(system.variance)}."
        )
    return valid & checks.require_non_negative(system.variance, "variance")


def _check_limit(system: System) -> Flag:
    if not system.states:
        raise ValueError(f"max_rate needs a source with finitely many states{_WITHIN_LIMIT}.")
    if system.has_regimes:
        raise ValueError("max_rate cannot be combined with regimes: limit their rates instead.")
    if system.has_regimes_or_noise:
        raise ValueError("max_rate cannot be combined with noise, whose rate has no limit.")
    assert system.max_rate is not None
    return check_max_rate(system.max_rate)


def check_max_rate(max_rate: AnyArray) -> Flag:
    if np.shape(max_rate) not in ((), (2,)):
        raise ValueError(
            f"max_rate must be a number or a pair (up, down), but has shape {np.shape(max_rate)}."
        )
    return checks.require(max_rate, "max_rate", lambda rate: rate >= 0, "0 or more")


def _plain_part(
    part: AnySource | Changing | AnyArray,
) -> Chain | ImplicitChain | Timetable | AnyArray:
    if isinstance(part, Schedule):
        return timetable_of(part)
    if isinstance(part, Regimes):
        generators, rates = stack_of(part.values)
        return (
            on_host(rates)[-1]
            if generators is None
            else MatrixChain(generators[-1], on_host(rates)[-1])
        )
    return chain_of(part) if isinstance(part, AnySource) else part


def system_of(queue: FluidQueue) -> System:
    """The plain arrays of a queue."""
    source = _plain_part(queue.source)
    capacity = _plain_part(queue.capacity)
    assert isinstance(source, Chain | ImplicitChain | Timetable)
    assert not isinstance(capacity, ImplicitChain)
    regimes = _own_regimes(queue.source), _own_regimes(queue.capacity)
    return System(source, capacity, queue.buffer, regimes, queue.variance, queue.max_rate)


def _own_regimes(part: AnySource | Changing | AnyArray) -> OwnRegimes | None:
    return OwnRegimes(part.thresholds, stack_of(part.values)) if isinstance(part, Regimes) else None


def with_numbers(queue: FluidQueue, **fields: Number | float) -> FluidQueue:
    """A copy with another capacity or buffer, which is not checked."""
    # A Python float would be weakly typed, and compile everything again.
    values = [on_device(np.float64(v) if isinstance(v, float) else v) for v in fields.values()]
    return eqx.tree_at(lambda q: [getattr(q, name) for name in fields], queue, values)


def in_parts(queue: FluidQueue) -> FluidQueue:
    """A copy whose large superpositions keep their parts when JAX rebuilds it from its leaves."""
    return jax.tree.map(
        lambda leaf: as_solved(leaf) if isinstance(leaf, AnySource) else leaf,
        queue,
        is_leaf=lambda node: isinstance(node, AnySource | Changing),
    )


def require_queue(queue: object) -> Flag:
    """Check the first argument of a question."""
    require_float64()
    if not isinstance(queue, FluidQueue):
        raise ValueError(
            f"queue must be a FluidQueue(source, capacity), but is a {type(queue).__name__}."
        )
    return check(queue)
