"""Complex exponentials and sizes in real arithmetic.

On a CPU, XLA calls the C library for each sine and cosine. These polynomials are vectorised.
Their error is the rounding of the angle.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

_TERMS = 11


@jax.custom_jvp
def cos_and_sin(angle: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """From the Taylor series at half of the angle, which is at most π / 2 after whole turns."""
    turns = angle / (2 * math.pi)
    half = math.pi * (turns - jnp.round(turns))
    cos, sin = jnp.zeros_like(half), jnp.zeros_like(half)
    for k in reversed(range(_TERMS)):
        cos = 1 / math.factorial(2 * k) - cos * half**2
        sin = 1 / math.factorial(2 * k + 1) - sin * half**2
    sin *= half
    return (cos - sin) * (cos + sin), 2 * sin * cos


@cos_and_sin.defjvp
def _cos_and_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    cos, sin = cos_and_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])


def exp(z: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """e^z."""
    size, (cos, sin) = jnp.exp(z.real), cos_and_sin(z.imag)
    return lax.complex(size * cos, size * sin)


def size_of(z: Inexact[Array, "..."]) -> Float[Array, "..."]:
    """Within a factor √2 of |z|, and much cheaper. It has no derivative."""
    return lax.stop_gradient(jnp.abs(z.real) + jnp.abs(z.imag))
