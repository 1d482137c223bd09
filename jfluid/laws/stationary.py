"""The content of the buffer in the long run."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jfluid.laws import countable
from jfluid.laws.accuracy import as_tolerance, taint
from jfluid.laws.law import ContentLaw, Law
from jfluid.methods import uniformization
from jfluid.methods.combined import either
from jfluid.methods.options import Doubling, Recurrence, require_method
from jfluid.methods.refining import Refining
from jfluid.methods.slabs import MOST_LEVELS
from jfluid.methods.solution import Solution, Tolerance
from jfluid.methods.stationary import closed_forms, finite_buffer, phase_type, table1
from jfluid.models import checks, truncation
from jfluid.models.checks import Flag
from jfluid.models.countable import BusyPeriod
from jfluid.models.finite import OnOff
from jfluid.models.queue import FluidQueue, require_queue
from jfluid.numerics.arrays import Numbers
from jfluid.numerics.tracing import backend, bucket, constant, is_tracing, known, visible
from jfluid.support import limits

_CRITICAL = 1 - 1e-14  # a load of exactly 1 can round to just below it
_TRACED_ROWS, _MOST_ROWS = 2048, 32768


class LimitingLaw(Law):
    """A law in the long run."""

    def decay_rate(self) -> Float[Array, ""]:
        """The z for which P(X > x) falls like e^{−zx}. It is inf if X is bounded."""
        return self._summary("decay_rate", self._solution.decay_rate(), 0.0, most=np.inf)


class StationaryLaw(LimitingLaw, ContentLaw):
    """The distribution of a buffer's content in the long run."""

    _summed_over: FluidQueue | None = None  # the queue, if a closed form has summed its states

    def joint_sf(self, x: Numbers) -> Float[Array, "... states"]:
        """P(Q > x and the chain is in state i), with i on a last axis."""
        if self._summed_over is None:
            return super().joint_sf(x)
        return stationary(
            self._summed_over, method=Doubling(), **self._tolerance._asdict()
        ).joint_sf(x)


def stationary(
    queue: FluidQueue,
    *,
    method: Doubling | Recurrence | None = None,
    rtol: float = 1e-6,
    atol: float = 1e-18,
) -> StationaryLaw:
    """The law of the content in the long run.

    Args:
        queue: The model. With an unlimited buffer, its load must be below 1.
        method: How to compute it. None takes a closed form if there is one, and else `Doubling()`.
        rtol: The relative tolerance: |error| <= atol + rtol * value. Closed forms and doubling
            give all the digits they can, whatever it is.
        atol: The absolute tolerance.
    """
    valid, tolerance = require_queue(queue), as_tolerance(rtol, atol)
    require_method(method, "stationary", Doubling, Recurrence)
    valid &= require_stable(queue)
    if isinstance(method, Recurrence):
        unlimited = "inf for Recurrence(). Use Doubling()"
        valid &= checks.require(queue.buffer, "buffer", lambda b: b == np.inf, unlimited)
    queue = taint(queue, valid)
    solution, is_closed = solve(queue, method, tolerance)
    valid &= _can_hold(queue)
    advice = "Raise max_steps, or use Doubling()." if isinstance(method, Recurrence) else ""
    advice = advice or (countable.ADVICE if queue._is_infinite else "")
    flags = backend(valid).reshape(valid, 1)
    return StationaryLaw(
        solution, flags, None, tolerance, advice, _summed_over=queue if is_closed else None
    )


def require_stable(queue: FluidQueue) -> Flag:
    """An unlimited buffer needs a load below 1, unless no state fills it."""
    buffer = visible(queue.buffer)
    if known(buffer) is not None and buffer < np.inf:
        return True
    load = constant(queue._load())
    never_fills = False
    if not queue._is_infinite and (known(load) is None or not load < _CRITICAL):
        never_fills = (constant(queue._environment().net) <= 0).all()
    stable = (load < _CRITICAL) | never_fills | (buffer < np.inf)
    if known(stable) is None:
        return stable
    if not stable:
        raise ValueError(
            f"The queue is unstable: its load is {float(load):.10g}, and with an unlimited buffer "
            "it must be below 1. Raise the capacity, give a buffer, or ask for a transient law."
        )
    return True


