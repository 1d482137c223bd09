"""The continued fractions of a birth and death chain (Guillemin and Sericola, (10) and Lemma 2).

The draining states lie below the filling ones. Each side is numbered from its far end to the
edge between them. With ν the rate towards the edge, ρ the rate away from it and d the net rate,
the time τ and the fluid A that it takes to get one state nearer have the transform

    a_j = E e^{−sτ − ξA} = ν_j / (s + ξ d_j + ν_j + ρ_j (1 − a_{j−1})).

The fraction is run on 1 − a, which keeps its digits as s and ξ tend to 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jfluid.jaxtools.tracing import when

STATES_AT_ONCE = 32

OnLine = Complex[Array, "*sides points"]


class Sides(NamedTuple):
    """The filling side and the draining one, each padded at its far end."""

    towards: Float[Array, "2 chunks states"]
    away: Float[Array, "2 chunks states"]
    net: Float[Array, "2 chunks states"]
    start: Float[Array, "2 chunks states"]
    is_state: Bool[Array, "2 chunks states"]


class Excursions(NamedTuple):
    """Until the chain crosses the edge: E e^{−sτ − ξA}, and the integral of that over time."""

    crossing: OnLine  # from the state next to the edge
    complement: OnLine  # 1 − crossing
    time: OnLine
    first_crossing: OnLine  # from the start
    first_time: OnLine
    least_pivot: Float[Array, "*sides points"]  # for real s and ξ, positive while they are finite


def split(
    birth: Float[Array, " states"],
    death: Float[Array, " states"],
    net: Float[Array, " states"],
    start: Float[Array, " states"],
) -> Sides:
    """The two sides. Masks stand in for their sizes, which may be traced."""
    states, draining = len(net), (net <= 0).sum()
    distance = jnp.arange(states + -states % STATES_AT_ONCE)[::-1].reshape(-1, STATES_AT_ONCE)
    state = jnp.stack([draining + distance, draining - 1 - distance])
    is_state, is_filling = (state >= 0) & (state < states), (state >= draining)
    birth, death, net, start = (
        jnp.where(is_state, a[state.clip(0, states - 1)], 0) for a in (birth, death, net, start)
    )
    towards, away = jnp.where(is_filling, death, birth), jnp.where(is_filling, birth, death)
    return Sides(towards, away, net, start, is_state)


def excursions(sides: Sides, s: Complex[Array, ""], xi: Complex[Array, " points"]) -> Excursions:
    """Both sides' fractions at each ξ, in O(states)."""

    def add_state(outer: Excursions, state: Sides) -> tuple[Excursions, None]:
        killing = s + xi * state.net + outer.complement * state.away
        pivot = killing + state.towards
        stay = pivot.conj() * (1 / (pivot.real**2 + pivot.imag**2))  # XLA's division is slow
        arriving, time = outer.first_crossing + state.start, (outer.time * state.away + 1) * stay
        return Excursions(
            stay * state.towards,
            killing * stay,
            time,
            arriving * stay * state.towards,
            outer.first_time + arriving * time,
            jnp.minimum(outer.least_pivot, pivot.real),
        ), None

    @jax.checkpoint
    def add_chunk(outer: Excursions, chunk: Sides) -> tuple[Excursions, None]:
        return when(chunk.is_state, lambda: lax.scan(add_state, outer, chunk)[0], outer), None

    zero = jnp.zeros_like(xi)
    nothing = Excursions(zero, zero + 1, zero, zero, zero, zero.real + 1)
    return lax.map(lambda side: lax.scan(add_chunk, nothing, side)[0], sides)
