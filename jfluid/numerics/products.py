"""Matrix products for large batches of small matrices."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from jfluid.numerics import linear

_TINY = 5


@jax.custom_jvp
def _written_out(a: Inexact[Array, "m k"], b: Inexact[Array, "k n"]) -> Inexact[Array, "m n"]:
    return sum((a[:, k, None] * b[k] for k in range(1, a.shape[1])), a[:, :1] * b[0])


def _tangent(factors: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array]:
    return (product(changes[0], factors[1]) + product(factors[0], changes[1]),)


def _cotangent(factors: tuple[Array, Array], weights: tuple[Array]) -> tuple[Array, Array]:
    return (weights[0][:, None] * factors[1]).sum(-1), product(factors[0].T, weights[0])


@_written_out.defjvp
def _written_out_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    result = _written_out(*primals)
    return result, linear.apply(_tangent, _cotangent, primals, tangents, [result])[0]


def as_real(a: Complex[Array, "m k"]) -> Float[Array, "2*m 2*k"]:
    """The matrix that acts on a real part stacked over an imaginary one."""
    return jnp.block([[a.real, -a.imag], [a.imag, a.real]])


def product(a: Inexact[Array, "m k"], b: Inexact[Array, "k n"]) -> Inexact[Array, "m n"]:
    """a @ b. XLA is slow on batches of tiny matrices, and several times slower on complex ones."""
    if jnp.iscomplexobj(a) and jnp.iscomplexobj(b) and a.shape[1] > _TINY:
        real = as_real(a) @ jnp.vstack([b.real, b.imag])
        return jax.lax.complex(real[: len(a)], real[len(a) :])
    if a.shape[1] > _TINY or jnp.iscomplexobj(a) or jnp.iscomplexobj(b):
        return a @ b
    return _written_out(a, b)
