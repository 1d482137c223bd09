"""The transient law of a birth and death chain in an unlimited buffer (Guillemin and Sericola).

The chain passes between its draining and its filling states by one edge. Let a and b be the
continued fractions above and below it, in the variable ξ that transforms the level. The contents
at the upward crossings obey Lindley's recursion, with steps of transform k = ab. The paper's (15)
is 1 − k = 0, and (16) picks the boundary functions h_j(s) that cancel its roots with Re ξ > 0.

Splitting 1 − k = k₊ k₋ by Cauchy's integral of its logarithm moves those roots into k₋ without
finding them, and |k| < 1 on the line makes that sound for any complex s. If g is the first
upward crossing from the level x₀, and n = g(0) / (1 − k(0)) counts them all, the crossings above
each level x >= 0 have the transform

    w = [e^{−ξx₀} g / (−ξ k₋)]₊ / k₊ + n (k₊(0) / k₊ − 1) / (−ξ),

where [ ]₊ keeps the part on x > 0. The time spent on either side then gives P(Q_t > x), as (12)
and (14) do. The factor e^{−ξx₀} oscillates, so its share, the law without a floor, is kept apart.

No sum over modes appears, so a start far from the chain's mean costs no digits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.records import static
from jfluid.jaxtools.tracing import when
from jfluid.methods.paths import Start
from jfluid.methods.transform.excursions import STATES_AT_ONCE, Excursions, Sides, excursions, split
from jfluid.methods.transform.kernel import (
    Effort,
    Levels,
    Node,
    Noisy,
    PlainKernel,
    Transformed,
)
from jfluid.models.chain import Chain
from jfluid.numerics import contour
from jfluid.numerics.contour import Line

_TRIES = 32  # in each round of the search for the decay rate


class _Parts(NamedTuple):
    """Transforms in ξ that add up to the tail. The first two are measured from x₀."""

    free: Complex[Array, " nodes"]
    falling: Complex[Array, " nodes"]  # before the first crossing, and so only below x₀
    reflected: Complex[Array, "2 nodes"]  # and the same by a rougher rule


def _each_side(both: Excursions) -> tuple[Excursions, Excursions]:
    return Excursions(*(a[0] for a in both)), Excursions(*(a[1] for a in both))


def _not_returning(above: Excursions, below: Excursions) -> Array:
    """1 − k."""
    return above.complement + above.crossing * below.complement


def _decay_rate(sides: Sides, sigma: Float[Array, ""]) -> tuple[Array, Float[Array, " 2"]]:
    """The θ up to which the transforms at ξ = −θ are finite, and the first excursions' fluid."""
    fastest = (sides.net[0] / (sigma + sides.towards[0] + sides.away[0])).max()
    highest = -jnp.log(jnp.where(fastest > 0, fastest, 1.0))
    tiny = 1e-60 * jnp.exp(highest)  # a complex step, for the derivative at ξ = 0

    def narrow(bracket: Array, _: None) -> tuple[Array, Array]:
        tries = jnp.linspace(bracket[0], bracket[1], _TRIES + 1)
        both = excursions(sides, sigma + 0j, jnp.append(-jnp.exp(tries[1:-1]), 1j * tiny))
        finite = (both.least_pivot > 0).all(0) & (_not_returning(*_each_side(both)).real > 0)
        first = both.first_crossing[:, -1]
        fluid = jnp.where(first.real > 1e-200, jnp.abs(first.imag / first.real) / tiny, 0)
        return lax.dynamic_slice(tries, (jnp.cumprod(finite[:-1]).sum(),), (2,)), fluid

    bracket, fluid = lax.scan(narrow, highest - np.array([64.0, 0.0]), length=3)
    return jnp.exp(bracket[0]), fluid[0]


def _lines(
    sides: Sides, sigma: Array, level: Array, x: Array, nodes: int
) -> tuple[Line, Bool[Array, " 3"]]:
    """Lines for the bulk, the shoulder and the tail up to x, and which of them are needed."""
    theta, (rise, fall) = _decay_rate(sides, sigma)
    x = jnp.minimum(x, level + rise + 200 / theta)
    steep = theta - 2 / jnp.maximum(x, 4 / theta)
    gentle = 2 / jnp.maximum(level + rise, 2 / steep)
    tilts = gentle + (steep - gentle) * np.array([0, 0.4, 1])
    extent = jnp.maximum(jnp.maximum(x, level + rise), jnp.minimum(fall, 40 / tilts))
    scales = 8 / jnp.maximum(1 / jnp.minimum(tilts, theta - tilts), extent / 8)
    is_needed = (np.arange(len(tilts)) == 0) | ((steep > 1.01 * gentle) & (x > level))
    return Line(-tilts, scales, nodes), is_needed


