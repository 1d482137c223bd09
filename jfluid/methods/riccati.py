"""The Riccati equation of a fluid queue, by doubling.

Write + for the states with a positive net rate, − for the others, and R for the diagonal of net
rates. With A a generator, or a generator less s, the matrices Y (from − to +) and U (on +) solve

    |R₋| Y U + A₋₊ + A₋₋ Y = 0,        U = R₊⁻¹ (A₊₊ + A₊₋ Y).

Y gives the state in which a free content first climbs back to where it was, and U generates the
state in which it first reaches each higher level. The equation is smooth through a zero rate.

A slab of levels is a matrix M from the state of entering it to the state of leaving it. Its
same-sign entries T cross the slab, and the others W turn back, so a slab twice as thick is
W + T (I − W)⁻¹ T. The (−, +) block tends to Y. Masks stand in for the partition into + and −, so
one compiled kernel serves every pattern of signs.
"""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Inexact

from jfluid.jaxtools.either import custom_jvp, jnp, lax
from jfluid.jaxtools.tracing import any_in_batch
from jfluid.numerics.mmatrix import assemble, inverse, off_diagonal
from jfluid.numerics.phasors import reciprocal, size_of
from jfluid.numerics.products import product, stored
from jfluid.numerics.sylvester import stein

Matrix = Inexact[Array, "states states"]
Vector = Inexact[Array, " states"]

_MOST_ITERATIONS = 200
_NEGLIGIBLE = 1e-17


class Slab(NamedTuple):
    """Upward states enter at the bottom and leave at the top, and downward ones the reverse."""

    passage: Matrix
    killed: Vector  # 1 less the row sums, kept apart so that it never comes from a subtraction


def bounces(up: Bool[Array, " states"], slab: Slab) -> Matrix:
    """(I − W)⁻¹: the crossings of a level between slabs. Row i is from the slab that i enters."""
    crossing = up[:, None] == up
    onward = jnp.where(crossing, slab.passage, 0).sum(1) + slab.killed
    return inverse(jnp.where(crossing, 0, slab.passage), onward)


def stack(up: Bool[Array, " states"], outer: Slab, inner: Slab) -> tuple[Slab, Matrix]:
    """Two slabs as one, and the crossings of the level between them.

    Row i of `outer` is from the slab that state i enters from outside, and row i of `inner` from
    the slab that it enters from between them.
    """
    crossing = up[:, None] == up
    middle = stored(product(jnp.where(crossing, outer.passage, 0), bounces(up, inner)))
    turning, onward = jnp.where(crossing, 0, outer.passage), jnp.where(crossing, inner.passage, 0)
    killed = outer.killed + (middle * inner.killed).sum(1)
    # Restoring the row sums stops each doubling from doubling the error of a thin slab.
    share = reciprocal((turning + middle * onward.sum(1)).sum(1) + killed)
    return Slab((turning + product(middle, onward)) * share[:, None], killed * share), middle


def step_length(links: Matrix, sums: Vector, net: Float[Array, " states"]) -> Float[Array, ""]:
    """Any h > 0 gives the same Y. This one keeps a real slab non-negative, or converges fastest."""
    lengths = net / size_of(off_diagonal(links).sum(1) + sums)
    usable = (net > 0) & (lengths < jnp.inf)
    h = jnp.where(usable, lengths, jnp.inf).min()
    if jnp.iscomplexobj(sums):
        h = jnp.sqrt(h) * jnp.sqrt(jnp.where(usable, lengths, 0).max())
    return lax.stop_gradient(jnp.where(usable.any(), h, 1.0))


def _first_slab(links: Matrix, sums: Vector, net: Float[Array, " states"]) -> Slab:
    h, up, speed = step_length(links, sums, net), net > 0, jnp.abs(net)
    identity = jnp.eye(len(net))
    if jnp.iscomplexobj(sums):  # Cayley's transform; the one-sided shift below would diverge
        resolvent = inverse(h * links, speed + h * sums)
        return Slab(2 * resolvent * speed - identity, 2 * h * (resolvent * sums).sum(1))
    # Upward states take an explicit step, and downward ones an implicit step.
    explicit = identity - jnp.where(up, h / jnp.where(up, net, 1), 0)[:, None] * assemble(
        links, sums
    )
    implicit = inverse(jnp.where(up[:, None], 0, h * links), speed) * speed
    return Slab(product(jnp.maximum(explicit, 0), implicit), sums)


