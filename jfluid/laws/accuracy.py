"""Never silently wrong: a missed tolerance warns, or under a trace becomes NaN."""

import math
import numbers
import sys
import warnings
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jfluid.jaxtools.arrays import Flags, Reals, absolute
from jfluid.jaxtools.gradients import tangent_only
from jfluid.jaxtools.tracing import backend, concrete_value, constant, is_traced, surely
from jfluid.methods.core.problem import Problem
from jfluid.methods.core.solution import Estimate, Tolerance
from jfluid.models.checks import Flag

_LIBRARIES = "jfluid", "equinox", "jax", "contextlib"
_THREE_DIGITS = 1e-3


class AccuracyWarning(UserWarning):
    """The estimated error of a result is larger than its tolerance.

    Example:
        >>> with warnings.catch_warnings(action="error", category=jf.AccuracyWarning):
        ...     print(f"{jf.stationary(jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), 0.8)).sf(5.0):.4f}")
        0.0916
    """


def as_tolerance(rtol: float | None, atol: float, problem: Problem) -> Tolerance:
    """Checked tolerances. A grid gives fewer digits by default."""
    if rtol is None:
        rtol = _THREE_DIGITS if problem.needs_grid else 1e-6
    for name, value in (("rtol", rtol), ("atol", atol)):
        number = concrete_value(value)
        if number is None:
            raise ValueError(f"{name} sizes the job, so it cannot be traced: make it static.")
        if number.ndim or not isinstance(number.item(), numbers.Real) or not 0 <= number < math.inf:
            raise ValueError(f"{name} is {value!r}, but must be a finite number, 0 or more.")
    if rtol == 0 and atol == 0:
        raise ValueError("rtol and atol are both 0, which no method can meet.")
    return Tolerance(float(rtol), float(atol))


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn, pointing at the user's line."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def nan_unless(result: Reals, inputs: PyTree, sound: Flags | Flag) -> Reals:
    """The result. Where it is not sound, it is NaN, and so are its derivatives by all inputs."""
    if surely(sound):
        return result
    factor = backend(sound).where(sound, 1.0, np.nan)
    varying = (x for x in jax.tree.leaves(inputs) if is_traced(x) and x.dtype == float)
    return result * factor + sum(tangent_only(x).sum() for x in varying) * (factor - 1)


def check_tolerance(
    estimate: Estimate,
    tolerance: Tolerance,
    valid: Flags,
    name: str,
    account: Callable[[tuple[int, ...]], str],
    unit: Reals | float = 1.0,
) -> Flags:
    """Where a value may stand. A miss that can be seen stands too, with a warning.

    `account` says how a point was computed. `unit` is the size of the quantity when it is not a
    probability, which scales atol.
    """
    value, error, unit, valid = map(constant, (*estimate, unit, valid))
    missed = ~tolerance.is_met(value, error, unit)
    if is_traced(missed, valid):
        return valid & (~missed | (error <= _THREE_DIGITS * absolute(value)))
    missed = missed & valid
    if missed.any():
        with np.errstate(all="ignore"):
            excess = np.where(missed, np.nan_to_num(error / absolute(value), nan=np.inf), 0)
        worst = np.unravel_index(np.argmax(excess), missed.shape)
        warn(
            f"{name} misses its tolerance (rtol={tolerance.rtol:g}, atol={tolerance.atol:g}) at "
            f"{missed.sum()} of {missed.size} points. At the worst, the value is "
            f"{value[worst]:.6g} and its error may be {error[worst]:.2g}. "
            + account(tuple(map(int, worst)))
        )
    return valid
