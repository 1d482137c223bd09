"""The time that a drop of fluid waits."""

import numpy as np

from jfluid.laws.accuracy import taint
from jfluid.laws.stationary import (
    LimitingLaw,
    by_doubling,
    on_any_chain,
    require_stable,
    stationary,
)
from jfluid.methods.solution import Solution, Tolerance
from jfluid.methods.stationary import phase_type
from jfluid.methods.stationary.wait import Rescaled
from jfluid.models import checks
from jfluid.models.queue import FluidQueue, mean_rate, require_queue
from jfluid.numerics.tracing import backend, known, plain
from jfluid.support.limits import require_memory

_TOLERANCE = Tolerance(1e-6, 1e-18)


def delay(queue: FluidQueue) -> LimitingLaw:
    """The stationary law of the time that a drop waits, first come, first served.

    Every drop that enters the buffer counts equally, so busy states weigh more. Lost fluid does
    not count. A capacity that varies needs an unlimited buffer.
    """
    valid = require_queue(queue)
    arriving = mean_rate(queue.source)
    valid &= checks.require(arriving, "The mean input rate", lambda r: r > 0, "above 0 for a delay")
    if queue._has_constant_capacity:
        valid &= checks.require(queue.capacity, "capacity", lambda c: c > 0, "above 0 for a delay")
        content = stationary(queue)
        valid &= content._valid[0]
        # As much fluid enters above a level as leaves from above it, at the rate of the capacity.
        capacity, accepted = plain(queue.capacity), arriving * (1 - plain(content.loss()))
        solution: Solution = Rescaled(content._solution, capacity, capacity / accepted)
    else:
        unlimited = "inf for the delay at a capacity that varies"
        valid &= checks.require(queue.buffer, "buffer", lambda b: b == np.inf, unlimited)
        valid &= require_stable(queue)
        solution = on_any_chain(_varying, taint(queue, valid), None, _TOLERANCE)
    return LimitingLaw(solution, backend(valid).reshape(valid, 1), None, _TOLERANCE, "", "delay")


def _varying(queue: FluidQueue) -> Solution:
    environment = queue._environment()
    source, net = environment.source, known(environment.net)
    phases = (
        np.arange(source._size) if net is None else np.flatnonzero(net >= min(net.max(), 1e-300))
    )
    require_memory(
        12 * (source._size * len(phases)) ** 2,
        f"The delay at a varying capacity, with {source._size:,} states,",
        "Its cost goes by pairs of states.",
    )
    law = by_doubling(queue)
    return phase_type.waiting(law, source.generator, source.rates, environment.capacity, phases)
