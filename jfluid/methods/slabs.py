"""A range of levels, built by doubling a thin slab and read by halving it again.

The equation f′R = fA for the density is stepped across a slab so thin that a second-order rule
is exact to rounding. Doubling keeps, at each size, the flow across the middle level and the time
spent inside. From the flow that enters the whole range, a descent by the binary digits of x then
gives the time spent below and above x. Nothing here minds a load of 1 or a net rate of 0.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfluid.jaxtools.either import checkpoint, jnp, lax
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.tracing import any_in_batch, nudged
from jfluid.methods.riccati import Matrix, Slab, Vector, stack
from jfluid.numerics.mmatrix import inverse, off_diagonal
from jfluid.numerics.phasors import size_of
from jfluid.numerics.products import product

MOST_DOUBLINGS = 80
_NEVER = 1e-250  # the chance of crossing a slab that stands for one with no top


class Medium(NamedTuple):
    """The chain, killed at rate s, and the net rates."""

    rates: Float[Array, "states states"]
    s: Inexact[Array, ""]
    net: Float[Array, " states"]
    slowness: Float[Array, ""] | None = None  # each unit of content gained takes this off the time

    @property
    def killing(self) -> Inexact[Array, "*states"]:
        if self.slowness is None:
            return self.s
        spared = self.slowness * self.net
        return self.s * jnp.where(jnp.abs(1 - spared) <= 4 * ROUNDOFF, 0, 1 - spared)

    @property
    def up(self) -> Bool[Array, " states"]:
        return self.net > 0

    @property
    def thin(self) -> float:
        """Its share of the shortest distance. At a complex s, inversion magnifies the error."""
        return 2.0**-24 if jnp.iscomplexobj(self.s) else 2.0**-20

    def exits(self) -> Float[Array, " states"]:
        return lax.stop_gradient(jnp.abs(off_diagonal(self.rates).sum(1) + self.killing))

    def shortest(self) -> Float[Array, ""]:
        """The shortest typical distance between jumps, among the states that move."""
        counts = (self.net != 0) & (self.exits() > 1e-100)  # less stands in for a rate of 0
        lengths = jnp.where(counts, jnp.abs(self.net) / self.exits(), jnp.inf).min()
        return lax.stop_gradient(jnp.where(lengths < jnp.inf, lengths, 1.0))


class Range(NamedTuple):
    """A slab, with what doubling kept. Entry k of a tree is for 2^k thin slabs."""

    whole: Slab
    time: Inexact[Array, "states groups"]  # spent inside, by the state of entering
    middles: Inexact[Array, "doublings states states"]  # crossings between two such slabs
    times: Inexact[Array, "doublings states groups"]
    doublings: Int[Array, ""]
    thickness: Float[Array, ""]


def _lowered(medium: Medium) -> Float[Array, " states"]:
    """The net rates. Under differentiation, one of 0 is lowered a little.

    Its way between two jumps is then longer than a thin slab, which its derivative needs.
    """
    speed, exits = jnp.abs(lax.stop_gradient(medium.net)), medium.exits()
    longest = jnp.where(exits > 0, speed / exits, 0).max()
    return nudged(medium.net, (speed == 0) * -1e-9 * jnp.minimum(speed.max(), longest * exits))


def _thin_slab(medium: Medium, h: Float[Array, ""]) -> tuple[Slab, Matrix]:
    """The trapezoidal rule, turning implicit for slow states so that all stays non-negative."""
    rates, s = off_diagonal(medium.rates), medium.killing
    speed = jnp.where(medium.up, medium.net, -medium.net) + 1e-60 * h * medium.exits()
    wait = h / (2 * speed + h * medium.exits())
    explicit = wait[:, None] * rates + jnp.diag(1 - wait * (rates.sum(1) + s))
    weight = h - wait * speed
    # Each row is divided by its weight, which keeps the entries clear of underflow.
    implicit = product(explicit, inverse(rates, speed / weight + s))
    time = jnp.diag(wait) + implicit
    return Slab(implicit * (speed / weight), (time * s).sum(1)), time


def raised(time: Inexact[Array, "*b powers"], by: Float[Array, ""]) -> Inexact[Array, "*b powers"]:
    """Times weighted by the powers of the level, for the same slab higher up."""
    powers = np.arange(time.shape[-1])
    if len(powers) == 1:
        return time
    lag = np.maximum(powers - powers[:, None], 0)
    return time @ (
        np.vectorize(math.comb)(powers, powers[:, None])
        * jnp.stack([by ** int(p) for p in powers])[lag]
    )


def build(
    medium: Medium,
    thickness: Float[Array, ""],
    groups: str | int = 0,
    most: int = MOST_DOUBLINGS,
    is_open: Bool[Array, ""] | None = None,
) -> Range:
    """A range of levels. Time is split by "state", or weighted by level^0 to level^groups.

    If it `is_open`, the thickness is ignored, and it grows until no path gets through it.
    """
    medium = medium._replace(net=_lowered(medium))
    # Entering in a zero-rate state is only first order.
    finest = medium.thin * medium.shortest() * jnp.where((medium.net == 0).any(), 2.0**-20, 1)
    thickness = thickness + lax.stop_gradient(jnp.maximum(1e-30 * medium.shortest() - thickness, 0))
    if is_open is not None:
        thickness = jnp.where(is_open, finest * 2.0**most, thickness)
    wanted = jnp.log2(lax.stop_gradient(thickness) / finest)
    doublings = jnp.clip(jnp.nan_to_num(jnp.ceil(wanted)), 3, most).astype(int)
    h, up = thickness * jnp.ldexp(1.0, -doublings), medium.up
    slab, time = _thin_slab(medium, h)
    if isinstance(groups, int):
        powers = np.arange(groups + 1)
        time = time.sum(1, keepdims=True) * jnp.stack([(h / 2) ** int(p) for p in powers])

    @checkpoint
    def size(state: tuple[Slab, Array], k: Array) -> tuple[tuple[Slab, Array], tuple]:
        is_due = k < doublings
        if is_open is not None:
            through = jnp.where(up[:, None] & up, size_of(state[0].passage), 0).sum()
            is_due = is_due & (~is_open | (k < 3) | (through > _NEVER))

        def double(slab: Slab, time: Array) -> tuple[tuple[Slab, Array], Matrix]:
            doubled, middle = stack(up, slab, slab)
            higher = time if groups == "state" else raised(time, h * jnp.ldexp(1.0, k))
            total = jnp.where(up[:, None], time, higher)
            total = total + product(middle, jnp.where(up[:, None], higher, time))
            return jax.tree.map(
                lambda a, b: jnp.where(is_due, a, b), (doubled, total), state
            ), middle

        def skip(slab: Slab, time: Array) -> tuple[tuple[Slab, Array], Matrix]:
            return (slab, time), jnp.zeros_like(slab.passage)

        new, middle = lax.cond(any_in_batch(is_due), double, skip, *state)
        return new, (middle, state[1], is_due)

    (slab, time), (middles, times, done) = lax.scan(size, (slab, time), jnp.arange(most))
    if is_open is not None:
        doublings, thickness = done.sum(), h * jnp.ldexp(1.0, done.sum())
    return Range(slab, time, middles, times, doublings, thickness)


class Reading(NamedTuple):
    """The time spent on either side of each x, and its density there."""

    below: Inexact[Array, "points groups"]
    above: Inexact[Array, "points groups"]
    density: Inexact[Array, "points groups"]


def read(up: Bool[Array, " states"], span: Range, entering: Vector, x: Array) -> Reading:
    """Descend to each x, from 0 to the thickness, given the flow that enters the range."""
    cells = jnp.ldexp(1.0, span.doublings)
    position = x / span.thickness
    # The top cell also holds the zero-rate states of a full buffer, so it is stepped around.
    inside = jnp.clip(lax.stop_gradient(position), 0, 1 - 3 / cells)

    def halves(flow: Array, k: Array) -> tuple[Array, Array]:
        middle = product(flow, span.middles[k])
        return jnp.where(up, flow, middle), jnp.where(up, middle, flow)

    @checkpoint
    def size(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        def descend(flow: Array, below: Array, above: Array, rest: Array) -> tuple[Array, ...]:
            lower, upper = halves(flow, k)
            # Past 2^53 cells, `inside` rounds to 1 and the guard above must be kept by hand.
            high = (rest >= 0.5) & ((rest < 1) | (k > 1))
            passed = product(jnp.where(high[:, None], lower, upper), span.times[k])
            new = (
                jnp.where(high[:, None], upper, lower),
                below + jnp.where(high[:, None], passed, 0),
                above + jnp.where(high[:, None], 0, passed),
                2 * rest - high,
            )
            return tuple(
                jnp.where(k < span.doublings, a, b) for a, b in zip(new, state, strict=True)
            )

        return lax.cond(any_in_batch(k < span.doublings), descend, lambda *same: same, *state), None

    nothing = jnp.zeros((len(x), span.time.shape[1]), span.time.dtype)
    start = jnp.broadcast_to(entering, (len(x), len(up))), nothing, nothing, inside
    (flow, below, above, rest), _ = lax.scan(size, start, jnp.arange(len(span.times) - 1, 0, -1))

    # Across the last two thin slabs, a parabola gives the value and two derivatives.
    first, second = (product(half, span.times[0]) for half in halves(flow, jnp.array(0)))
    u = (2 * rest + (position - inside) * cells)[:, None]
    part = u * first + u * (u - 1) / 2 * (second - first)
    density = (first + (u - 0.5) * (second - first)) * (cells / span.thickness)
    return Reading(below + part, above + (first + second - part), density)


def coarseness(
    medium: Medium, thickness: Float[Array, ""], most: int = MOST_DOUBLINGS
) -> Float[Array, ""]:
    """The relative error of the thin slabs, which shows only if the doublings run out."""
    share = lax.stop_gradient(thickness) / medium.shortest() * 2.0**-most
    return jnp.maximum(share, medium.thin) ** 2 + share * (medium.net == 0).any()