@custom_jvp
def solve(links: Matrix, sums: Vector, net: Float[Array, " states"]) -> tuple[Matrix, Vector]:
    """Y, and 1 − Y1 on the − states, for A = −assemble(links, sums).

    Either A is real, with sums of 0 and a negative mean drift, or sums is complex.
    """
    up = net > 0
    rising, sinking = up[:, None] & up, ~up[:, None] & ~up

    def unfinished(state: tuple[Slab, Array]) -> Array:
        size = size_of(state[0].passage)
        left = jnp.where(rising, size, 0).sum()
        if jnp.iscomplexobj(sums):
            left = left * jnp.where(sinking, size, 0).sum()
        return any_in_batch(left > _NEGLIGIBLE) & (state[1] < _MOST_ITERATIONS)

    def double(state: tuple[Slab, Array]) -> tuple[Slab, Array]:
        return stack(up, state[0], state[0])[0], state[1] + 1

    slab, count = lax.while_loop(unfinished, double, (_first_slab(links, sums, net), jnp.array(0)))
    passage = jnp.where(count < _MOST_ITERATIONS, slab.passage, jnp.nan)
    never = jnp.where(sinking, passage, 0).sum(1) + jnp.where(up, 0, slab.killed)
    return jnp.where(~up[:, None] & up, passage, 0), never


def climbing(a: Matrix, net: Float[Array, " states"], y: Matrix) -> tuple[Matrix, Matrix]:
    """V = [I; Y], and U."""
    up = net > 0
    v = y + jnp.diag(up.astype(float))
    return v, product(a, v) * jnp.where(up, 1 / jnp.where(up, net, 1), 0)[:, None]


def falling(a: Matrix, net: Float[Array, " states"], y: Matrix) -> Matrix:
    """B = A₋₋ + |R₋| Y R₊⁻¹ A₊₋, which is the left factor of the equation's derivative."""
    up = net > 0
    b = a - net[:, None] * product(y, a * (1 / jnp.where(up, net, 1))[:, None])
    return jnp.where(up[:, None] | up, 0, b)


@solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Differentiate the equation, not the iterations: |R₋| dY U + B dY = −d(residual)."""
    links, sums, net = primals
    y, never = solve(*primals)
    up = net > 0
    block, identity = ~up[:, None] & up, jnp.eye(len(net))

    def residual(links: Matrix, sums: Vector, net: Array) -> Matrix:
        a = -assemble(links, sums)
        v, u = climbing(a, net, y)
        return jnp.where(block, product(a, v) - net[:, None] * product(y, u), 0)

    a, speed = -assemble(links, sums), jnp.where(up, 1, -net)[:, None]
    u, b = climbing(a, net, y)[1], falling(a, net, y)

    # Cayley's transform turns this Sylvester equation into a Stein equation.
    h = step_length(links, sums, net)
    before = inverse(h * b, speed[:, 0] - h * b.sum(1))
    after = inverse(h * u, 1 - h * u.sum(1))
    f = jnp.where(up[:, None], 0, 2 * before * speed.T - identity)
    g = jnp.where(up, 2 * after - identity, 0)

    def sylvester(x: Matrix) -> Matrix:
        return jnp.where(block, speed * product(x, u) + product(b, x), x)

    def forward(_: object, c: Matrix) -> Matrix:
        inside = -2 * h * product(product(before, jnp.where(block, c, 0)), after)
        return jnp.where(block, stein(f, g, inside), c)

    def backward(_: object, c: Matrix) -> Matrix:
        inside = stein(f.T, g.T, jnp.where(block, c, 0))
        return jnp.where(block, -2 * h * product(product(before.T, inside), after.T), c)

    change = -jax.jvp(residual, primals, tangents)[1]
    dy = lax.custom_linear_solve(sylvester, change, forward, backward)
    return (y, never), (dy, -dy.sum(1))
