"""The content of the buffer at given times."""

from jaxtyping import ArrayLike

from jfluid.jaxtools.arrays import Numbers, padded_size
from jfluid.jaxtools.tracing import backend, is_traced, traced_leaves
from jfluid.laws.accuracy import as_tolerance
from jfluid.laws.content import ContentLaw
from jfluid.laws.initial_law import as_initial_law
from jfluid.laws.law import Law
from jfluid.methods.core.questions import TransientProblem
from jfluid.models.queue import FluidQueue, require_queue, system_of
from jfluid.models.start import as_level, as_times, check_initial, started_at
from jfluid.solve.choice import choose
from jfluid.solve.facts import Facts
from jfluid.solve.options import Recurrence, Transform
from jfluid.solve.run import start


def transient(
    queue: FluidQueue,
    t: Numbers,
    *,
    initial: Numbers | Law | None = None,
    level: ArrayLike = 0.0,
    phase: ArrayLike = 0.0,
    method: Recurrence | Transform | None = None,
    rtol: float | None = None,
    atol: float = 1e-18,
) -> ContentLaw:
    """The law of the content Q_t at the times t.

    Args:
        queue: The model.
        t: A time, or an array of times.
        initial: The chain's first state, a distribution over its states, or None for its
            stationary distribution; with a schedule, that is its distribution at that phase of the
            cycle, or in the first segment. Or the stationary law of a queue with the same states,
            from which the chain and the content both start.
        level: The content at time 0.
        phase: The time in the cycle of a repeating schedule at time 0.
        method: How to compute it. None takes the cheaper method for each time.
        rtol: The relative tolerance: |error| <= atol + rtol * value. None is 1e-6, or 1e-3
            with a schedule or a start from a law.
        atol: The absolute tolerance.

    Example:
        >>> queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity=0.8)
        >>> print(f"{jf.transient(queue, t=10.0, initial=0).sf(5.0):.3e}")
        6.446e-03
    """
    valid = require_queue(queue)
    system, valid_phase = started_at(system_of(queue), phase)
    given = (initial, level, t, phase)
    level, valid_level = as_level(level, system)
    first_state = None
    initial_law = None
    if isinstance(initial, Law):
        initial_law, valid_start = as_initial_law(initial, system, level)
    else:
        first_state, valid_start = check_initial(initial, system)
    t, valid_times = as_times(t)
    valid_times &= valid & valid_start & valid_level & valid_phase

    # Padding lets nearby numbers of times share compiled code.
    padding = 0 if is_traced(t) and t.size else padded_size(max(t.size, 1), 2) - t.size
    times = backend(t).pad(t.ravel(), (0, padding))
    wanted = backend(valid_times).pad(valid_times.ravel(), (0, padding))
    problem = TransientProblem(system, times, first_state, level, initial_law=initial_law)
    facts = Facts(problem, method, as_tolerance(rtol, atol, problem))
    return ContentLaw(start(facts, choose(facts)), wanted, (queue, traced_leaves(given)), t)
