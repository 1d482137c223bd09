"""What every method returns: a law on [0, ∞), at each of several times."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import AnyArray, ByTime, Times
from jfluid.jaxtools.either import checkpoint, jnp, lax, vmap
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.records import Record

T = TypeVar("T")

Points = Float[Array, "times points"]

TINIEST = 1e-230
"""Smaller probabilities are lost among the restarts of `numerics.mmatrix`."""


class Estimate(NamedTuple):
    """A value, and its absolute error."""

    value: Float[AnyArray, "..."]
    error: Float[AnyArray, "..."]


class Tolerance(NamedTuple):
    """The accuracy asked for: |error| <= atol + rtol * value."""

    rtol: float
    atol: float

    def down_to(self, probability: float) -> "Tolerance":
        """With atol small enough for this probability, in steps that share compiled code."""
        needed = max(self.rtol * probability, 1e-200)
        return (
            self
            if needed >= self.atol
            else self._replace(atol=10.0 ** (10 * (math.log10(needed) // 10)))
        )

    def given(self, least: float) -> "Tolerance":
        """With as large an atol as values of at least `least` allow, in steps of a million."""
        spare = self.rtol * least / 4
        atol = 10.0 ** (6 * (math.log10(spare) // 6)) if spare > 0 else 0.0
        return Tolerance(self.rtol * 3 / 4, atol) if atol > self.atol else self

    def is_met(self, value: AnyArray, error: AnyArray, unit: AnyArray = 1.0) -> AnyArray:
        """Where the error is small enough. `unit` scales atol for what is no probability."""
        with np.errstate(invalid="ignore", over="ignore"):
            return (error <= self.atol * unit + self.rtol * abs(value) + TINIEST) & (value == value)


SIX_DIGITS = Tolerance(1e-6, 1e-18)
"""For the questions that take no tolerance."""


def rounded(value: Float[Array, "..."], condition: Float[Array, ""]) -> Estimate:
    """A value whose only error is rounding. Deep in a tail, that of the exponent dominates."""
    size = lax.stop_gradient(jnp.abs(value))
    depth = jnp.abs(jnp.log(jnp.clip(size, 1e-300, 1.0)))
    error = size * ROUNDOFF * (64 + 4 * (1 + depth) * (4 + condition))
    return Estimate(value, jnp.where(size < jnp.inf, error, 0.0))


def unless(certain: Array, answer: Array | float, estimate: Estimate) -> Estimate:
    """The estimate, or the answer with no error where that is certain."""
    return Estimate(
        jnp.where(certain, answer, estimate.value), jnp.where(certain, 0, estimate.error)
    )


def map_points(function: Callable[[Array, Array], T], x: Points, size: int) -> T:
    """`function(index of the time, level)` at each point, in chunks if its `size` is large."""
    pairs = jnp.broadcast_to(jnp.arange(len(x))[:, None], x.shape).ravel(), x.ravel()
    chunk = max(1, 2**21 // size)
    if x.size <= chunk:
        results = vmap(function)(*pairs)
    else:
        results = lax.map(checkpoint(lambda p: function(*p)), pairs, batch_size=chunk)
    return jax.tree.map(lambda r: r.reshape(x.shape + r.shape[1:]), results)


class Solution(Record):
    """The formulas of one method. Points are finite and not negative.

    Its row of the catalogue keeps it from being asked for a quantity that it lacks.
    """

    def sf(self, x: Points) -> Estimate:
        """P(Q > x)."""
        raise NotImplementedError

    def cdf(self, x: Points) -> Estimate:
        """P(Q <= x), to its own relative accuracy."""
        raise NotImplementedError

    def pdf(self, x: Points) -> Estimate:
        """The density of the continuous part, from the right."""
        raise NotImplementedError

    def moment(self, order: int) -> Estimate:
        """E[Q^order] at each time, for an order of 1 or more."""
        raise NotImplementedError

    def scale(self) -> Float[AnyArray, " 1"]:
        """For a law with no upper bound, a positive value of its own order of magnitude."""
        return np.ones(1)

    def joint_sf(self, x: Points) -> Estimate:
        """P(Q > x, state), with the state on a last axis. Here x may be negative."""
        raise NotImplementedError

    def p_full(self) -> Estimate:
        """P(Q = buffer)."""
        return Estimate(*np.zeros((2, 1)))

    def loss(self) -> Estimate:
        """The share of the arriving fluid that is lost."""
        return Estimate(*np.zeros((2, 1)))

    def shortfall(self) -> Estimate:
        """The share of the capacity that finds nothing to drain."""
        raise NotImplementedError

    def decay_rate(self) -> Estimate:
        """The limit of −log P(Q > x) / x."""
        return Estimate(np.full(1, np.inf), np.zeros(1))

    def ever(self) -> Estimate:
        """P(X < ∞), for a time that may never come."""
        raise NotImplementedError

    def never(self) -> Estimate:
        """P(X = ∞)."""
        raise NotImplementedError

    def only_at(self, times: Times, seconds: ByTime) -> "Solution":
        """The same law. Work that waits for a question is done at these times, so long each."""
        return self
