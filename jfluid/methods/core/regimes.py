"""A queue with regimes or noise, as a stack of slabs with a boundary between each two.

There is a boundary at each end of the buffer, at each threshold, and at the starting level. Watched
only at the boundaries, the queue is a Markov chain on (boundary, phase): it waits there, or enters
a slab and leaves that again. Its expected visits tell the flow into each slab, and so the whole
law.

`phases.py` turns noise into phases, `boundaries.py` has the moves at one boundary, and
`occupation.py` reads the result. The solvers for a plain queue have one or two slabs, and so a
smaller chain at the boundaries. `docs/performance.md` says what they gain by that.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jfluid.jaxtools.arrays import Flags, Number
from jfluid.jaxtools.either import jnp, lax, vmap
from jfluid.methods.core import boundaries, slabs
from jfluid.methods.core.boundaries import Routes
from jfluid.methods.core.effort import Effort
from jfluid.methods.core.phases import Phases, phases_of
from jfluid.methods.core.slabs import Columns, DoubledSlab
from jfluid.models.regime_table import RegimeTable
from jfluid.numerics import mmatrix
from jfluid.numerics.products import product

_MORE_DOUBLINGS_WITH_NOISE = 32  # a variance of 1e-12 has a layer that thin at each boundary


def effort(slab_count: int, phases: int, points: int) -> Effort:
    """Of one solve: the doublings of each slab, and the inverse of the chain at the boundaries."""
    joint_states = (slab_count + 1) * phases
    each_slab = 1e5 + 40 * phases**3 + 40 * phases**2 * (points + 60)
    kept_doublings = 2 * slab_count * (slabs.MOST_DOUBLINGS + 40) * phases**2
    return Effort(
        nanoseconds=slab_count * each_slab + joint_states**3,
        numbers=kept_doublings + 6 * joint_states**2 + 16 * points * joint_states,
    )


class SlabStack(NamedTuple):
    """The slabs, from the bottom. Two boundaries at one level have an empty slab between them."""

    table: RegimeTable
    edges: Float[Array, " boundaries"]
    regime: Int[Array, " slabs"]
    phases: Phases  # with a first axis for the slabs
    holds_still: Flags  # a state of net rate 0 waits at the full buffer, and not in the slab

    @property
    def is_full(self) -> Bool[Array, " boundaries"]:
        return (self.edges >= self.table.buffer) & (self.edges < jnp.inf)

    @property
    def most_doublings(self) -> int:
        has_noise = self.table.variance is not None
        return slabs.MOST_DOUBLINGS + _MORE_DOUBLINGS_WITH_NOISE * has_noise

    def doubled(self, columns: Columns) -> DoubledSlab:
        """Build all the slabs."""
        bottoms = self.edges[:-1]
        tops = self.edges[1:]
        is_open = tops == jnp.inf
        thickness = jnp.where(is_open, 1, jnp.where(is_open, 0, tops) - bottoms)

        # Above 0, a rate of 0 passes through an empty slab, or its derivative would have no digits.
        dynamics = self.phases.dynamics
        passes = ((thickness == 0) & (tops > 0))[:, None] & (dynamics.net == 0)
        very_fast = 1e20 * (1 + lax.stop_gradient(jnp.abs(dynamics.net).max()))
        dynamics = dynamics._replace(net=jnp.where(passes, -very_fast, dynamics.net))

        def build(slab: tuple) -> DoubledSlab:
            dynamics, thickness, is_open = slab
            return slabs.build(dynamics, thickness, columns, self.most_doublings, is_open)

        return lax.map(build, (dynamics, thickness, is_open))


def stack_between(
    table: RegimeTable, s: Array, levels: Float[Array, " levels"], low: Number, high: Number
) -> SlabStack:
    """The slabs from `low` to `high`, with a boundary at each threshold and each of the levels."""
    inner = jnp.concatenate([levels, table.thresholds])
    if len(levels):
        inner = inner[jnp.argsort(inner)]
    inner = jnp.where(inner < low, low, jnp.where(inner > high, high, inner))
    edges = jnp.hstack([low, inner, high])

    # An empty slab at 0 is like what lies above it. But a state that rests in it is at 0, where it
    # jumps at the rates of the empty buffer's regime.
    is_at_zero = edges[1:] <= 0
    regime = jnp.where(is_at_zero, table.above(jnp.zeros(())), table.at(edges[1:]))
    net = table.net()[regime]
    has_no_noise = True if table.variance is None else table.variance == 0
    rests = is_at_zero[:, None] & (net == 0) & has_no_noise
    generators = jnp.where(rests[..., None], table.generators[0], table.generators[regime])

    extent = jnp.where(edges < jnp.inf, edges, 0).max()
    extent = lax.stop_gradient(jnp.where(extent > 0, extent, 1e100))
    in_one_slab = functools.partial(phases_of, variance=table.variance, s=s, length=extent)
    phases = vmap(in_one_slab)(generators, jnp.where(rests, 0, net))
    return SlabStack(table, edges, regime, phases, holds_still=table.has_full_regime())


class BoundaryFlows(NamedTuple):
    """The solution of the chain at the boundaries: in the long run, or as a Laplace transform."""

    visits: Inexact[Array, "boundaries phases"]  # the arrivals, or the time of a phase that waits
    waiting: Inexact[Array, "boundaries phases"]  # that time alone
    entering: Inexact[Array, "slabs phases"]
    absorbed: Inexact[Array, " boundaries"]


def boundary_flows(
    stack: SlabStack,
    doubled: DoubledSlab,
    start: Float[Array, "boundaries states"] | None = None,
    absorbs: Bool[Array, " boundaries"] | None = None,
) -> BoundaryFlows:
    """The transforms from a start; or with no start, the long run, up to a factor."""
    dynamics = stack.phases.dynamics
    count, phases = dynamics.net.shape  # of slabs; there is one more boundary
    routes = _all_routes(stack, start, absorbs)

    # Through a slab: from each phase at one of its boundaries, to the phase that leaves it, or in a
    # last column to being killed. Row `phases` is that of the start.
    leaving = jnp.concatenate([doubled.whole.passage, doubled.whole.killed[..., None]], 2)
    from_bottom = vmap(product)(routes.up[:-1], leaving)
    from_top = vmap(product)(routes.down[1:], leaving)

    # A phase that leaves slab j upward arrives at boundary j + 1, and any other at boundary j.
    to_top = np.eye(count, count + 1, 1)[..., None]
    to_bottom = np.eye(count, count + 1)[..., None]
    arrival = jnp.where(dynamics.up[:, None], to_top, to_bottom)

    def between_boundaries(through_slab: Array, padding: tuple[int, int]) -> Array:
        moves = through_slab[:, :, None, :phases] * arrival[:, None]
        return jnp.pad(moves, [padding, (0, 0), (0, 0), (0, 0)])

    staying = routes.stay[:, :, None] * np.eye(count + 1)[:, None, :, None]
    moves = between_boundaries(from_bottom, (0, 1)) + between_boundaries(from_top, (1, 0)) + staying
    rates = moves[:, :phases].reshape((count + 1) * phases, -1)
    if start is None:
        visits = mmatrix.equilibrium(rates)
    else:
        killed_above = jnp.pad(from_bottom[:, :phases, phases], [(0, 1), (0, 0)])
        killed_below = jnp.pad(from_top[:, :phases, phases], [(1, 0), (0, 0)])
        ending = killed_above + killed_below + routes.waits * dynamics.s[0] + routes.absorbed
        first_visits = moves[:, phases].sum(0).reshape(1, -1)
        visits = product(first_visits, mmatrix.inverse(rates, ending.ravel()))
    visits = visits.reshape(count + 1, phases)

    with_start = jnp.pad(visits, [(0, 0), (0, 1)], constant_values=1)[..., None]
    entering = (with_start * routes.up).sum(1)[:-1] + (with_start * routes.down).sum(1)[1:]
    return BoundaryFlows(visits, visits * routes.waits, entering, (visits * routes.absorbed).sum(1))


def _all_routes(stack: SlabStack, start: Array | None, absorbs: Array | None) -> Routes:
    """The routes at each boundary, from the bottom."""
    net = stack.phases.dynamics.net
    is_noisy = stack.phases.is_noisy[0]
    states = stack.table.rates.shape[1]
    # Beyond an end, every state with no noise points back, and no noisy phase can leave.
    is_upward = np.arange(net.shape[1]) < states
    below_bottom = jnp.where(is_noisy, 1.0 * is_upward, 1.0)
    above_top = jnp.where(is_noisy, -1.0 * ~is_upward, -1.0)
    return vmap(boundaries.routes, (None, 0, 0, 0, 0, 0, 0))(
        is_noisy,
        stack.table.generators[stack.table.holding(stack.edges)],
        jnp.vstack([below_bottom, net]),
        jnp.vstack([net, above_top]),
        jnp.zeros((len(stack.edges), states)) if start is None else start,
        jnp.zeros(len(stack.edges), bool) if absorbs is None else absorbs,
        stack.holds_still & stack.is_full,
    )
