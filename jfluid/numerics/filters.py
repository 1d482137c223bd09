"""Ending a Fourier series Σ Re(term_k) after n terms, with an estimate of the error.

A filter weighs term k by a function of k / n. That averages the function around the point.

The central filter is a Gaussian step, as in Euler summation. Where the function is smooth, it needs
few terms. Its error shows as the difference from a narrower one. The modulus is taken before the
real part, so a jump or a kink shows even where it falls exactly on the point.

On or next to a jump or kink, its error falls only as 1 / n. There, a one-sided filter averages with
a Gaussian that lies wholly on one side, and returns to the point by a Taylor series, whose last
term is its error. It cannot see a kink between the Gaussian and the point. So it is trusted only
if both sides agree, or if the kink is known to lie on the other side.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Complex, Float
from numpy.polynomial.hermite_e import hermevander

from jfluid.numerics import phasors
from jfluid.numerics.arrays import Reals
from jfluid.numerics.products import stored

Values = Float[Array, " points"]

SUMS = 7

_JUMP_FACTOR = 5.0  # on a jump, the filters differ by log(1 / 0.7) / π of it, and err by half
_LAST = 9.0  # the last term's frequency, in units of 1 / the Gaussian's width
_AWAY = 8.5  # widths from the point to the Gaussian's centre
_ORDER = 6  # even
_TAYLOR = hermevander(_AWAY, _ORDER)[0] * [
    (-1j) ** j / math.factorial(j) for j in range(_ORDER + 1)
]
_SAFETY = 3.0


def _central(share: Reals, length: Reals = 1.0) -> Array:
    return erfc((18 * share - 11.2 * length) / np.sqrt(2)) / 2


def _one_sided(share: Reals) -> tuple[Array, Array]:
    """The weights for later times, and their last order. The conjugates are for earlier ones."""
    z = _LAST * share
    shifted = stored(phasors.exp(lax.complex(-(z**2) / 2, _AWAY * z)))
    even, odd = (jnp.polyval(c[::-1], z * z) for c in (_TAYLOR[::2].real, _TAYLOR[1::2].imag))
    return shifted * lax.complex(even, z * odd), shifted * (_TAYLOR[-1].real * z**_ORDER)


def weights(share: Float[Array, "terms points"], side: Values) -> Complex[Array, "terms points"]:
    """Of the filter that `best` chose, for the terms at these shares of the series."""
    one_sided = _one_sided(share)[0]
    return lax.complex(jnp.where(side == 0, _central(share), one_sided.real), side * one_sided.imag)


def sums(
    share: Float[Array, "series terms"], terms: Complex[Array, "terms points"], noise: Array
) -> tuple[Float[Array, "series sums points"], Float[Array, "series points"]]:
    """What some terms add to each of several series, and to its noise."""
    (wide, narrow), (whole, last) = _central(share, np.array([[[1.0]], [[0.7]]])), _one_sided(share)
    even = jnp.stack([wide, wide - narrow, whole.real, last.real], 1) @ terms.real
    odd = jnp.stack([wide - narrow, whole.imag, last.imag], 1) @ terms.imag
    return jnp.hstack([even, odd]), wide @ noise


def best(
    sums: Float[Array, "sums points"], corners: Float[Array, "2 points"]
) -> tuple[Values, ...]:
    """The value, its error, and the side that it is from: −1, 1, or 0 for the central filter.

    `corners` are the distances back and ahead to known jumps and kinks, in half-periods of the last
    term.
    """
    central, change, even, even_last, turned_change, odd, odd_last = sums
    is_behind, is_ahead = corners < _AWAY * _LAST / np.pi
    side = jnp.where(is_ahead & ~is_behind, -1.0, 1.0)
    known = jnp.abs(even_last - side * odd_last)
    agreed = jnp.abs(even_last) + jnp.abs(odd_last) + jnp.abs(odd)
    error = _SAFETY * jnp.where(is_behind != is_ahead, known, agreed)
    plain = _JUMP_FACTOR * jnp.hypot(change, turned_change)
    wins = error < plain / 10  # a lone number may be small by chance
    return jnp.where(wins, even - side * odd, central), jnp.where(wins, error, plain), side * wins
