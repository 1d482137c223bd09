"""Stationary laws in closed form, for an unlimited buffer and a constant capacity."""

import numpy as np

from jfluid.jaxtools.arrays import Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import jnp, lax
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.methods import on_off_modes
from jfluid.methods.problem import Job, Problem
from jfluid.methods.stationary.mixture import Mixture
from jfluid.models.chain import OnOffChain
from jfluid.models.countable import BusyPeriod
from jfluid.models.source import InfiniteChain
from jfluid.models.system import System

# The trapezoidal rule in log tan(φ / 2) resolves every scale of the integrand to rounding.
_STEP = 0.14
_TANGENTS = np.exp(np.arange(-45, 14, _STEP))


@compiled(static=["n"], numpy=True)
def on_off(n: int, turn_on: Number, turn_off: Number, peak: Number, capacity: Number) -> Mixture:
    """Anick, Mitra and Sondhi's solution, which is Ren and Kobayashi's (58) at s = 0.

    P(Q > x) = π_N Σ_k V_k(1) e^{u_k x} Π_{m≠k} u_m / (u_m − u_k), over the negative roots. The
    signs of V_k(1) and of the product agree, so each term is positive.
    """
    model = on_off_modes.multiplexer(n, turn_on, turn_off, peak, capacity)
    busy = model.alpha / (model.alpha + model.beta)
    decaying, zero = jnp.arange(n + 1) > model.c, jnp.array(0.0)
    u = on_off_modes.roots(n, model, zero, decaying)
    logs = n * jnp.log(busy) + on_off_modes.log_sums(n, model, zero, u)[0]
    logs = logs - on_off_modes.log_gaps(jnp.where(decaying, u, jnp.arange(1.0, n + 2)), decaying)
    weights = jnp.exp(jnp.where(decaying, logs, -jnp.inf))
    rates = -u / jnp.where(peak > 0, peak, 1)
    condition = lax.stop_gradient(n + model.c / jnp.abs(model.c - n * busy))
    slowest = jnp.where(decaying[-1], rates[-1], jnp.inf)
    slip = jnp.array((64 + 16 * n) * ROUNDOFF)
    return Mixture(weights, rates, 1 - weights.sum(), slip, slowest, condition)


@compiled(numpy=True)
def busy_period(
    turn_on: Number, arrival: Number, service: Number, peak: Number, capacity: Number
) -> Mixture:
    """A buffer fed by an MM1(β, a, b, r) source: Barbot and Sericola's Theorem 3.8, corrected.

    Their series gives the cdf, whose complement cancels. This inverts the same transform around
    its singularities instead. Per unit of content, let a and b be the two rates during a burst,
    ν = β / capacity, A = a + ν and m = √(ab). With z(φ) = a + b − 2m cos φ,

        P(Q > x) ∝ (2/π) ∫₀^π (1 − ρ) ν m² sin²φ e^{−zx} / (z (A² + m² − 2Am cos φ)) dφ
                   + (A² − m²)₊ e^{−(b − A) ν x / A} / (A (b − a)),    ρ = ν / (b − a).
    """
    fills = peak > capacity
    excess = jnp.where(fills, peak - capacity, 1.0)
    # The stand-ins for a buffer that never fills are harmless, and have no weight.
    a = jnp.where(fills, (arrival + 1e-60 * service) / excess, 1.0)
    b = jnp.where(fills, service / excess, 4.0)
    nu = jnp.where(fills, (turn_on + 1e-100 * service) / capacity, 0.5)
    total, m = a + nu, jnp.sqrt(a) * jnp.sqrt(b)

    half_sine = _TANGENTS**2 / (1 + _TANGENTS**2)  # sin²(φ / 2)
    sine = 2 * _TANGENTS / (1 + _TANGENTS**2)  # sin φ, which is also dφ / d log tan(φ / 2)
    edge = (b - a) ** 2 / (a + b + 2 * m)
    rates = edge + 4 * m * half_sine
    density = nu * m**2 * sine**3 / (rates * ((total - m) ** 2 + 4 * total * m * half_sine))
    weights = 2 / np.pi * _STEP * (b - total) / (b - a) * density
    pole = (b - total) * nu / total
    residue = jnp.maximum(total - m, 0) * (total + m) / (total * (b - a))

    silent = (service - arrival) / (service - arrival + turn_on)
    scale = jnp.where(fills, silent * peak / excess, 0.0)
    empty = jnp.where(fills, silent * (b - total) / (b - a), 1.0)
    slowest = jnp.where(fills, jnp.where(total > m, pole, edge), jnp.inf)
    condition = lax.stop_gradient(b / jnp.abs(b - total))
    weights, rates = scale * jnp.append(weights, residue), jnp.append(rates, pole)
    return Mixture(weights, rates, empty, jnp.zeros(()), slowest, condition)


def form_of(system: System) -> OnOffChain | BusyPeriod | None:
    """The parameters of the source, if a closed form takes it."""
    source = system.source.source if isinstance(system.source, InfiniteChain) else system.source
    return source if isinstance(source, OnOffChain | BusyPeriod) else None


def solve(problem: Problem, job: Job) -> Mixture:
    """The law of the content."""
    source, capacity = form_of(problem.system), problem.system.capacity
    if isinstance(source, OnOffChain):
        return on_off(source.n, source.turn_on, source.turn_off, source.peak, capacity)
    assert source is not None
    return busy_period(source.turn_on, source.arrival, source.service, source.peak, capacity)
