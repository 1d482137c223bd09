"""Complex functions in real arithmetic, for finite arguments.

XLA's own mind every infinity and signed zero, and on a CPU call the C library for each sine and
cosine. These are several times quicker to run and to compile. A sine's error is the rounding of
its angle, and a logarithm's is absolute.
"""

import math
from collections.abc import Callable

from jaxtyping import Array, Complex, Float, Inexact

from jfluid.jaxtools.either import custom_jvp, jnp, lax

_TERMS = 11
_FACTORS = 256  # of sizes from 0.7 to 2, whose product stays among the floats


@custom_jvp
def cos_and_sin(angle: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """From the Taylor series at half of the angle, which is at most π / 2 after whole turns."""
    turns = angle / (2 * math.pi)
    half = math.pi * (turns - jnp.round(turns))
    cos, sin = jnp.zeros_like(half), jnp.zeros_like(half)
    for k in reversed(range(_TERMS)):
        cos = 1 / math.factorial(2 * k) - cos * half**2
        sin = 1 / math.factorial(2 * k + 1) - sin * half**2
    sin = sin * half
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


def _scaled(z: Complex[Array, "..."]) -> tuple[Array, Array, Callable[[Callable], Array]]:
    """The parts of z times a unit that keeps their squares among the floats, and f -> f(unit)."""
    size = size_of(z)

    def of_unit(f: Callable[[float], float]) -> Array:
        return jnp.where(size < 1e-100, f(2.0**600), jnp.where(size > 1e100, f(2.0**-600), f(1.0)))

    return z.real * of_unit(float), z.imag * of_unit(float), of_unit


@custom_jvp
def reciprocal(z: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """1 / z."""
    if not jnp.iscomplexobj(z):
        return 1 / z
    real, imag, of_unit = _scaled(z)
    scale = 1 / (real**2 + imag**2)
    return lax.complex(real * scale * of_unit(float), -imag * scale * of_unit(float))


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = reciprocal(*primals)
    return result, -(tangents[0] * result) * result


@custom_jvp
def log(z: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """log z, or for a real z, log |z|."""
    if not jnp.iscomplexobj(z):
        return jnp.log(jnp.abs(z))
    real, imag, of_unit = _scaled(z)
    return lax.complex(jnp.log(real**2 + imag**2) / 2 - of_unit(math.log), jnp.arctan2(imag, real))


log.defjvp(lambda primals, tangents: (log(*primals), tangents[0] * reciprocal(*primals)))


def log_of_product(factors: Inexact[Array, " n"]) -> Inexact[Array, ""]:
    """Σ log factors, up to whole turns. Powers of 2 are counted apart, so few logarithms serve."""
    exponents = (lax.bitcast_convert_type(size_of(factors), jnp.int64) >> 52).clip(1, 2045) - 1023
    scaled = factors * lax.bitcast_convert_type((1023 - exponents) << 52, jnp.float64)
    groups = -(-len(factors) // _FACTORS)
    scaled = jnp.pad(scaled, (0, -len(factors) % groups), constant_values=1).reshape(groups, -1)
    return log(scaled.prod(1)).sum() + exponents.sum() * math.log(2)


@custom_jvp
def sqrt(z: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """The principal square root."""
    if not jnp.iscomplexobj(z):
        return jnp.sqrt(z)
    real, imag, of_unit = _scaled(z)
    square = (jnp.sqrt(real**2 + imag**2) + jnp.abs(real)) / 2
    inverse = lax.rsqrt(square + 1e-300) * of_unit(lambda unit: unit**-0.5)
    larger, smaller = square * inverse, imag / 2 * inverse
    turned = lax.complex(jnp.abs(smaller), jnp.where(imag < 0, -larger, larger))
    return jnp.where(real < 0, turned, lax.complex(larger, smaller))


@sqrt.defjvp
def _sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = sqrt(*primals)
    return result, tangents[0] * reciprocal(2 * result)
