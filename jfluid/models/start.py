"""Where a queue starts, and the times at which it is observed."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from jfluid.jaxtools.arrays import AnyArray, ByState, Flags, Number, Numbers, Reals, absolute
from jfluid.jaxtools.records import Record
from jfluid.jaxtools.tracing import backend, constant, is_traced, on_host, peek
from jfluid.models import checks
from jfluid.models.checks import Flag
from jfluid.models.system import System
from jfluid.support.limits import MAX_POINTS

Initial = Float[AnyArray, "*states"] | None
"""A state, a distribution, or None for the stationary one."""


def check_initial(initial: object, system: System) -> tuple[Initial, Flag]:
    """The start as an array. The distribution of an infinite chain may have any length."""
    if initial is None:
        return None, True
    if isinstance(initial, Record):
        raise ValueError(
            "Only transient and first_passage can start from a law. Here, give a state or a "
            "distribution."
        )
    start = checks.as_floats(initial, "initial")
    size = system.states
    if start.ndim == 0:
        states = "a state, 0 or more" if size is None else f"a state from 0 to {size - 1}"
        valid = checks.require(
            start,
            "initial",
            lambda i: (i >= 0) & (i < (size or np.inf)) & (i % 1 == 0),
            f"{states}, or a distribution over the states",
        )
        return constant(start), valid
    if start.shape != (size or len(start),):
        raise ValueError(
            f"initial must be a state, or a distribution of shape ({size or 'n'},), "
            f"but has shape {start.shape}."
        )
    total = start.sum()
    valid = checks.require_non_negative(start, "initial") & checks.require(
        total, "The sum of initial", lambda s: absolute(s - 1) <= checks.TYPED_ROUNDING, "1"
    )
    # The divisor is a constant, so the derivative by initial[i] is the answer from state i.
    return start / constant(total), valid


def as_distribution(initial: Initial, system: System, level: Number | float = 0.0) -> ByState:
    """The distribution of the first state."""
    if initial is None:
        remedy = "Say where it starts, with `initial`."
        if system.has_regimes:
            return system.regime_table().chain_at(on_host(level)).equilibrium(remedy)
        return system.opening(remedy) if system.is_scheduled else system.chain().equilibrium(remedy)
    xp = backend(initial)
    states = system.states or 0
    if initial.ndim:
        return xp.pad(initial, (0, states - len(initial)))
    # A traced state of an infinite chain may lie beyond the truncation.
    return (initial == np.arange(states)) + xp.where(initial < states, 0.0, np.nan)


def started_at(system: System, given: object) -> tuple[System, Flag]:
    """The queue whose cycles begin at this phase. A schedule that does not repeat is kept."""
    phase = checks.as_floats(given, "phase")
    checks.require_scalar(phase, "phase")
    valid = checks.require_non_negative(phase, "phase")
    if not is_traced(phase) and phase == 0:
        return system, True
    require_cycle(system)
    return dataclasses.replace(system, phase=backend(phase).where(valid, phase, 0.0)), valid


def require_cycle(system: System) -> None:
    """Refuse a phase that would have no meaning."""
    if not system.has_cycle:
        raise ValueError("phase is a time in the cycle of a schedule, but this queue has none.")


def as_level(given: object, system: System, name: str = "level") -> tuple[Number, Flag]:
    """A content that the buffer can hold."""
    level = checks.as_floats(given, name)
    checks.require_scalar(level, name)
    valid = checks.require_non_negative(level, name)
    content = peek(level)
    buffer = peek(system.buffer)
    if backend(content, buffer) is not np:
        return level, valid & (content <= buffer)
    if content > buffer:
        raise ValueError(f"{name} is {content}, but the buffer holds only {buffer}.")
    return level, valid


def as_points(values: Numbers, name: str, times: int = 1) -> Reals:
    """Times or levels of any shape, within the limit on the size of a result."""
    count = math.prod(getattr(values, "shape", ())) * times
    if count <= MAX_POINTS:
        points = checks.as_floats(values, name)
        count = points.size * times
    if count > MAX_POINTS:
        raise ValueError(
            f"With this {name} the result has {count:,} points, and the limit is {MAX_POINTS:,}."
        )
    return points


def as_times(given: Numbers, name: str = "t") -> tuple[Reals, Flags]:
    """The times, with any bad traced one set to 0, and a flag for each."""
    t = as_points(given, name)
    if checks.require_non_negative(t, name) is True:
        return t, np.ones(t.shape, bool)
    valid = (t >= 0) & (t < np.inf)
    return backend(t).where(valid, t, 0.0), valid
