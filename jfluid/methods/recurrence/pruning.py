"""Which triangles Sericola's recurrence may leave out, with a bound on the error.

Every step of the recurrence is a convex combination, so what is left out adds up at worst.

Given n jumps, Q_t / t exceeds r only if, for some m, Σ_{i≥m} E_i d_i > r Σ_i E_i,
where d_i is the net rate after jump i and the E_i are unit exponentials. Chernoff's inequality
and a sum over m bound the chance of that, which is the largest entry of the triangle above r.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.methods.recurrence.theorem1 import EPOCH
from jfluid.methods.row import Uniformized
from jfluid.numerics.tiles import tile_size
from jfluid.numerics.tracing import as_constant, bucket

STAGE_COST = 1.5e6
"""The work, in states times cells, that a stage must save to be worth compiling."""

_TILTS = np.array([0.9, 0.7, 0.45, 0.2])  # Chernoff's parameter, as shares of its largest value


class Stage(NamedTuple):
    """A stretch of rows that is computed in arrays of one shape."""

    triangles: int
    cells: int


@as_constant
@functools.partial(jax.jit, static_argnames="epochs")
def exceedances(
    chain: Uniformized,
    start: Float[Array, " states"],
    net: Float[Array, " states"],
    edges: Float[Array, " edges"],
    epochs: int,
) -> Float[Array, "epochs edges"]:
    """For each epoch and edge r, a bound on the sum over its rows of P(Q_t / t > r | n jumps)."""
    room = net.max() - edges
    tilt = _TILTS[:, None] / jnp.where(room > 0, room, 1.0)
    busy, idle = 1 / (1 - tilt * (net[:, None, None] - edges)), 1 / (1 + tilt * edges)

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        law, waited, paths, total = carry
        paths = jnp.minimum((chain.step(paths) + law[:, None, None] * waited) * busy, 1e200)
        return chain.step(law), waited * idle, paths, total + paths

    def epoch(carry: tuple, _: None) -> tuple[tuple, Array]:
        *state, total = lax.fori_loop(0, EPOCH, step, (*carry, jnp.zeros_like(busy)))
        return tuple(state), jnp.where(room > 0, total.sum(0).min(0), 0.0)

    return lax.scan(epoch, (start, jnp.ones_like(idle), jnp.zeros_like(busy)), length=epochs)[1]


def row_length(rows: int, per_octave: int = 16) -> int:
    """A length that holds `rows` cells, from the lengths that tiles and epochs divide."""
    length = bucket(max(rows, 2 * EPOCH), per_octave)
    unit = max(EPOCH, tile_size(length))
    return -(-length // unit) * unit


def cheapest_stages(needed: np.ndarray, states: int, rows: int) -> list[Stage]:
    """Stages that give each epoch the triangles it needs, at least cost. `needed` never rises."""
    ends = [0, *sorted({row_length(n) for n in [*range(EPOCH, rows, EPOCH), rows]})]
    costs, best = np.zeros(len(ends)), [list[Stage]() for _ in ends]
    widths = needed[np.array(ends[:-1]) // EPOCH]
    for i, last in enumerate(ends[1:], 1):
        work = float(states * last) * widths[:i] * (min(last, rows) - np.array(ends[:i]))
        first = int(np.argmin(costs[:i] + work))
        costs[i] = costs[first] + work[first] + STAGE_COST
        best[i] = [*best[first], Stage(int(widths[first]), last)]
    return best[-1]


def plan(
    chain: Uniformized, start: Array, net: Array, edges: np.ndarray, rows: int, budget: float
) -> tuple[list[Stage], float]:
    """The stages that `exceedances` allows, and the error of the triangles that they drop."""
    widths = sorted({min(bucket(j, 2), len(edges) - 1) for j in range(1, len(edges))})
    bounds = exceedances(chain, start, net, edges[widths], row_length(rows, 4) // EPOCH)
    bounds = np.minimum.accumulate(np.asarray(bounds)[: -(-rows // EPOCH)], axis=1)
    enough = np.array(widths)[np.argmax(bounds <= budget / len(bounds), axis=1)]
    stages = cheapest_stages(np.maximum.accumulate(enough[::-1])[::-1], len(net), rows)
    firsts = [0, *(stage.cells for stage in stages)]
    dropped = (
        bounds[first // EPOCH : stage.cells // EPOCH, widths.index(stage.triangles)].sum()
        for first, stage in zip(firsts, stages, strict=False)
    )
    return stages, float(sum(dropped))
