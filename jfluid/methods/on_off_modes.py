"""The eigenvalues and eigenvectors of N on-off sources (Ren and Kobayashi 1995, section 3.2).

Each source sends at rate 1, turns on at rate α and off at rate β, and the capacity is C. Mode K,
for K from 0 to N, is V e^{ux}, where V has the generating function (z − z₁)^K (z − z₂)^{N−K}.
It decays as x grows exactly when K > C.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jfluid.jaxtools import linear
from jfluid.jaxtools.either import custom_jvp, jnp, lax, vmap
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.numerics.phasors import log, log_of_product, reciprocal, sqrt
from jfluid.numerics.products import stored

Modes = Inexact[Array, " modes"]

_FACTORS_AT_ONCE = 4


class Multiplexer(NamedTuple):
    """The model, in units of the peak rate."""

    alpha: Float[Array, ""]
    beta: Float[Array, ""]
    c: Float[Array, ""]


def multiplexer(
    n: int, turn_on: Array, turn_off: Array, peak: Array, capacity: Array
) -> Multiplexer:
    """Scale the model. A capacity that is whole up to rounding becomes whole."""
    c = jnp.where(capacity < (n + 0.5) * peak, capacity / jnp.where(peak > 0, peak, 1), n + 0.5)
    slip = lax.stop_gradient(jnp.round(c) - c)
    floor = 1e-60 * lax.stop_gradient(turn_on + turn_off)  # keeps the logarithms finite
    c = c + jnp.where(jnp.abs(slip) <= 4 * ROUNDOFF * c, slip, 0)
    return Multiplexer(turn_on + floor, turn_off + floor, c)


def roots(
    n: int, model: Multiplexer, s: Inexact[Array, ""], wanted: Bool[Array, " modes"]
) -> Modes:
    """u(K, s) of (31), or −1 where it is not wanted.

    (31) divides by zero at a whole capacity, and cancels elsewhere, so each root of (30) comes
    from whichever of it and its conjugate form adds two terms of one sign.
    """
    alpha, beta, c = model
    count = np.arange(n + 1.0)
    k, leading = n / 2 - count, (c - count) * (n - count - c)
    level = s + (n - c) * alpha + c * beta
    half = (alpha - beta) * leading + (n / 2 - c) * level
    radical = stored(k * sqrt(level**2 - 4 * alpha * beta * leading))
    constant = -(s + count * (alpha + beta)) * (s + (n - count) * (alpha + beta))
    direct = (half.conj() * radical).real > 0
    top = jnp.where(direct, half + radical, constant)
    bottom = jnp.where(direct, leading, half - radical)
    return stored(jnp.where(wanted, top * reciprocal(jnp.where(wanted, bottom, 1)), -1))


def signed_radical(n: int, model: Multiplexer, s: Inexact[Array, ""], u: Modes) -> Modes:
    """The square root in (28). (29) fixes its sign, and so which of z₁ and z₂ is which."""
    alpha, beta, c = model
    v = u + beta - alpha
    radical = sqrt(v**2 + 4 * alpha * beta)
    signed = s + (n - c) * alpha + c * beta + (n / 2 - c) * v
    is_flipped = (((n / 2 - np.arange(n + 1.0)) * radical).conj() * signed).real > 0
    return stored(jnp.where(is_flipped, -radical, radical))


def log_sums(n: int, model: Multiplexer, s: Inexact[Array, ""], u: Modes) -> tuple[Modes, Modes]:
    """log V(1) and log V(0), by (27) and (28). For real s, the logarithms of their sizes."""
    alpha, beta, _ = model
    count = np.arange(n + 1.0)
    v = u + beta - alpha
    radical = signed_radical(n, model, s, u)

    def log_product(centre: Modes, both: Modes) -> Modes:
        """K log(centre + radical) + (N − K) log(centre − radical), from the larger of the two."""
        plus = (centre.conj() * radical).real > 0
        larger = stored((centre + jnp.where(plus, radical, -radical)) * (0.5 / alpha))
        power = jnp.where(plus, count, n - count)
        return power * log(larger) + (n - power) * log(both * reciprocal(larger))

    return log_product(2 * alpha + v, u * (1 / alpha)), log_product(v, -beta / alpha + 0 * u)


def _by_chunks(one: Callable[[Array, Array], Array], u: Modes) -> Modes:
    """`one(k, u[k])` for each mode, where each call looks at all the modes."""
    modes, chunk = (jnp.arange(len(u)), u), max(1, 2**19 // len(u))
    if len(u) <= chunk:
        return vmap(one)(*modes)
    return lax.map(lambda mode: one(*mode), modes, batch_size=chunk)


@custom_jvp
def log_gaps(u: Modes, among: Bool[Array, " modes"]) -> Modes:
    """For each k, log Π (1 − u_k / u_m) over the other modes m `among`. All u must differ."""
    extra = -len(u) % _FACTORS_AT_ONCE
    others = jnp.pad(u, (0, extra), constant_values=1).reshape(_FACTORS_AT_ONCE, -1)
    counted = jnp.pad(among, (0, extra)).reshape(others.shape)
    number, inverse = np.arange(others.size).reshape(others.shape), stored(reciprocal(others))

    def one(k: Array, root: Array) -> Array:
        factors = jnp.where(counted & (number != k), (others - root) * inverse, 1)
        return log_of_product(stored(factors[0] * factors[1] * factors[2] * factors[3]))

    return _by_chunks(one, u)


def _cauchy(u: Modes, weights: tuple[Modes]) -> tuple[Modes]:
    """Σ weights_m / (u_m − u_k), over the other modes m."""
    u = lax.optimization_barrier(u)  # or XLA would store the gaps, to share them between calls

    def one(k: Array, root: Array) -> Array:
        return (weights[0] * reciprocal(u - root + 1e150 * (np.arange(len(u)) == k))).sum()

    return (_by_chunks(one, u),)


def _cauchy_transposed(u: Modes, weights: tuple[Modes]) -> tuple[Modes]:
    return (-_cauchy(u, weights)[0],)


@log_gaps.defjvp
def _log_gaps_jvp(primals: tuple, tangents: tuple) -> tuple[Modes, Modes]:
    """By hand, so that no table of all pairs is stored."""
    (u, among), change = primals, tangents[0]
    relative = among * change * reciprocal(u)
    pulled = u * linear.apply(_cauchy, _cauchy_transposed, u, [relative], [relative])[0]
    return log_gaps(u, among), pulled - change * _cauchy(u, (among.astype(u.dtype),))[0]
