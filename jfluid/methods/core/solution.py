"""What every method returns: a law on [0, ∞), at each of several times."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jfluid.jaxtools.arrays import AnyArray, ByTime, Flags, Reals, TimeMask, absolute
from jfluid.jaxtools.either import checkpoint, jnp, lax, vmap
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.records import Record

T = TypeVar("T")

Points = Float[AnyArray, "times points"]

TINIEST = 1e-230
"""Smaller probabilities are lost among the restarts of `numerics.mmatrix`."""

_FLOATS_AT_ONCE = 2**21


class Estimate(NamedTuple):
    """A value, and its absolute error."""

    value: Reals
    error: Reals

    def apply(self, f: Callable[[Reals], Reals]) -> "Estimate":
        """Index or reshape the value and the error alike."""
        return Estimate(f(self.value), f(self.error))


class Tolerance(NamedTuple):
    """The accuracy asked for: |error| <= atol + rtol * value."""

    rtol: float
    atol: float

    def tightened_for(self, probability: float) -> "Tolerance":
        """Lower atol, if need be, so that this probability has its digits."""
        needed = max(self.rtol * probability, 1e-200)
        return self if needed >= self.atol else self._replace(atol=_rounded_down(needed, 10))

    def loosened_for(self, min_probability: float) -> "Tolerance":
        """Move a quarter of rtol into atol, if no value is below `min_probability`."""
        spare = self.rtol * min_probability / 4
        atol = _rounded_down(spare, 6) if spare > 0 else 0.0
        return Tolerance(self.rtol * 3 / 4, atol) if atol > self.atol else self

    def is_met(self, value: Reals, error: Reals, unit: Reals | float = 1.0) -> Flags:
        """Where the error is small enough. `unit` scales atol for what is no probability."""
        with np.errstate(invalid="ignore", over="ignore"):
            allowed = self.atol * unit + self.rtol * absolute(value) + TINIEST
            return (error <= allowed) & (value == value)


def _rounded_down(number: float, decades: int) -> float:
    """To a power of 10^decades. A tolerance is compiled in, so nearby ones should be the same."""
    return 10.0 ** (decades * (math.log10(number) // decades))


SIX_DIGITS = Tolerance(1e-6, 1e-18)
"""For the questions that take no tolerance."""


def with_rounding_error(value: Reals, condition: Reals | float) -> Estimate:
    """The estimate for a value whose only error is rounding, in a problem with this condition.

    A tail e^{−zx} has zx times the relative error of its decay rate z, so the error grows with the
    logarithm of the value.
    """
    size = lax.stop_gradient(jnp.abs(value))
    depth = jnp.abs(jnp.log(jnp.clip(size, 1e-300, 1.0)))
    error = size * ROUNDOFF * (64 + 4 * (1 + depth) * (4 + condition))
    return Estimate(value, jnp.where(size < jnp.inf, error, 0.0))


def exact_where(is_certain: ArrayLike, answer: ArrayLike, estimate: Estimate) -> Estimate:
    """The estimate, or the answer with no error where that is certain."""
    value = jnp.where(is_certain, answer, estimate.value)
    return Estimate(value, jnp.where(is_certain, 0, estimate.error))


def map_points(function: Callable[[Array], T], x: Points, floats: int) -> T:
    """Apply a function of one level to each point, in chunks if it holds many `floats` at once."""
    chunk = max(1, _FLOATS_AT_ONCE // floats)
    if x.size <= chunk:
        results = vmap(function)(x.ravel())
    else:
        results = lax.map(checkpoint(function), x.ravel(), batch_size=chunk)
    return jax.tree.map(lambda result: result.reshape(x.shape + result.shape[1:]), results)


class Solution(Record):
    """The formulas of one method. Points are finite and not negative.

    A subclass gives some of these quantities, and its row of the catalogue lists which. None has
    a default. A new kind of question may add quantities of its own.
    """

    def sf(self, x: Points) -> Estimate:
        """P(Q > x)."""
        raise self._lacks("sf")

    def cdf(self, x: Points) -> Estimate:
        """P(Q <= x), to its own relative accuracy."""
        raise self._lacks("cdf")

    def pdf(self, x: Points) -> Estimate:
        """The density of the continuous part, from the right."""
        raise self._lacks("pdf")

    def moment(self, order: int) -> Estimate:
        """E[Q^order] at each time, for an order of 1 or more."""
        raise self._lacks("moment")

    def joint_sf(self, x: Points) -> Estimate:
        """P(Q > x, state), with the state on a last axis. Here x may be negative."""
        raise self._lacks("joint_sf")

    def p_full(self) -> Estimate:
        """P(Q = buffer)."""
        raise self._lacks("p_full")

    def loss(self) -> Estimate:
        """The share of the arriving fluid that is lost."""
        raise self._lacks("loss")

    def shortfall(self) -> Estimate:
        """The share of the capacity that finds nothing to drain."""
        raise self._lacks("shortfall")

    def decay_rate(self) -> Estimate:
        """The limit of −log P(Q > x) / x."""
        raise self._lacks("decay_rate")

    def ever(self) -> Estimate:
        """P(X < ∞), for a time that may never come."""
        raise self._lacks("ever")

    def never(self) -> Estimate:
        """P(X = ∞)."""
        raise self._lacks("never")

    def outage(self) -> Estimate:
        """P(X <= the problem's t)."""
        raise self._lacks("outage")

    def least_buffer(self) -> Estimate:
        """The least buffer for which that chance meets the problem's target."""
        raise self._lacks("least_buffer")

    def spell_rate(self) -> Estimate:
        """The number of spells that begin in a unit of time."""
        raise self._lacks("spell_rate")

    def _lacks(self, quantity: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} does not give {quantity}.")

    def scale(self) -> ByTime:
        """For a law with no upper bound, a positive value of its own order of magnitude.

        Searches and plots start from it, and it is the unit of atol for a moment or a density.
        """
        return np.ones(1)

    def only_at(self, times: TimeMask, seconds: ByTime) -> "Solution":
        """Restrict lazy evaluation to the masked times, with a budget of `seconds` for each."""
        return self


class NeverFull(Solution):
    """The solution for a buffer that has no limit, or cannot have reached it yet."""

    @property
    def number_of_times(self) -> int:
        return 1

    def p_full(self) -> Estimate:
        return Estimate(np.zeros(self.number_of_times), np.zeros(self.number_of_times))

    def loss(self) -> Estimate:
        return self.p_full()
