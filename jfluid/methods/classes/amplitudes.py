"""How much of each mode the law holds.

Each end of the buffer has the modes that decay away from it. Seen from the top, the net rates d
change sign, and all else is the same. Write U for the sum of all modes at an end. With a negative
mean drift, that sum is the tail P(Q > x, state). An empty buffer has no mass in a state that fills,
and a full one has none in a state that drains. So, for the states that move away from the end,

    U = π at the bottom,        U = 0 at the top.

With a positive drift, the sum is P(Q <= x, state), and the two ends change places. Either way it is
the side of the law that can be tiny. Call the end at which U = π the *near* one.

Modes are orthogonal under R. Multiplying the condition by d⁺ and by each mode's right vector gives

    (φ R φ) a + (U d⁻) · φ = (π d⁺) · φ at the near end, and 0 at the far one,

where d⁺ and d⁻ are the sizes of the positive and the negative net rates. With one end, this matrix
is a positive diagonal plus a Gram matrix, so a few steps of GMRES solve it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools.arrays import ByState, Number
from jfluid.jaxtools.branching import compute_if
from jfluid.jaxtools.gradients import perturb_if_differentiated
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.methods.classes import modes as mode_sums
from jfluid.methods.classes.modes import BlockTables, ClassModes, VectorTables
from jfluid.methods.classes.panels import CHECKED_TERMS, NODES, Panels
from jfluid.methods.classes.spectra import ReversibleClass
from jfluid.models.chain import outer_sum
from jfluid.models.timeline import rounded_net
from jfluid.numerics import krylov

AtEnds = Float[Array, "ends labels"]

SIGNS = np.array([1.0, -1.0])
"""Of the net rates, as the bottom and the top see them."""

GMRES_STEPS = 24
_GMRES_ROUNDS = 6

# The terms of the two series, and the share of its first residual that each leaves. The shorter
# starts from the other's solution, and needs only the size of their difference.
_SERIES = np.array([NODES, NODES - CHECKED_TERMS]), np.array([1e-9, 0.1])

# At a drift of 0 the slowest mode meets the constant one. So in a finite buffer, the drift is kept
# this far from 0, as a share of the mean of |d|.
_LEAST_DRIFT = 2e-8
_BELOW_ZERO = 1e-9  # of the capacity; a derivative at a net rate of 0 is taken this far below it


class ModeExpansion(NamedTuple):
    """The side of the law that can be tiny, as Σ a φ e^{−z × the distance from φ's end}.

    The modes and the amplitudes have a first axis for the series with all terms and with fewer.
    """

    left: VectorTables  # for each end
    modes: ClassModes
    amplitudes: Float[Array, "2 ends labels"]
    is_artificial: Bool[Array, "ends labels"]  # the mode is there only for a derivative's sake
    drift: Number
    doubt: Number  # a relative error that the two series share


def mirrored(classes: tuple[ReversibleClass, ...], sign: Array) -> tuple[ReversibleClass, ...]:
    return tuple(dataclasses.replace(each, rates=sign * each.rates) for each in classes)


def by_state(
    classes: tuple[ReversibleClass, ...], vector: Callable[[ReversibleClass], ByState]
) -> Float[Array, " states"]:
    """The Kronecker product of one positive vector for each source."""
    return functools.reduce(jnp.kron, [each.for_all_copies(vector(each)) for each in classes])


def input_rates(classes: tuple[ReversibleClass, ...]) -> Float[Array, " states"]:
    return jnp.asarray(outer_sum([each.occupancies @ each.rates for each in classes]))


def _label_rates(classes: tuple[ReversibleClass, ...]) -> Float[Array, " labels"]:
    """As z grows, each source's eigenvectors become its states, in the order of their rates."""
    in_order = [each.occupancies @ jnp.sort(lax.stop_gradient(each.rates)) for each in classes]
    return jnp.asarray(outer_sum(in_order))


class _Equations(NamedTuple):
    """The equations of this module's header. Each array has a first axis for the end."""

    left: VectorTables
    right: VectorTables
    modes: ClassModes
    toward: Float[Array, "ends states"]  # d⁻
    across: AtEnds  # what each mode has left at the other end, in that end's unit
    scale: AtEnds  # of the unknowns and of the equations, which makes the diagonal about 1

    def projected(self, vectors: Float[Array, "ends states"]) -> AtEnds:
        by_end = self.right, self.modes, vectors
        return self.scale * lax.map(lambda end: mode_sums.projected(*end), by_end)

    def left_side(self, unknowns: AtEnds) -> AtEnds:
        amplitudes = self.scale * unknowns
        if len(unknowns) == 2:  # each end's modes are wanted there, and at the other end
            amplitudes = jnp.stack([amplitudes, self.across * amplitudes], 1)
        sums = lax.map(lambda end: mode_sums.combined(*end), (self.left, self.modes, amplitudes))
        if len(unknowns) == 2:
            sums = sums[:, 0] + sums[::-1, 1]
        diagonal = jnp.where(self.modes.exists, self.scale**2 * self.modes.norm, 1.0)
        return diagonal * unknowns + self.projected(self.toward * sums)


def _solved(
    equations: _Equations, right_side: AtEnds, start: AtEnds, goal: Array
) -> tuple[AtEnds, Number]:
    """Return the solution, and its residual over that of the start.

    A derivative solves the same equations or their transpose, and does not follow GMRES's steps.
    """

    def by_gmres(matrix: Callable[[AtEnds], AtEnds], right_side: AtEnds) -> tuple[AtEnds, Number]:
        size = jnp.abs(right_side).max()
        unit = jnp.where(size > 0, size, 1.0)  # so that no square underflows

        def residual(x: Array, is_whole: Bool[Array, ""]) -> Array:
            image = compute_if(x != 0, lambda: matrix(x.reshape(start.shape)).ravel(), x)
            return is_whole * right_side.ravel() / unit - image

        first = (size > 0) * start.ravel() / unit
        x, reached = krylov.solve(residual, None, first, goal, GMRES_STEPS, _GMRES_ROUNDS)
        return unit * x.reshape(start.shape), reached

    return lax.custom_linear_solve(
        equations.left_side, right_side, by_gmres, by_gmres, has_aux=True
    )


def expand(
    classes: tuple[ReversibleClass, ...], panels: Panels, capacity: Number, buffer: Number
) -> ModeExpansion:
    """`panels` has a first axis for the ends: the bottom alone, or both."""
    signs = SIGNS[: len(panels.edges)]
    pi = by_state(classes, lambda each: each.pi)
    rates = input_rates(classes)
    mean_rate = sum(each.n * (each.pi * each.ones) @ each.rates for each in classes)
    mean_speed = lax.stop_gradient(pi**2 @ jnp.abs(rates - capacity)) + 1e-300

    shift = jnp.zeros(())
    given_capacity = lax.stop_gradient(capacity)
    if len(signs) == 2:
        drift = lax.stop_gradient(mean_rate - capacity)
        is_critical = (jnp.abs(drift) < _LEAST_DRIFT * mean_speed) & (buffer < np.inf)
        shift = jnp.where(is_critical, _LEAST_DRIFT * mean_speed + drift, 0)
        has_still_state = (rounded_net(rates, capacity) == 0).any()
        step = lax.stop_gradient(_BELOW_ZERO * capacity) * (has_still_state & ~is_critical)
        capacity = perturb_if_differentiated(capacity + shift, step)
    drift = lax.stop_gradient(mean_rate - capacity)
    net = signs[:, None] * rounded_net(rates, capacity)
    # A state that is still counts as one that drains.
    is_away = jnp.stack([net[0] > 0, net[0] <= 0])[: len(signs)]
    is_near = (signs * drift <= 0) & ((signs > 0) | (drift > 0))

    def tables_at(end: tuple[Array, Panels]) -> tuple[tuple[BlockTables, ...], Array, Array]:
        sign, own_panels = end
        seen = mirrored(classes, sign)
        label_rates = sign * _label_rates(seen)
        fills = sign * rounded_net(label_rates, lax.stop_gradient(capacity)) > 0
        is_still = rounded_net(label_rates, given_capacity) == 0
        return mode_sums.tabulate(seen, own_panels), fills, is_still

    blocks, fills, is_artificial = lax.map(tables_at, (signs, panels))
    left = tuple(block.left for block in blocks)
    right = tuple(block.right for block in blocks)
    length = jnp.minimum(buffer, 1e200)

    def of_series(start: AtEnds, series: tuple) -> tuple[AtEnds, tuple[ClassModes, Array, Array]]:
        terms, goal = series

        def modes_at(end: tuple) -> ClassModes:
            sign, blocks, panels, fills = end
            return mode_sums.find(blocks, panels, sign * capacity, fills, sign * drift, terms)

        modes = lax.map(jax.checkpoint(modes_at), (signs, blocks, panels, fills))

        # The far end's amplitudes are in units of what the slowest mode has left there.
        near_z = jnp.where(is_near[:, None] & modes.exists, modes.z, np.inf).min()
        log_unit = lax.stop_gradient(-jnp.where(near_z < np.inf, near_z, 0) * length)
        log_units = jnp.where(is_near, 0, log_unit)[:, None]
        across = jnp.exp(jnp.minimum(log_units - log_units[::-1] - modes.z * length, 1))

        # φ R φ is nearly 0 for the last label near a load of 1, but its whole equation is not.
        sizes = jnp.abs(modes.norm).at[:, -1].add(mean_speed)
        scale = lax.stop_gradient(jnp.where(modes.exists, (sizes + 1e-300) ** -0.5, 0))
        equations = _Equations(left, right, modes, jnp.where(is_away, 0, -net), across, scale)
        right_side = equations.projected(jnp.where(is_near[:, None] & is_away, net * pi, 0))
        unknowns, reached = _solved(equations, right_side, start, goal)
        amplitudes = unknowns * scale * jnp.exp(log_units)
        unsolved = jnp.where(reached > goal, reached, 0)
        return lax.stop_gradient(unknowns), (modes, amplitudes, unsolved)

    _, of_both = lax.scan(of_series, jnp.zeros(net.shape), _SERIES)
    modes, amplitudes, unsolved = of_both
    # The shift changes the law by about as much as it changes the slowest mode across the buffer.
    by_shift = (shift != 0) * (_LEAST_DRIFT + 2 * modes.z[0, 0, -1] * length)
    by_rounding = ROUNDOFF * mean_rate / jnp.maximum(jnp.abs(drift), 1e-300) * (len(signs) == 1)
    doubt = lax.stop_gradient(1e3 * unsolved[0] + by_shift + 16 * by_rounding)
    return ModeExpansion(left, modes, amplitudes, is_artificial, drift, doubt)
