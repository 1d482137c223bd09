"""Never silently wrong: a missed tolerance warns, or under a trace becomes NaN."""

import math
import numbers
import sys
import warnings
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.methods.solution import Estimate, Tolerance
from jfluid.numerics.tracing import backend, change_of, is_traced, known, plain, tied, visible

T = TypeVar("T")

_PACKAGE = str(Path(__file__).parents[1])
_THREE_DIGITS = 1e-3


class AccuracyWarning(UserWarning):
    """The estimated error of a result is larger than its tolerance."""


def as_tolerance(rtol: Any, atol: Any) -> Tolerance:
    """Checked tolerances."""
    for name, value in (("rtol", rtol), ("atol", atol)):
        number = known(value)
        if number is None:
            raise ValueError(f"{name} sizes the job, so it cannot be traced: make it static.")
        if number.ndim or not isinstance(number.item(), numbers.Real) or not 0 <= number < math.inf:
            raise ValueError(f"{name} is {value!r}, but must be a finite number, 0 or more.")
    if rtol == 0 and atol == 0:
        raise ValueError("rtol and atol are both 0, which no method can meet.")
    return Tolerance(float(rtol), float(atol))


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn, pointing at the user's line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and any(
        part in frame.f_code.co_filename for part in (_PACKAGE + "/", "/equinox/", "/jax/")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@jax.custom_jvp
def _tainted(x: Array, factor: Array) -> Array:
    return tied(x, factor)


_tainted.defjvp(lambda primals, tangents: (_tainted(*primals), tangents[0] * primals[1]))


def taint(inputs: T, valid: Any) -> T:
    """The same inputs. If they are invalid, every derivative by them is NaN, and never 0."""
    if not is_traced(valid):
        return inputs
    factor = jnp.where(jnp.all(valid), 1.0, jnp.nan)
    return jax.tree.map(
        lambda x: _tainted(x, factor) if is_traced(x) and x.dtype == float else x, inputs
    )


def poison(result: Array, inputs: Any, valid: Any) -> Array:
    """The result. Where it is not valid, it is NaN, and so are its derivatives by all inputs."""
    factor = jnp.where(valid, 1.0, jnp.nan)
    zero = sum(change_of(x).sum() for x in jax.tree.leaves(inputs) if is_traced(x))
    return result * factor + zero * (factor - 1)


def vouch(
    estimate: Estimate, tolerance: Tolerance, valid: Any, name: str, advice: str, unit: Any = 1.0
) -> Float[Array, "..."]:
    """The value, once its error has been compared with the tolerance.

    `unit` is the size of the quantity when it is not a probability, which scales atol.
    """
    value, error, unit = visible(estimate.value), visible(estimate.error), visible(unit)
    valid = visible(valid)
    missed = ~tolerance.is_met(value, error, unit)
    if backend(missed, valid) is jnp:
        hopeless = missed & ~(error <= _THREE_DIGITS * abs(value))
        # A factor, unlike a `where`, makes the derivatives NaN too.
        return estimate.value * lax.stop_gradient(jnp.where(hopeless | ~valid, jnp.nan, 1.0))
    missed = missed & valid
    if missed.any():
        with np.errstate(all="ignore"):
            excess = np.where(missed, np.nan_to_num(error / abs(value), nan=np.inf), 0)
        worst = np.unravel_index(np.argmax(excess), missed.shape)
        warn(
            f"{name} misses its tolerance (rtol={tolerance.rtol:g}, atol={tolerance.atol:g}) at "
            f"{missed.sum()} of {missed.size} points. At the worst, the value is "
            f"{value[worst]:.6g} and its error may be {error[worst]:.2g}. {advice}".rstrip()
        )
    value = plain(estimate.value)
    return value if np.all(valid) else value * np.where(valid, 1.0, np.nan)
