"""The transient law of N on-off sources in closed form (Ren and Kobayashi 1995, section 4).

The transform of P(Q_t > x) is a sum over the modes of `on_off_modes.py`, as in (44) and (59):

    x < x₀:   1/s − Σ_growing g V(1) e^{u(x − x₀)}        x >= x₀:   Σ_decaying g V(1) e^{u(x − x₀)}

plus Σ_decaying a V(1) e^{ux} from the bottom, and Σ_growing b V(1) e^{u(x − X)} from the top X.
The start gives g_k = h Q(u_k) / Π_{m≠k} (1 − u_k / u_m), where Q is the chain's orthogonal
polynomial for the first state and h = N! α^N / Π_j (s + j(α + β)). Each boundary condition is a
Vandermonde system, which Lagrange's polynomials (56) solve in O(N²). From an empty buffer and a
state that is not above the first filling one, the sum over the growing modes collapses to (58).
A finite buffer then reflects those terms.

All products are taken in logarithms. Where the terms still cancel, the noise says so.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jfluid.jaxtools.arrays import Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.records import static
from jfluid.jaxtools.tracing import as_constant, is_varied, only_if
from jfluid.methods import on_off_modes
from jfluid.methods.on_off_modes import Modes, Multiplexer
from jfluid.methods.problem import Problem
from jfluid.methods.transform.kernel import (
    Effort,
    Levels,
    Node,
    Noisy,
    PlainKernel,
    Transformed,
)
from jfluid.models.chain import OnOffChain
from jfluid.numerics import phasors
from jfluid.numerics.mmatrix import inverse
from jfluid.numerics.phasors import log, reciprocal, size_of
from jfluid.numerics.products import stored

_NUDGE = 1e-11

Logs = Complex[Array, "modes states"]
Amplitudes = tuple[Complex[Array, "3 modes"], Float[Array, "3 modes"]]


def _polynomials(n: int, model: Multiplexer, s: Node, u: Modes, at_roots: bool) -> Logs:
    """log Q_j(u), from λ_j Q_{j+1} = (s + λ_j + μ_j + u (j − C)) Q_j − μ_j Q_{j−1}.

    At a root, Q falls towards the last state, so from its peak on it is run from that end.
    """
    j = np.arange(n + 1.0)
    birth, death = model.alpha * (n - j), model.beta * j
    centre = (s + birth + death)[:, None] + (j - model.c)[:, None] * u

    def pivot(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[0] - (pulled := row[1] * reciprocal(previous))
        # An exact zero is as good as any other rounding error, but could not be divided by.
        return (value + (value == 0) * ROUNDOFF * lax.stop_gradient(s + pulled),) * 2

    first = jnp.ones_like(u)
    rising = lax.scan(pivot, first, (centre, death * (birth + model.alpha)))[1]
    ratios = rising[:-1] * (1 / birth[:-1, None])
    if at_roots:
        falling = lax.scan(pivot, first, (centre, birth * (death + model.beta)), reverse=True)[1]
        peak = size_of(rising + falling - centre).argmin(0)
        ratios = jnp.where(j[:-1, None] < peak, ratios, death[1:, None] * reciprocal(falling[1:]))
    return jnp.pad(jnp.cumsum(log(ratios), 0), [(1, 0), (0, 0)]).T


def _weighted(logs: Logs, weights: Float[Array, " states"]) -> tuple[Array, Array]:
    """Σ weights e^logs, and the sum of the sizes."""
    # The cap keeps a state of weight 0 from overflowing; it still gets its derivative.
    terms = weights * phasors.exp(jnp.minimum(logs.real, 600) + 1j * logs.imag)
    return terms.sum(-1), size_of(terms).sum(-1)


def effort(is_simple: bool, may_be_limited: bool, states: int, points: int) -> Effort:
    each = 25 * states + 50 * points if is_simple else 300 * states + 150 * points
    tables = min(states**2, 2**20) if is_simple else 14 * states**2
    return Effort(
        1e4 + states * each + 2 * states**3 * may_be_limited, 4 * states * points + tables
    )


class OnOffKernel(PlainKernel):
    """Sums over the modes."""

    model: Multiplexer
    peak: Float[Array, ""]
    n: int = static()
    is_simple: bool = static()  # (58) is known to be the whole solution
    may_be_limited: bool = static()
    dominant_only: bool = static(default=False)

    def _log_h(self, s: Node) -> Node:
        alpha, beta, _ = self.model
        j = np.arange(self.n + 1.0)
        return log(jnp.where(j > 0, j * alpha, 1) * reciprocal(s + j * (alpha + beta))).sum()

    def _general(
        self, s: Node, u: Modes, decaying: Array, start: Array, gaps: Modes, collapsed: Callable
    ) -> Amplitudes:
        """The coefficients of the start's own modes, and of those from the bottom and the top."""
        n, model, (_, _, _, level, buffer) = self.n, self.model, self.start
        limited = buffer < jnp.inf
        level, buffer = level / self.peak, jnp.where(limited, buffer, level) / self.peak
        total, first = on_off_modes.log_sums(n, model, s, u)
        others, log_h = on_off_modes.log_gaps(u, ~decaying), self._log_h(s)
        # In units of each mode's norm, the reflections below are of order 1.
        silent = n * jnp.log(model.beta / (model.alpha + model.beta))
        norm = lax.stop_gradient((gaps + others + first - log_h - silent).real / 2)
        logs = _polynomials(n, model, s, u, True) + (log_h - gaps - others + norm)[:, None]
        own, own_size = _weighted(logs, start)
        direct, direct_size = collapsed(norm)
        own, own_size = jnp.where(decaying, own, -own) + direct, own_size + direct_size

        # Entry [k, l]: how much of mode k the arrival of mode l at a boundary calls for.
        opposite = decaying[:, None] != decaying
        lagrange = jnp.where(
            decaying[:, None], gaps - gaps[:, None], (others + first) - (others + first)[:, None]
        )
        scaled = phasors.exp(jnp.where(opposite, lagrange + norm[:, None] - norm, -jnp.inf))
        reflect = -scaled * u[:, None] * reciprocal(jnp.where(opposite, u[:, None] - u, 1))
        reflect = jnp.where(decaying[:, None] | limited, reflect, 0)
        to_end = jnp.exp(u * jnp.where(decaying, buffer - level, -level))
        echoes = reflect @ (own * to_end)
        sizes = jnp.abs(reflect) @ (own_size * jnp.abs(to_end))
        if self.may_be_limited:
            loop = reflect * jnp.exp(u * jnp.where(decaying, buffer, -buffer))
            repeats = only_if(limited, lambda: inverse(loop, 1 - loop.sum(1)))
            echoes = jnp.where(limited, repeats @ echoes, echoes)
            sizes = jnp.where(limited, jnp.abs(repeats) @ sizes, sizes)
        weight = jnp.exp(total - norm)
        values = jnp.stack([own, echoes * decaying, echoes * ~decaying]) * weight
        return values, jnp.stack([own_size, sizes * decaying, sizes * ~decaying]) * jnp.abs(weight)

    def amplitudes(self, s: Node) -> tuple[Modes, Bool[Array, " modes"], Amplitudes]:
        """Each mode's root u, whether it decays, and its amplitudes with their sizes."""
        n, model, start = self.n, self.model, self.start.distribution
        count = jnp.arange(n + 1.0)
        decaying = count > model.c
        u = on_off_modes.roots(n, model, s, decaying | (not self.is_simple))
        u = jnp.where(decaying | (not self.is_simple), u, count + 1)
        gaps = on_off_modes.log_gaps(u, decaying)
        # (58) does not see the level, so it cannot give a derivative by it.
        starts_empty = self.is_simple or (self.start.level == 0) & ~is_varied(self.start.level)
        collapses = (count - 1 <= model.c) & starts_empty
        at_zero = _polynomials(n, model, s, jnp.zeros(1, complex), False)[0]
        shift = lax.stop_gradient(jnp.where(collapses & (start > 0), at_zero.real, 0).max())
        weight, size = _weighted(at_zero - shift, start * collapses)

        def collapsed(log_unit: Modes) -> tuple[Array, Array]:
            """The coefficients of (58), each times its own unit, and their sizes."""
            logs, is_used = self._log_h(s) + log_unit - gaps + shift, decaying & collapses[0]
            terms = jnp.where(is_used, phasors.exp(stored(jnp.where(is_used, logs, 0))), 0)
            return weight * terms, size * size_of(terms)

        if not self.is_simple:
            return u, decaying, self._general(s, u, decaying, start * ~collapses, gaps, collapsed)
        values, sizes = collapsed(on_off_modes.log_sums(n, model, s, u)[0])
        return u, decaying, (values[None], sizes[None])

    def at(self, s: Node, quantity: Transformed, x: Levels, t: Float[Array, ""]) -> Noisy:
        start, _, _, level, buffer = self.start
        if quantity == "arriving":
            on, (alpha, beta, _) = start @ jnp.arange(self.n + 1.0), self.model
            value = (self.peak * (on + self.n * alpha / s) / (s + alpha + beta)).reshape(1, 1)
            return value, 8 * ROUNDOFF * jnp.abs(value)
        u, decaying, (amplitudes, sizes) = self.amplitudes(s)
        if self.dominant_only:
            amplitudes *= np.arange(self.n + 1) == self.n
        rate, top = u * (1 / self.peak), jnp.where(buffer < jnp.inf, buffer, level)
        if isinstance(quantity, int):
            factors = self._integrals(quantity, rate, decaying, top)
            value = level / s + (amplitudes * factors).sum()
            noise = (16 * self.n + 64) * (sizes * size_of(factors)).sum() + 8 * jnp.abs(level / s)
            return value.reshape(1, 1), ROUNDOFF * noise.reshape(1, 1)

        factors, constant = jnp.ones(()), start.sum() * reciprocal(s) * (x < level)
        if quantity in ("full", "lost"):
            x, constant = top[None], jnp.zeros(1)
        if quantity == "pdf":
            factors, constant = -rate, 0 * constant
        elif quantity == "lost":  # the drift of a mode is −s V(1) / u
            factors = -s / rate
        elif quantity == "full":  # a zero-rate state's mode only stands for its mass at the top
            net = np.arange(self.n + 1) - self.model.c
            factors = 1.0 * (jnp.abs(net) > 2 * _NUDGE * (self.n + 1))
        amplitudes, sizes = amplitudes * factors, sizes * size_of(factors)

        # Each row of amplitudes is anchored at its own level, and reaches only one way from it.
        rows, x, decaying, rate = len(amplitudes), x[None], decaying[:, None], rate[:, None]
        reaches = jnp.broadcast_arrays(
            decaying != (x < level), decaying, ~decaying & (buffer < jnp.inf)
        )
        reaches = jnp.stack(reaches[:rows]) & (x <= buffer)
        distance = jnp.where(reaches, x - jnp.stack([level, 0.0, top][:rows])[:, None, None], 0)
        size = jnp.where(reaches, jnp.exp(stored(rate.real) * distance), 0)
        cos, sin = phasors.cos_and_sin(stored(rate.imag) * distance)
        amplitudes = stored(amplitudes)[..., None]
        real, imag = amplitudes.real, amplitudes.imag
        terms = real * cos - imag * sin, real * sin + imag * cos
        value = constant + lax.complex(*((size * part).sum((0, 1)) for part in terms))
        slips = 16 * self.n + 64 + 4 * size_of(rate) * jnp.abs(distance)
        noise = (size * sizes[..., None] * slips).sum((0, 1))
        noise = ROUNDOFF * (noise + 8 * size_of(constant))
        if quantity == "cdf":
            value, noise = start.sum() * reciprocal(s) - value, noise + 16 * ROUNDOFF / size_of(s)
        return value[:, None], noise[:, None]

    def _integrals(self, order: int, rate: Modes, decaying: Array, top: Array) -> Array:
        """What each exponential adds to a moment. In general, only to the mean."""
        if self.is_simple:
            return math.factorial(order) * decaying / (-rate) ** order
        level, whole = self.start.level, jnp.full(len(rate), top)
        lengths = jnp.stack([jnp.where(decaying, top - level, level), whole, whole])
        inward = jnp.where(decaying, rate, -rate)
        endless = decaying & (self.start.buffer == jnp.inf)
        return jnp.where(endless, -1, jnp.expm1(inward * lengths)) / inward

    def effort(self, points: int) -> Effort:
        return effort(self.is_simple, self.may_be_limited, self.n + 1, points)


@as_constant
@compiled(static=["is_simple"])
def _scaled(chain: OnOffChain, capacity: Number, is_simple: bool) -> tuple[Multiplexer, Array]:
    """The model in units of the peak rate, and that unit."""
    model = on_off_modes.multiplexer(chain.n, chain.turn_on, chain.turn_off, chain.peak, capacity)
    if not is_simple:  # a zero-rate state's root is infinite, and the growing modes need it
        gap = lax.stop_gradient(model.c - jnp.floor(model.c))
        model = model._replace(c=model.c + jnp.maximum(_NUDGE * (chain.n + 1) - gap, 0))
    return model, jnp.where(chain.peak > 0, chain.peak, 1.0)


def kernel(
    problem: Problem,
    is_simple: bool,
    may_be_limited: bool = False,
    form: type[OnOffKernel] = OnOffKernel,
) -> OnOffKernel:
    """For on-off sources and a constant capacity."""
    chain, start = problem.system.source, problem.plain_start
    assert isinstance(chain, OnOffChain)
    model, peak = _scaled(chain, problem.system.capacity, is_simple)
    return form(start, model, peak, chain.n, is_simple, may_be_limited)
