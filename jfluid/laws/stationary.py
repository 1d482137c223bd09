"""The content of the buffer in the long run."""

import numpy as np
from jaxtyping import Array, Float

from jfluid.laws.accuracy import as_tolerance
from jfluid.laws.law import ContentLaw, Law
from jfluid.methods.problem import Problem
from jfluid.models.checks import Flag
from jfluid.models.queue import FluidQueue, require_queue, system_of
from jfluid.models.system import System
from jfluid.numerics.tracing import backend, constant, known, surely, visible
from jfluid.solve.choice import choose
from jfluid.solve.facts import Facts
from jfluid.solve.options import Doubling, Recurrence
from jfluid.solve.run import Query, start

_CRITICAL = 1 - 1e-14  # a load of exactly 1 can round to just below it


class LimitingLaw(Law):
    """A law in the long run."""

    def decay_rate(self) -> Float[Array, ""]:
        """The z for which P(X > x) falls like e^{−zx}. It is inf if X is bounded."""
        return self._present("decay_rate", self._summary(Query("decay_rate", unit=0.0), np.inf))


class StationaryLaw(LimitingLaw, ContentLaw):
    """The distribution of a buffer's content in the long run."""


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
    valid, system = require_queue(queue), system_of(queue)
    facts = Facts(Problem("stationary", system), method, as_tolerance(rtol, atol))
    plan = choose(facts)  # before the load, which for a large chain takes long
    valid &= require_stable(system)
    return StationaryLaw(start(facts, plan), backend(valid).reshape(valid, 1), queue)


def require_stable(system: System) -> Flag:
    """An unlimited buffer needs a load below 1, unless no state fills it."""
    limited = visible(system.buffer) < np.inf
    if surely(limited):
        return True
    load = constant(system.load())
    never_fills = False
    if system.states and not surely(load < _CRITICAL):
        never_fills = (constant(system.net()) <= 0).all()
    stable = (load < _CRITICAL) | never_fills | limited
    if known(stable) is None:
        return stable
    if not stable:
        raise ValueError(
            f"The queue is unstable: its load is {float(load):.10g}, and with an unlimited buffer "
            "it must be below 1. Raise the capacity, give a buffer, or ask for a transient law."
        )
    return True
