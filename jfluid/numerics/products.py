"""Matrix products for large batches of small matrices."""

from jaxtyping import Array, Complex, Float, Inexact

from jfluid.jaxtools import linear
from jfluid.jaxtools.either import custom_jvp, is_on_numpy, jnp, lax

# The most terms that are quicker written out than in XLA's own product.
_TINY, _TINY_COMPLEX, _TINY_IF_WIDE = 5, 8, 12
WIDE = 8
"""Products are quickest when the columns are a multiple of this, which fills the registers."""


@custom_jvp
def _written_out(a: Inexact[Array, "m k"], b: Inexact[Array, "k n"]) -> Inexact[Array, "m n"]:
    return sum((a[:, k, None] * b[k] for k in range(1, a.shape[1])), a[:, :1] * b[0])


def _tangent(factors: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array]:
    return (product(changes[0], factors[1]) + product(factors[0], changes[1]),)


def _cotangent(factors: tuple[Array, Array], weights: tuple[Array]) -> tuple[Array, Array]:
    (a, b), (weight,) = factors, weights
    by_a = (weight[:, None] * b).sum(-1) if len(b) <= _TINY < b.shape[1] else product(weight, b.T)
    return by_a, product(a.T, weight)


@_written_out.defjvp
def _written_out_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    result = _written_out(*primals)
    return result, linear.apply(_tangent, _cotangent, primals, tangents, [result])[0]


@custom_jvp
def stored(a: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """The same array. XLA would compute each entry again at each use, but never repeats a sum."""
    if is_on_numpy():
        return a
    return jnp.pad(a[None], [(0, 1)] + [(0, 0)] * a.ndim).sum(0)


def _store(_: None, arrays: tuple[Array]) -> tuple[Array]:
    return (stored(*arrays),)


@stored.defjvp
def _stored_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The backward pass stores its weights too."""
    return stored(*primals), linear.apply(_store, _store, None, tangents, primals)[0]


def as_real(a: Complex[Array, "m k"]) -> Float[Array, "2*m 2*k"]:
    """The matrix that acts on a real part stacked over an imaginary one."""
    return jnp.block([[a.real, -a.imag], [a.imag, a.real]])


def product(a: Inexact[Array, "m k"], b: Inexact[Array, "k n"]) -> Inexact[Array, "m n"]:
    """a @ b. XLA is slow on batches of tiny matrices, and several times slower on complex ones."""
    if is_on_numpy():
        return a @ b
    kinds, (terms, columns) = (jnp.iscomplexobj(a), jnp.iscomplexobj(b)), b.shape
    if terms <= (_TINY_COMPLEX if any(kinds) else _TINY_IF_WIDE if columns % WIDE == 0 else _TINY):
        return _written_out(*(c.astype(jnp.result_type(a, b)) for c in (a, b)))
    if all(kinds):
        real = as_real(a) @ jnp.vstack([b.real, b.imag])
        return lax.complex(real[: len(a)], real[len(a) :])
    return a @ b
