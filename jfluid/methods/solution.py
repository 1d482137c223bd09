"""What every method returns: a law on [0, ∞) at each of several times."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jfluid.numerics.arrays import AnyArray

Points = Float[Array, "times points"]


class Estimate(NamedTuple):
    """A value, and its absolute error."""

    value: Float[AnyArray, "..."]
    error: Float[AnyArray, "..."]


class Tolerance(NamedTuple):
    """The accuracy asked for: |error| <= atol + rtol * value."""

    rtol: float
    atol: float


def map_points(function: Callable[[Array, Array], Any], x: Points, size: int) -> Any:
    """`function(index of the time, level)` at each point, in chunks if its `size` is large."""
    pairs = jnp.broadcast_to(jnp.arange(len(x))[:, None], x.shape).ravel(), x.ravel()
    chunk = max(1, 2**21 // size)
    if x.size <= chunk:
        results = jax.vmap(function)(*pairs)
    else:
        results = jax.lax.map(jax.checkpoint(lambda p: function(*p)), pairs, batch_size=chunk)
    return jax.tree.map(lambda r: r.reshape(x.shape + r.shape[1:]), results)


class Solution(eqx.Module):
    """The formulas of one method. Points are finite and not negative."""

    @abc.abstractmethod
    def sf(self, x: Points) -> Estimate:
        """P(Q > x)."""

    @abc.abstractmethod
    def cdf(self, x: Points) -> Estimate:
        """P(Q <= x), to its own relative accuracy."""

    @abc.abstractmethod
    def pdf(self, x: Points) -> Estimate:
        """The density of the continuous part, from the right."""

    @abc.abstractmethod
    def joint_sf(self, x: Points) -> Estimate:
        """P(Q > x, state), with the state on a last axis. Here x may be negative."""

    @abc.abstractmethod
    def moment(self, order: int) -> Estimate:
        """E[Q^order] at each time, for an order of 1 or more."""

    @abc.abstractmethod
    def scale(self) -> Float[Array, " times"]:
        """A positive level of the law's own order of magnitude."""

    @abc.abstractmethod
    def top(self) -> Float[Array, " times"]:
        """A level that is never exceeded."""

    @abc.abstractmethod
    def jumps(self) -> Float[Array, "times jumps"]:
        """The levels at which the law may have an atom."""

    def down_to(self, probability: float) -> "Solution":
        """The same law, solved so that tails as small as `probability` meet the rtol."""
        return self
