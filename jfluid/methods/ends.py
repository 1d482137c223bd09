"""The ends of a finite buffer.

A draining state waits at 0 and a filling one at the top. Watched only while it waits, the queue
is a Markov chain on the states: it jumps within a sign, or jumps to the other sign and passes
through the slab between the ends.
"""

from jaxtyping import Array, Inexact

from jfluid.jaxtools.either import jnp
from jfluid.methods.riccati import Matrix, Vector
from jfluid.methods.slabs import Medium
from jfluid.numerics import mmatrix
from jfluid.numerics.products import product


def waiting_chain(medium: Medium, passage: Matrix) -> tuple[Matrix, Matrix]:
    """The rates of the chain at the two ends, and the rates at which it leaves them."""
    same = medium.up[:, None] == medium.up
    leaving = jnp.where(same, 0, medium.rates)
    return jnp.where(same, medium.rates, 0) + product(leaving, passage), leaving


def full(medium: Medium, waiting: Vector, starting_full: Vector) -> Inexact[Array, ""]:
    """The mass at the top: the filling states there, and the zero-rate states that follow them."""
    top, level = jnp.where(medium.up, waiting, 0), medium.net == 0
    among = jnp.where(level[:, None] & level, medium.rates, 0)
    leak = jnp.where(level, jnp.where(level, 0, medium.rates).sum(1) + medium.s, 1)
    entering = jnp.where(level, top @ medium.rates + starting_full, 0)
    return top.sum() + (entering @ mmatrix.inverse(among, leak)).sum()
