"""Exponentials and powers of non-negative matrices that may grow or shrink without bound."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jfluid.jaxtools.either import jnp, lax
from jfluid.numerics.reversal import repeated

_PLACES = 8
_MOST_SQUARINGS, _POWER_SQUARINGS = 64, 48


class Scaled(NamedTuple):
    """e^log × matrix, whose largest row sum is 1."""

    matrix: Float[Array, "*b n n"]
    log: Float[Array, "*b"]


def scaled(matrix: Float[Array, "*b n n"], log: Float[Array, "*b"]) -> Scaled:
    size = lax.stop_gradient(matrix.sum(-1).max(-1)) + 1e-300
    return Scaled(matrix / size[..., None, None], log + jnp.log(size))


def times(a: Scaled, b: Scaled) -> Scaled:
    return scaled(a.matrix @ b.matrix, a.log + b.log)


def exponentials(a: Float[Array, "k n n"], order: int) -> tuple[Scaled, Float[Array, " k"]]:
    """e^a, for matrices that are not negative off the diagonal; and the largest log on the way."""
    norm = lax.stop_gradient(jnp.abs(a).sum(2).max(1))
    squarings = jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.log2(norm))), 0, _MOST_SQUARINGS)
    small, identity = a * 2.0 ** -squarings[:, None, None], jnp.eye(a.shape[1])

    def term(total: Array, m: Array) -> tuple[Array, None]:
        return identity + small @ total / m, None

    series = lax.scan(term, identity + small / order, jnp.arange(order - 1.0, 0, -1))[0]

    def square(turn: Array, squarings: Array, _: None, __: None, state: tuple) -> tuple:
        (matrix, log), is_due = times(state[0], state[0]), turn < squarings
        log = jnp.where(is_due, log, state[0].log)
        matrix = jnp.where(is_due[:, None, None], matrix, state[0].matrix)
        return Scaled(matrix, log), jnp.maximum(state[1], log)

    first = scaled(series, jnp.zeros(len(a)))
    return repeated(square, squarings.max(), (first, first.log), _PLACES, squarings)


def product_of(factors: Scaled) -> Scaled:
    """Along the first axis."""
    one = Scaled(jnp.eye(factors.matrix.shape[1]), jnp.zeros(()))
    return lax.scan(lambda total, factor: (times(total, factor), None), one, factors)[0]


def long_run(a: Scaled) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log of the spectral radius; and of the most by which any power exceeds that growth."""

    def square(power: Scaled, _: None) -> tuple[Scaled, Array]:
        new = times(power._replace(log=jnp.zeros(())), power._replace(log=jnp.zeros(())))
        return new, new.log

    last, gains = lax.scan(square, a, length=_POWER_SQUARINGS)
    shares, matrix = 2.0 ** -jnp.arange(1.0, _POWER_SQUARINGS + 1), last.matrix
    fixed, left, right = (lax.stop_gradient(m) for m in (a.matrix, matrix.sum(0), matrix.sum(1)))
    # The scales are constants, so the derivative is that of the Rayleigh quotient.
    change = left @ (a.matrix - fixed) @ right / (left @ fixed @ right + 1e-300)
    later = jnp.cumsum((gains * shares)[::-1])[::-1]
    return a.log + later[0] + change, (-later / (2 * shares)).max()
