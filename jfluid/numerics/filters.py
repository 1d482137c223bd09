"""Ending a Fourier series Σ Re(term_k) after n terms, with an estimate of the error.

A filter weighs term k by a function of k / n. That averages the function around the point.

The central filter is a Gaussian step, as in Euler summation. Where the function is smooth, it needs
few terms. Its error shows as the difference from a narrower one. The modulus is taken before the
real part, so a jump or a kink shows even where it falls exactly on the point.

On or next to a jump or kink, its error falls only as 1 / n. There, a one-sided filter averages with
a Gaussian that lies wholly on one side, and returns to the point by a Taylor series. Its error is
judged by the last term and the next, since either may vanish by chance. It cannot see a kink
between the Gaussian and the point. So it is trusted only if both sides agree, or if the kink is
known to lie on the other side. Nor does it see much of a thin layer beside the kink, so its error
allows for the thinnest that there can be.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Complex, Float
from numpy.polynomial.hermite_e import hermevander

from jfluid.jaxtools.arrays import Reals
from jfluid.numerics import phasors
from jfluid.numerics.products import stored

Values = Float[Array, " points"]

SUMS = 9

_JUMP_FACTOR = 5.0  # on a jump, the filters differ by log(1 / 0.7) / π of it, and err by half
_LAST = 9.0  # the last term's frequency, in units of 1 / the Gaussian's width
_AWAY = 8.5  # widths from the point to the Gaussian's centre
_ORDER = 6  # even
_TAYLOR = hermevander(_AWAY, _ORDER + 1)[0] * [
    (-1j) ** j / math.factorial(j) for j in range(_ORDER + 2)
]
_SAFETY, _NEXT_SAFETY = 3.0, 2.0


class Corners(NamedTuple):
    """The jumps and kinks that are known around each point, as lengths of time."""

    behind: Values
    ahead: Values
    layer: Values  # between those two, the function changes no faster than e^{±t / layer}

    def in_units_of(self, unit: Reals) -> "Corners":
        return Corners(*(length / unit for length in self))


def _central(share: Reals, length: Reals = 1.0) -> Array:
    return erfc((18 * share - 11.2 * length) / np.sqrt(2)) / 2


def _one_sided(share: Reals) -> tuple[Array, Array, Array]:
    """The weights for later times, their last order and the next. Conjugates serve earlier ones."""
    z = _LAST * share
    shifted = stored(phasors.exp(lax.complex(-(z**2) / 2, _AWAY * z)))
    even, odd = (jnp.polyval(c[::-1], z * z) for c in (_TAYLOR[::2].real, _TAYLOR[1:-1:2].imag))
    last, following = (shifted * (_TAYLOR[j] * z**j) for j in (_ORDER, _ORDER + 1))
    return shifted * lax.complex(even, z * odd), last, following


def weights(share: Float[Array, "terms points"], side: Values) -> Complex[Array, "terms points"]:
    """Of the filter that `best` chose, for the terms at these shares of the series."""
    one_sided = _one_sided(share)[0]
    return lax.complex(jnp.where(side == 0, _central(share), one_sided.real), side * one_sided.imag)


def sums(
    share: Float[Array, "series terms"], terms: Complex[Array, "terms points"], noise: Array
) -> tuple[Float[Array, "series sums points"], Float[Array, "series points"]]:
    """What some terms add to each of several series, and to its noise."""
    wide, narrow = _central(share, np.array([[[1.0]], [[0.7]]]))
    one_sided = _one_sided(share)
    even = jnp.stack([wide, wide - narrow, *(w.real for w in one_sided)], 1) @ terms.real
    odd = jnp.stack([wide - narrow, *(w.imag for w in one_sided)], 1) @ terms.imag
    return jnp.hstack([even, odd]), wide @ noise


def _rest_over_last(layers: Values) -> Values:
    """The rest of the Taylor series of e^layers is at most so many times its last term."""
    y = jnp.clip(layers, _ORDER, 200.0)
    return jnp.where(layers <= _ORDER, _SAFETY, math.factorial(_ORDER) * jnp.exp(y) / y**_ORDER)


def best(sums: Float[Array, "sums points"], corners: Corners) -> tuple[Values, ...]:
    """The value, its error, and the side that it is from: −1, 1, or 0 for the central filter.

    `corners` are in half-periods of the last term.
    """
    central, change, even, even_last, even_next, turned_change, odd, odd_last, odd_next = sums
    away = _AWAY * _LAST / np.pi
    is_behind, is_ahead = corners.behind < away, corners.ahead < away
    side, is_known = jnp.where(is_ahead & ~is_behind, -1.0, 1.0), is_behind != is_ahead

    def size(even: Values, odd: Values) -> Values:
        return jnp.where(is_known, jnp.abs(even - side * odd), jnp.abs(even) + jnp.abs(odd))

    error = (
        _rest_over_last(away / corners.layer) * size(even_last, odd_last)
        + _NEXT_SAFETY * size(even_next, odd_next)
        + _SAFETY * jnp.where(is_known, 0, jnp.abs(odd))
    )
    plain = _JUMP_FACTOR * jnp.hypot(change, turned_change)
    wins = error < plain / 10  # a lone number may be small by chance
    return jnp.where(wins, even - side * odd, central), jnp.where(wins, error, plain), side * wins