def _parts(
    sides: Sides, s: Node, level: Float[Array, ""], line: Line, positive_part: Callable
) -> _Parts:
    xi = jnp.append(line.nodes, 0)
    above, below = _each_side(excursions(sides, s, xi))
    gap = _not_returning(above, below)
    first = above.first_crossing * below.crossing + below.first_crossing
    cycle = above.time + above.crossing * below.time  # from one upward crossing to the next
    free = cycle * first / gap + above.first_time + above.first_crossing * below.time
    count = first[-1] / gap[-1]
    xi, gap, first, cycle, free, falling = (
        a[:-1] for a in (xi, gap, first, cycle, free, below.first_time)
    )

    log_gap = jnp.log(gap)[None]
    k_plus = jnp.exp(positive_part(log_gap)[0])
    log_at_zero, error = line.invert(log_gap / -xi, jnp.zeros(()))
    from_floor = count * jnp.exp(log_at_zero + error * np.array([[0], [1]])) / -xi
    tail = k_plus / (gap * -xi)
    # What the line cannot resolve lies close to x₀, and so above 0. So does a start that stays
    # at x₀ = 0 while that is varied.
    steps = jnp.where(level == 0, 1.0, line.resolved(level))
    started = steps * jnp.exp(-jnp.where(steps[0] > 0, xi, 0) * level) * first * tail
    started += jnp.where(level == 0, level * line.jump(first * tail), 0)
    reflected = (from_floor + positive_part(started) - started) / k_plus
    return _Parts(free / -xi, falling / -xi, cycle * reflected)


def _log_size(line: Line, parts: _Parts, level: Float[Array, ""], x: Levels) -> Levels:
    """The logarithm of the largest term at each x. The line with the least loses fewest digits."""
    free, falling, reflected = jnp.log(
        jax.vmap(line.bound)(jnp.stack([parts.free, parts.falling, parts.reflected[0]]))
    )
    from_start = jnp.where(x < level, jnp.maximum(free, falling), free) - line.shift * level
    size = jnp.maximum(from_start, reflected) + line.shift * x
    return jnp.where(jnp.isnan(size), jnp.inf, size)


def _read(line: Line, parts: _Parts, level: Array, x: Array, order: int) -> tuple[Array, Array]:
    """The tail at x and its error. Order −1 gives the density, and k > 0 a moment at x = 0."""
    free = jnp.where(x < level, parts.free + parts.falling, parts.free)
    tails, offsets = jnp.stack([jnp.stack([free] * 2), parts.reflected]), jnp.stack([x - level, x])
    terms = tails * math.factorial(max(order, 0)) / (-line.nodes) ** order
    values, errors = jax.vmap(line.invert)(terms, offsets)
    if order <= 0:  # at an offset of 0 the density jumps, and its upper side is wanted
        half = jax.vmap(line.jump)(-line.nodes * tails[:, 0]) * (offsets == 0) / 2
        values += half if order else -offsets * half
    return values.sum(), errors.sum() + 32 * ROUNDOFF * jnp.abs(values).sum()


def effort(nodes: int, states: int, points: int) -> Effort:
    stored = 12 * (STATES_AT_ONCE + states // STATES_AT_ONCE + points)
    return Effort(nodes * (3000 + 50 * states + 150 * points), nodes * stored)


class BirthDeathKernel(PlainKernel):
    """Continued fractions, for a chain whose draining states are its lowest."""

    birth: Float[Array, " states"]
    death: Float[Array, " states"]
    nodes: int = static()  # on each line

    def at(self, s: Node, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Noisy:
        start, net, _, level, _ = self.start
        sides = split(self.birth, self.death, net, start)
        order = quantity if isinstance(quantity, int) else -1 if quantity == "pdf" else 0
        lines, needed = _lines(*lax.stop_gradient((sides, s.real, level, x.max())), self.nodes)
        blank, project = jnp.zeros(self.nodes, complex), contour.projector(self.nodes)

        def on_line(row: tuple[Line, Array]) -> tuple[_Parts, Array]:
            line, is_needed = row
            nothing = _Parts(blank, blank, jnp.stack([blank, blank]))
            parts = when(is_needed, lambda: _parts(sides, s, level, line, project), nothing)
            return parts, jnp.where(is_needed, _log_size(line, parts, level, x), jnp.inf)

        parts, sizes = lax.map(on_line, (lines, needed))

        def at_level(x: Array, best: Array) -> tuple[Array, Array]:
            line, on_it = jax.tree.map(lambda a: a[best], (lines, parts))
            return _read(line, on_it, level, x, order)

        value, noise = jax.vmap(at_level)(x, sizes.argmin(0))
        if quantity == "cdf":
            value, noise = start.sum() / s - value, noise + 8 * ROUNDOFF / jnp.abs(s)
        return value[:, None], noise[:, None]

    def effort(self, points: int) -> Effort:
        return effort(self.nodes, len(self.birth), points)


def kernel(nodes: int, start: Start, chain: Chain) -> BirthDeathKernel:
    """For a chain in which only neighbours are linked."""
    line = chain.as_birth_death()
    assert line is not None
    return BirthDeathKernel(start, *line.birth_and_death(), nodes)
