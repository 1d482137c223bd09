"""What a path does at a *boundary*: an end of the buffer, a threshold, or the starting level.

With no noise, the net rates on the two sides decide. A phase rises into the slab above, falls into
the slab below, or is pushed back from both sides, and then waits for the chain to jump.

A noisy phase never waits. It is passed on, or turned back in the state's other phase. Let it arrive
at the speed a, with the speed b for the way on and c for the way back. A flow of 1 then has the
density 1 / a. Two conditions fix the shares: the flow is kept, and the density is continuous.

    passed + turned = 1,    1 / a + turned / c = passed / b.

If the boundary absorbs, the density there is 0, so turned = −c / a, and the rest is absorbed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jfluid.jaxtools.branching import select_tree
from jfluid.jaxtools.either import jnp
from jfluid.numerics import mmatrix
from jfluid.numerics.products import product

ByPhase = Float[Array, " phases"]


class Routes(NamedTuple):
    """Where each phase goes from a boundary. One more row is for a start on the boundary.

    The row of a phase that waits has rates, and any other row has shares.
    """

    stay: Inexact[Array, "phases+1 phases"]  # to a phase that waits
    up: Inexact[Array, "phases+1 phases"]  # into the slab above
    down: Inexact[Array, "phases+1 phases"]
    waits: Bool[Array, " phases"]
    absorbed: Inexact[Array, " phases"]


class _Ways(NamedTuple):
    """Into the slab above, and into the one below."""

    up: Array
    down: Array


def routes(
    is_noisy: Bool[Array, " phases"],
    generator: Float[Array, "states states"],
    below: ByPhase,
    above: ByPhase,
    start: Float[Array, " states"],
    absorbs: Bool[Array, ""],
    holds_still: Bool[Array, ""],
) -> Routes:
    """The routes at one boundary. `below` and `above` are the net rates on its two sides.

    If it `holds_still`, a state whose net rate below is 0 waits on it.
    """
    states = len(generator)
    phases = len(below)
    identity = np.eye(phases)

    rises = (below >= 0) & (above > 0)
    # A rate of 0 enters the slab below, for its derivative, unless it may have to rise from here.
    is_held_up = (below > 0) | ((below == 0) & (holds_still | (rises & (below == 0)).any()))
    falls = ~is_held_up & ~rises
    waits = is_held_up & ~rises & ~is_noisy & ~absorbs

    # The ways of a phase that arrives from a slab, and of a state that is entered on the boundary.
    arriving = _Ways(rises[:, None] * identity * ~absorbs, falls[:, None] * identity * ~absorbs)
    entered = _Ways(rises * identity[:states], falls * identity[:states])
    absorbed = absorbs * jnp.ones(phases)
    if phases > states:
        noisy_arriving, noisy_entered, passed = _with_noise(is_noisy, below, above, absorbs)
        arriving = select_tree(is_noisy[:, None], noisy_arriving, arriving)
        entered = select_tree(is_noisy[:states, None], noisy_entered, entered)
        absorbed = absorbed * passed

    # A state is entered here by the jump of a phase that waits, or by the start.
    jumps = jnp.tile(mmatrix.off_diagonal(generator), (phases // states, 1)) * waits[:, None]
    entries = jnp.vstack([jumps, start])
    no_start_row = [(0, 1), (0, 0)]
    return Routes(
        stay=jnp.pad(entries, [(0, 0), (0, phases - states)]) * waits,
        up=jnp.pad(arriving.up, no_start_row) + product(entries, entered.up),
        down=jnp.pad(arriving.down, no_start_row) + product(entries, entered.down),
        waits=waits,
        absorbed=absorbed,
    )


def _with_noise(
    is_noisy: Bool[Array, " phases"], below: ByPhase, above: ByPhase, absorbs: Bool[Array, ""]
) -> tuple[_Ways, _Ways, ByPhase]:
    """For noisy states: the ways on arriving and on being entered, and the share passed on."""
    states = len(below) // 2
    is_upward = np.arange(2 * states) < states
    same_phase = np.eye(2 * states)
    other_phase = np.roll(same_phase, states, 1)

    behind = jnp.where(is_upward, below, above)
    ahead = jnp.where(is_upward, above, below)
    a = jnp.where(is_noisy, jnp.abs(behind), 1)
    b = jnp.where(is_noisy, jnp.abs(ahead), 1)
    c = jnp.where(is_noisy, jnp.abs(jnp.roll(ahead, states)), 0)
    passed = jnp.where(absorbs, 1, b / (b + c)) * (a + c) / a
    turned = jnp.where(absorbs, -1, (a - b) / (b + c)) * c / a

    onward = (passed * ~absorbs)[:, None] * same_phase
    backward = turned[:, None] * other_phase
    arriving = _Ways(
        up=jnp.where(is_upward[:, None], onward, backward),
        down=jnp.where(is_upward[:, None], backward, onward),
    )
    # A state that is entered here leaves in the ratio of the speeds, for a continuous density.
    entered = _Ways(
        up=(b / (b + c))[:states, None] * same_phase[:states],
        down=(c / (b + c))[:states, None] * other_phase[:states],
    )
    return arriving, entered, passed