def solve(queue: FluidQueue, method: Any, tolerance: Tolerance) -> tuple[Solution, bool]:
    """The solution, and whether it may be a closed form."""
    has_form = isinstance(queue.source, OnOff | BusyPeriod) and queue._has_constant_capacity
    is_closed = has_form and method is None
    if isinstance(method, Recurrence):
        return on_any_chain(_ByTable(method.max_steps, tolerance), queue, method, tolerance), False

    def limited(queue: FluidQueue) -> Solution:
        return on_any_chain(_finite_buffer, queue, method, tolerance)

    def unlimited(queue: FluidQueue) -> Solution:
        return (
            _closed_form(queue)
            if is_closed
            else on_any_chain(by_doubling, queue, method, tolerance)
        )

    if _can_hold(queue) is not True or known(queue.buffer) == np.inf:
        return unlimited(queue), is_closed
    return either(
        backend(queue.buffer).reshape(visible(queue.buffer) < np.inf, 1), limited, unlimited, queue
    ), is_closed


def on_any_chain(solver: Any, queue: FluidQueue, method: Any, tolerance: Tolerance) -> Solution:
    """`solver(queue)`, through truncations if the chain is infinite."""
    if not queue._is_infinite:
        return solver(queue)
    levels = truncation.levels_needed(queue.source)
    if isinstance(method, Recurrence):
        countable.require_hypotheses(queue)
    cap = getattr(method, "max_levels", None)
    return countable.by_truncation(solver, (queue,), levels, cap, tolerance)


def _slab_numbers(states: int) -> int:
    return (MOST_LEVELS + 20) * states**2


def _can_hold(queue: FluidQueue) -> Flag:
    """A traced buffer compiles both cases, so for a very large chain it must be unlimited."""
    if (
        known(queue.buffer) is not None
        or not isinstance(queue.source, OnOff)
        or queue.source.n < 500
    ):
        return True
    return queue.buffer == np.inf


def _closed_form(queue: FluidQueue) -> Solution:
    source = queue.source
    if isinstance(source, OnOff):
        rates = source.turn_on, source.turn_off, source.peak
        return closed_forms.on_off(source.n, *rates, queue.capacity)
    rates = source.turn_on, source.arrival, source.service, source.peak  # type: ignore[assignment]
    return closed_forms.busy_period(*rates, queue.capacity)


def by_doubling(queue: FluidQueue) -> phase_type.PhaseType:
    """The law for a finite chain and an unlimited buffer."""
    environment = queue._environment()
    source = environment.source
    limits.require_memory(24 * source._size**2, f"Doubling on {source._size:,} states")
    return phase_type.content(source.generator, source._equilibrium(), environment.net)


def _finite_buffer(queue: FluidQueue) -> Solution:
    environment = queue._environment()
    source = environment.source
    job = f"A finite buffer with {source._size:,} states"
    limits.require_memory(_slab_numbers(source._size), job, "An unlimited buffer takes less.")
    buffer = backend(queue.buffer).where(visible(queue.buffer) < np.inf, queue.buffer, 1.0)
    chain = source.generator, source._equilibrium(), source.rates
    return finite_buffer.content(*chain, environment.net, buffer)


@dataclasses.dataclass(frozen=True)
class _ByTable:
    max_steps: int | None
    tolerance: Tolerance

    def __call__(self, queue: FluidQueue) -> Solution:
        environment = queue._environment()
        net = environment.net
        away = "other than 0 for Recurrence(), by its hypothesis H2. Use Doubling()"
        checks.require(net, "The net rate in state", lambda d: d != 0, away)
        chain, rate = uniformization.per_unit_of_content(environment.source._links(), net)
        inputs = chain, rate, environment.source._equilibrium(), net
        most = bucket(min(max(self.max_steps or _MOST_ROWS, 32), limits.MAX_STEPS))
        limits.require_memory(20 * len(net) * most, f"The recurrence, with {most:,} steps,")
        if is_tracing() or known(net) is None or known(rate) is None:
            return _table(inputs, most if self.max_steps else _TRACED_ROWS)
        sizes = [rows for rows in (512, 2048, 8192, 16384) if rows < most]
        return Refining(inputs, _table, (*sizes, most), self.tolerance)


def _table(inputs: tuple, rows: int) -> Solution:
    return table1.content(*inputs, rows)
