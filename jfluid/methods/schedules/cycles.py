"""The long run of a cycle: the law that repeats, and its decay rate.

One cycle maps the cells u to M u + b, where b is what the chain feeds in at the bottom. The law
that repeats solves (I − M) u = b. GMRES needs only products with M, each of which is one pass
through the cycle.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jfluid.jaxtools import batch, linear
from jfluid.jaxtools.arrays import ByState, ByTime, Flags, Number
from jfluid.jaxtools.branching import compute_if, compute_or_zeros
from jfluid.jaxtools.compiling import compiled
from jfluid.methods.schedules import marching, mesh, pace, resolvent, stepping
from jfluid.methods.schedules.cells import Cells, Grid, GridState, Segment
from jfluid.methods.schedules.marching import Discretization
from jfluid.models.timeline import Timeline
from jfluid.numerics import krylov, roots, scaled_matrices
from jfluid.numerics.krylov import Unknowns

T = TypeVar("T")

_RESIDUAL = 1e-4  # of rtol, since a slow mode magnifies it
_DERIVATIVE_RESIDUAL = 0.1  # of rtol
_RESIDUAL_IF_NEAR = 3e-4  # of that of the coarse grid's answer
_LONG_STEP = 1e8  # cycles
_VECTORS_FOR_SHIFTS = 24
_ROUNDS_FOR_SHIFTS = 16


class _Residuals(NamedTuple):
    """Those that GMRES is to reach, as shares of its first."""

    usual: Number | float
    if_slow: float


def kept_vectors(cells: int, by_shifts: bool) -> int:
    """The slow modes, which take an iteration each, grow with the cells. Shifts meet few."""
    return _VECTORS_FOR_SHIFTS if by_shifts else min(32 + 2 * cells, 320)


def _averaged(scheme: Discretization) -> Segment:
    """One segment that acts as the whole cycle does.

    Its rates are the means over the cycle. Its net rates are then shifted so that e^{−θx}, for the
    θ of the grid's top cell, grows as it does over the cycle.
    """
    grid = scheme.grid
    period = scheme.clock.period
    durations = jnp.diff(scheme.clock.starts)
    mean = jax.tree.map(lambda a: jnp.tensordot(durations / period, a, 1), scheme.segments)
    theta = jnp.maximum(jnp.diff(grid.tilt)[-1] / jnp.diff(grid.edges)[-1], 1 / grid.edges[-1])

    # The mean segment goes last in one stack with the others, so that they share compiled code.
    stacked = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), scheme.segments, mean)
    steps = mesh.tilted_steps(stacked, jnp.append(durations, period), theta, order=8).value
    cycle = scaled_matrices.product_of(steps.part(slice(-1)))
    both = jax.tree.map(lambda a, b: jnp.stack([a, b]), cycle, steps.part(-1))
    of_cycle, of_mean = jax.vmap(scaled_matrices.growth_rate)(both).rate
    return mean._replace(net=mean.net + (of_cycle - of_mean) / (theta * period))


def _iterate(
    goals: _Residuals, backward: bool, scheme: Discretization, start: GridState, source: Cells
) -> tuple[Cells, Float[Array, ""]]:
    """Solve u = M u + b + source. Return u, and its relative error if GMRES gave up, or else 0.

    `backward` solves with the transpose of M.

    Where a cycle moves the content little, I − M is near −period × the averaged segment's L. One
    very long implicit step inverts that, and so takes the slow modes out.
    """
    grid = scheme.grid
    clock = scheme.clock
    shape = source.shape
    is_slow = pace.is_slow(grid, clock, scheme.segments) if scheme.may_be_slow else np.array(False)

    def factor() -> resolvent.Resolvent:
        return resolvent.factor(grid, _averaged(scheme), _LONG_STEP * clock.period)

    factors = compute_or_zeros(is_slow, factor) if scheme.may_be_slow else None

    def precondition(u: Unknowns) -> Unknowns:
        assert factors is not None
        solve: stepping.Operator = functools.partial(resolvent.solve, factors)
        solve = stepping.transposed(solve) if backward else solve

        def long_step() -> Unknowns:
            return solve(GridState(0 * start.chain, u.reshape(shape))).cells.ravel()

        return jnp.where(is_slow, u + _LONG_STEP * compute_if(is_slow, long_step, u), u)

    # The unknowns are tilted, so that the residual of a small tail counts as much as any.
    tilt = 0.0 if scheme.search_tilt is None else scheme.search_tilt
    scale = jnp.exp(-tilt if backward else tilt)
    through_cycle = marching.cycle_map(scheme, backward)

    def residual(u: Unknowns, with_sources: Array) -> Unknowns:
        last = through_cycle(GridState(with_sources * start.chain, u.reshape(shape) / scale))
        return (scale * (last.cells + with_sources * source)).ravel() - u

    goal = jnp.where(is_slow, goals.if_slow, goals.usual)
    guess = (scale * start.cells).ravel()
    preconditioner = precondition if scheme.may_be_slow else None
    vectors = kept_vectors(shape[2], scheme.shifts is not None)
    rounds = 1 if scheme.shifts is None else _ROUNDS_FOR_SHIFTS
    u, reached = krylov.solve(residual, preconditioner, guess, goal, vectors, rounds)
    return u.reshape(shape) / scale, jnp.where(reached <= goal, 0, reached / _RESIDUAL)


def _solve(
    goals: _Residuals, backward: bool, scheme: Discretization, start: GridState, source: Cells
) -> tuple[Cells, Float[Array, ""]]:
    """`_iterate`, for which a batch goes in chunks, since each model holds hundreds of vectors."""
    states, terms, cells = source.shape
    floats = source.size * (2 * kept_vectors(cells, scheme.shifts is not None) + 4 * states * terms)
    return batch.in_chunks(lambda: _iterate(goals, backward, scheme, start, source), floats)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def periodic(
    observe: Callable[[Discretization, GridState, ByTime], tuple[Cells, T]],
    rtol: float,
    scheme: Discretization,
    guess: GridState,
    t: ByTime,
    is_near: Flags,
) -> tuple[Cells, T, Float[Array, ""]]:
    """Return the cells that repeat, what is observed of them, and the error of `_iterate`.

    Args:
        observe: Goes through one cycle. It gives the cells at its end, and what it has observed.
        is_near: Whether the guess is the answer of a coarser grid.
    """
    goals = _Residuals(jnp.where(is_near, _RESIDUAL_IF_NEAR, _RESIDUAL * rtol), _RESIDUAL * rtol)
    u, error = _solve(goals, False, scheme, guess, 0 * guess.cells)
    _, observed = observe(scheme, guess._replace(cells=u), t)
    return u, observed, error


@periodic.defjvp
def _periodic_jvp(observe: Callable, rtol: float, primals: tuple, tangents: tuple) -> tuple:
    """Differentiate the equation, not the iterations: (I − M) du = dM u + db."""
    scheme, guess, t, _ = primals
    d_scheme, d_guess, dt, _ = tangents
    u, observed, error = periodic(observe, rtol, *primals)

    # One pass with u held fixed gives both dM u + db and the direct change of what is observed.
    def at_fixed_u(
        grid: Grid, segments: Segment, chain: ByState, t: ByTime
    ) -> tuple[Cells, PyTree]:
        varied = dataclasses.replace(scheme, grid=grid, segments=segments)
        return observe(varied, GridState(chain, u), t)

    _, (source, direct) = jax.jvp(
        at_fixed_u,
        (scheme.grid, scheme.segments, guess.chain, t),
        (d_scheme.grid, d_scheme.segments, d_guess.chain, dt),
    )

    def inverse(backward: bool) -> linear.LinearMap:
        def solve(scheme: Discretization, sources: tuple[Cells, ...]) -> tuple[Cells]:
            (source,) = sources
            goals = _Residuals(_DERIVATIVE_RESIDUAL * rtol, _RESIDUAL * rtol)
            nothing = GridState(jnp.zeros(len(source)), jnp.zeros_like(source))
            du, error = _solve(goals, backward, scheme, nothing, source)
            return (jnp.where(error < 100 * rtol, du, jnp.nan),)

        return solve

    (du,) = linear.apply(inverse(False), inverse(True), scheme, [source], [u])
    fixed = dataclasses.replace(scheme, by_state_only=True)
    _, through_u = jax.jvp(lambda u: observe(fixed, GridState(guess.chain, u), t)[1], (u,), (du,))
    return (u, observed, error), (du, stepping.plus(direct, 1, through_u), 0 * error)


@compiled
def decay_rate(timeline: Timeline, coverage: mesh.Coverage) -> Float[Array, ""]:
    """The θ at which the product of e^{(Q + θR) Δ} over the cycle has a spectral radius of 1."""

    def shrinking(timeline: Timeline, theta: Number) -> Array:
        """−log(spectral radius) / θ, which falls through 0 there, and has no root at θ = 0."""
        segments = Segment(timeline.generators, timeline.net())
        steps = mesh.tilted_steps(segments, timeline.durations, theta, order=16).value
        return -scaled_matrices.growth_rate(scaled_matrices.product_of(steps)).rate / theta

    fixed = functools.partial(shrinking, lax.stop_gradient(timeline))
    guess = 1 / coverage.width
    root = roots.first_crossing(fixed, jnp.zeros(()), guess, jnp.array(np.nan), rtol=1e-13)
    root = jnp.where(root < np.inf, root, guess)  # the content is bounded, which the caller knows
    return roots.with_derivatives(functools.partial(shrinking, timeline), fixed, root)
