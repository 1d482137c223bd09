"""The joint transform of W_t and of its slope d, which is the net rate t units of time ago.

For one source, whose chain is in its long run,

    E exp(θ W_t + s d) = Σ_i π_i e^{s r_i} [e^{(Q + θR) t} 1]_i.

Independent sources multiply. Each source's mean is taken off its rates, and joins the capacity in
one mean drift.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int

from jfluid.jaxtools.arrays import AnyArray, Number
from jfluid.jaxtools.branching import compute_if, select_tree
from jfluid.jaxtools.records import Record, static
from jfluid.numerics.complex_math import cos_and_sin, magnitude
from jfluid.numerics.products import contract

MOST_SQUARINGS = 56
_TAYLOR_TERMS = 10
_TAYLOR_NORM = 0.25
_MOST_STATES_WRITTEN_OUT = 8

MatrixBatch = Inexact[Array, "states states batch"]


class Group(Record):
    """The classes whose sources have the same number of states."""

    generators: Float[AnyArray, "classes states states"]
    pi: Float[AnyArray, "classes states"]
    rates: Float[AnyArray, "classes states"]  # less their mean
    counts: Int[AnyArray, " classes"]
    digits: int = static()  # binary ones, which are enough for each count


class Traffic(NamedTuple):
    groups: tuple[Group, ...]
    drift: Number  # the mean input rate less the mean capacity
    mean_input: Number

    def highest_net_rate(self) -> Array:
        tops = (g.counts @ jnp.where(g.pi > 1e-200, g.rates, 0).max(1) for g in self.groups)
        return jnp.asarray(sum(tops, self.drift))


def _product(a: MatrixBatch, b: MatrixBatch) -> MatrixBatch:
    if len(a) > _MOST_STATES_WRITTEN_OUT:
        return jnp.einsum("ikb,kjb->ijb", a, b)
    return jnp.asarray(contract(a.swapaxes(0, 1)[:, :, None], b[:, None]))


def _exponential_times_ones(
    matrices: MatrixBatch,
) -> tuple[Inexact[Array, "states batch"], Float[Array, " batch"]]:
    """e^M 1 by scaling and squaring, as a vector of a modest size and the logarithm of a factor."""
    norm = lax.stop_gradient(magnitude(matrices).sum(1).max(0))
    squarings = jnp.clip(jnp.ceil(jnp.log2(norm / _TAYLOR_NORM + 1e-300)), 0, MOST_SQUARINGS)
    small = matrices * 2.0**-squarings
    identity = jnp.eye(len(matrices))[..., None]

    def horner(total: MatrixBatch, k: Array) -> tuple[MatrixBatch, None]:
        return identity + _product(small, total) / k, None

    def square(
        state: tuple[MatrixBatch, Array], k: Array
    ) -> tuple[tuple[MatrixBatch, Array], None]:
        power, log_factor = state
        is_due = k < squarings

        def squared() -> tuple[MatrixBatch, Array]:
            size = lax.stop_gradient(magnitude(power).max((0, 1)))
            unit = power * (1 / size)
            new_log = jnp.where(is_due, 2 * (log_factor + jnp.log(size)), log_factor)
            return jnp.where(is_due, _product(unit, unit), power), new_log

        return compute_if(is_due, squared, state), None

    power, _ = lax.scan(horner, identity + 0 * small, jnp.arange(_TAYLOR_TERMS, 0, -1.0))
    start = power, jnp.zeros_like(norm)
    (power, log_factor), _ = lax.scan(square, start, jnp.arange(MOST_SQUARINGS))
    return power.sum(1), log_factor


def _weights(
    group: Group, t: Number, theta: Inexact[Array, " nodes"], s: Inexact[Array, " nodes"]
) -> tuple[Inexact[Array, "states classes nodes"], Float[Array, "classes nodes"]]:
    """The terms of the header's sum for one source of each class, and the logarithm of a factor."""
    classes, states = group.pi.shape
    rates = group.rates.T[..., None]
    tilts = jnp.eye(states)[..., None, None] * (theta * rates)
    exponents = t * (jnp.moveaxis(group.generators, 0, -1)[..., None] + tilts)
    vectors, log_factor = _exponential_times_ones(jnp.reshape(exponents, (states, states, -1)))
    largest = lax.stop_gradient((s.real * rates).max(0))
    terms = group.pi.T[..., None] * jnp.exp(s * rates - largest)
    return terms * vectors.reshape(terms.shape), log_factor.reshape(classes, -1) + largest


def log_transform(traffic: Traffic, t: Number, theta: Array, s: Array) -> Array:
    """log E exp(θ W_t + s d), at real θ and s with one axis."""
    total = (theta * t + s) * traffic.drift
    for group in traffic.groups:
        terms, log_factor = _weights(group, t, theta, s)
        total += (1.0 * group.counts) @ (jnp.log(terms.sum(0) + 1e-300) + log_factor)
    return total


class _Split(NamedTuple):
    """Complex numbers as two real arrays, on which XLA's loops are several times as fast."""

    real: Array
    imag: Array

    def times(self, other: "_Split") -> "_Split":
        real = self.real * other.real - self.imag * other.imag
        return _Split(real, self.real * other.imag + self.imag * other.real)


def _times_power(result: _Split, base: _Split, n: Array, digits: int) -> _Split:
    """result × baseⁿ, by the binary digits of n. A complex logarithm would be far slower."""
    for k in range(digits):
        result = select_tree((n >> k) & 1, result.times(base), result)
        base = base.times(base)
    return result


def on_contour(
    traffic: Traffic,
    t: Number,
    theta: Complex[Array, " nodes"],
    s: Complex[Array, " nodes"],
    offsets: Float[AnyArray, " offsets"],
) -> tuple[Complex[Array, "nodes offsets"], Array]:
    """E exp(θ W_t + (s + i offset) d) without the drift's factor, as a ratio and a logarithm.

    The first θ and s are real, and the others differ from them by imaginary parts. The logarithm is
    that of the first transform, so no ratio is above 1 in size.
    """
    ones = jnp.ones((len(theta), len(offsets)))
    ratio = _Split(ones, 0 * ones)
    log_first = jnp.zeros(())
    for group in traffic.groups:
        terms, log_factor = _weights(group, t, theta, s)
        first = terms[:, :, 0].real.sum(0) + 1e-300
        terms *= jnp.exp(jnp.minimum(log_factor - log_factor[:, :1], 600)) / first[:, None]
        log_first += group.counts @ (jnp.log(first) + log_factor[:, 0])

        @jax.checkpoint
        def with_class(
            ratio: _Split, own: tuple, digits: int = group.digits
        ) -> tuple[_Split, None]:
            terms, rates, count = own
            cos, sin = cos_and_sin(rates[:, None] * offsets)
            parts = jnp.vstack([terms.real, terms.imag]).T
            of_one = _Split(parts @ jnp.vstack([cos, -sin]), parts @ jnp.vstack([sin, cos]))
            return _times_power(ratio, of_one, count, digits), None

        ratio, _ = lax.scan(with_class, ratio, (terms.swapaxes(0, 1), group.rates, group.counts))
    return lax.complex(*ratio), log_first
