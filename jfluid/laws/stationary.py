"""The content of the buffer in the long run."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import Numbers, Reals, TimeMask
from jfluid.jaxtools.tracing import (
    backend,
    concrete_value,
    constant,
    peek,
    surely,
    traced_leaves,
    without_concrete_derivatives,
)
from jfluid.laws.accuracy import as_tolerance
from jfluid.laws.content import ContentLaw
from jfluid.laws.law import Law, tail_end, unchecked
from jfluid.methods.core.questions import StationaryProblem
from jfluid.models import checks
from jfluid.models.checks import Flag
from jfluid.models.queue import FluidQueue, require_queue, system_of
from jfluid.models.start import as_times, require_cycle
from jfluid.models.system import System
from jfluid.models.timeline import SAME_TIME, Timetable
from jfluid.solve.choice import choose
from jfluid.solve.facts import Facts
from jfluid.solve.options import Doubling, Recurrence
from jfluid.solve.run import Query, start

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLOTTED_PHASES = 97
_PLOTTED_LEVELS = 256
_CRITICAL = 1 - 1e-14  # a load of exactly 1 can round to just below it
_IF_UNSTABLE = "Raise the capacity, give a buffer, or ask for a transient law."


class LimitingLaw(Law):
    """A law in the long run."""

    def decay_rate(self) -> Float[Array, ""]:
        """The z for which P(X > x) falls like e^{−zx}. It is inf if X is bounded.

        >>> law = jf.stationary(jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity=0.8))
        >>> print(f"{law.decay_rate():.4f}")
        0.4167
        """
        return self._present("decay_rate", self._summary(Query("decay_rate", unit=0.0), np.inf))


class StationaryLaw(LimitingLaw, ContentLaw):
    """The distribution of a buffer's content in the long run."""

    def plot_cycle(
        self, ax: "Axes | None" = None, *, p: Numbers = (0.1, 0.5, 0.9, 0.99), **style: object
    ) -> "Axes":
        """Draw the content's p-quantiles over the cycle of a schedule, and return the axes.

        Other keywords go to matplotlib's `plot`.

        >>> day = jf.Schedule([16, 8], [jf.OnOff(2, 0.2, 1.0), jf.OnOff(2, 0.9, 1.0)])
        >>> jf.stationary(jf.FluidQueue(day, 0.8, buffer=10.0)).plot_cycle().get_xlabel()
        'time in the cycle'
        """
        from jfluid.laws.plots import plot_quantiles

        p = checks.as_floats(p, "p").ravel()
        system = self._run.problem.system
        checks.require(p, "p", lambda v: (v > 0) & (v < 1), "above 0 and below 1")
        if not system.is_scheduled:
            raise ValueError("plot_cycle needs a schedule. For this queue, use plot.")
        ends = np.cumsum(system.timeline().durations)
        phases = np.linspace(0, ends[-1], max(_PLOTTED_PHASES, min(len(ends) + 1, 1000)))
        phases = np.union1d(phases, ends) if len(ends) < _PLOTTED_PHASES else phases
        least_tail = float(1 - p.max())
        law = stationary(self._inputs[0], phase=phases, atol=1e-4 * least_tail)
        top = min(tail_end(law, 0.1 * least_tail), float(system.buffer))
        levels = np.linspace(0, top, _PLOTTED_LEVELS)
        return plot_quantiles(phases, levels, unchecked(law, "sf", levels).value, p, ax, style)


def stationary(
    queue: FluidQueue,
    *,
    phase: Numbers | None = None,
    method: Doubling | Recurrence | None = None,
    rtol: float | None = None,
    atol: float = 1e-18,
) -> StationaryLaw:
    """The law of the content in the long run.

    Args:
        queue: The model. With an unlimited buffer, its load must be below 1.
        phase: For a repeating schedule: times in the cycle. None averages over all of it.
        method: How to compute it. None takes a closed form if there is one, and else `Doubling()`.
        rtol: The relative tolerance: |error| <= atol + rtol * value. None is 1e-6, or 1e-3
            with a schedule. Closed forms and doubling give all the digits they can, whatever it is.
        atol: The absolute tolerance.

    Example:
        >>> queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity=0.8)
        >>> print(f"{jf.stationary(queue).sf(20.0):.3e}")
        1.767e-04
    """
    valid = require_queue(queue)
    system = system_of(queue)
    problem = StationaryProblem(system)
    phases = None
    wanted: TimeMask = np.ones(1, bool)
    if system.is_scheduled:
        require_repeats(system)
    if phase is not None:
        problem, phases, wanted = _at_phases(system, phase)
    facts = Facts(problem, method, as_tolerance(rtol, atol, problem))
    plan = choose(facts)  # before the load, which for a large chain takes long
    valid &= require_stable(system)
    return StationaryLaw(start(facts, plan), wanted & valid, (queue, traced_leaves(phase)), phases)


def require_repeats(system: System) -> None:
    """A long run needs schedules that repeat."""
    for name in ("source", "capacity"):
        part = getattr(system, name)
        if isinstance(part, Timetable) and not part.repeats:
            raise ValueError(
                f"The {name}'s schedule does not repeat, so it has no cycle to average over. Ask "
                "for a transient law, or for the stationary law of its last value."
            )


def _at_phases(system: System, given: Numbers) -> tuple[StationaryProblem, Reals, TimeMask]:
    """Each phase is brought into (0, period], so the start of the cycle is solved as its end."""
    require_cycle(system)
    phase, valid = as_times(given, "phase")
    period = system.timeline().period
    xp = backend(phase)
    t = phase - period * (xp.ceil(constant(phase) / period * (1 - SAME_TIME)) - 1)
    t, valid = (xp.append(a, b)[: max(a.size, 1)] for a, b in ((t, period), (valid, False)))
    return StationaryProblem(system, t, at_phases=True), phase, valid


def require_stable(system: System, remedy: str = _IF_UNSTABLE) -> Flag:
    """An unlimited buffer needs a load below 1, unless no state fills it."""
    limited = peek(system.buffer) < np.inf
    if surely(limited):
        return True
    system = without_concrete_derivatives(system)
    load = constant(system.load())
    never_fills: Flag = False
    if system.states and not surely(load < _CRITICAL):
        net = system.timeline().net() if system.is_scheduled else system.net()
        never_fills = (constant(net) <= 0).all()
        if system.variance is not None:
            never_fills &= (constant(system.variance) == 0).all()
    stable = (load < _CRITICAL) | never_fills | limited
    if concrete_value(stable) is None:
        return stable
    if not stable:
        over = "over the cycle " * system.is_scheduled + "in the top regime " * system.has_regimes
        over += "within max_rate " * (system.max_rate is not None)
        raise ValueError(
            f"The queue is unstable: its load {over}is {float(load):.10g}, and with an unlimited "
            f"buffer it must be below 1. {remedy}"
        )
    return True
