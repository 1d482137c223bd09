"""The time that a drop of fluid waits."""

import numpy as np

from jfluid.jaxtools.tracing import backend, plain, visible
from jfluid.laws.stationary import LimitingLaw, require_stable
from jfluid.methods.problem import Problem
from jfluid.methods.solution import SIX_DIGITS
from jfluid.models import checks
from jfluid.models.queue import FluidQueue, require_queue, system_of
from jfluid.models.system import mean_rate
from jfluid.solve.choice import choose
from jfluid.solve.facts import Facts
from jfluid.solve.run import start


def delay(queue: FluidQueue) -> LimitingLaw:
    """The stationary law of the time that a drop waits, first come, first served.

    Every drop that enters the buffer counts equally, so busy states weigh more. Lost fluid does
    not count. A capacity that varies needs an unlimited buffer. With regimes, the only threshold
    must be 0.

    Example:
        >>> queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity=0.8)
        >>> print(f"{jf.delay(queue).mean():.3f}")
        2.667
    """
    valid, system = require_queue(queue), system_of(queue)
    facts = Facts(Problem("delay", system), None, SIX_DIGITS)
    plan, arriving = choose(facts), mean_rate(system.source)
    if system.has_regimes:  # a threshold that is hidden now may turn out not to be 0
        bands = system.bands()
        arriving = plain(bands.rates).max()
        valid &= (visible(bands.thresholds) == 0).all()
        valid &= system.has_constant_capacity or visible(system.buffer) == np.inf
    valid &= checks.require(arriving, "The mean input rate", lambda r: r > 0, "above 0 for a delay")
    if system.has_constant_capacity:
        valid &= checks.require(system.capacity, "capacity", lambda c: c > 0, "above 0 for a delay")
    valid &= require_stable(system)
    return LimitingLaw(start(facts, plan), backend(valid).reshape(valid, 1), queue)
