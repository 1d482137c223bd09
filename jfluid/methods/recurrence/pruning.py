"""Which triangles Sericola's recurrence may leave out, with a bound on the error.

Every step of the recurrence is a convex combination, so what is left out adds up at worst.

Given n jumps, Q_t / t exceeds r only if, for some m, Σ_{i≥m} E_i d_i > r Σ_i E_i,
where d_i is the net rate after jump i and the E_i are unit exponentials. Chernoff's inequality
and a sum over m bound the chance of that, which is the largest entry of the triangle above r.
"""

import numpy as np
from jaxtyping import Array, Float, Int

from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import jnp, lax
from jfluid.jaxtools.tracing import as_constant, bucket
from jfluid.methods.uniformization import Uniformized
from jfluid.numerics import poisson

_TILTS = np.array([0.9, 0.7, 0.45, 0.2])  # Chernoff's parameter, as shares of its largest value


@as_constant
@compiled(static=["epochs"], numpy=True)
def exceedances(
    chain: Uniformized,
    start: Float[Array, " states"],
    net: Float[Array, " states"],
    edges: Float[Array, " edges"],
    epochs: int,
    epoch: int,
) -> Float[Array, "epochs edges"]:
    """For each epoch and edge r, a bound on the sum over its rows of P(Q_t / t > r | n jumps)."""
    room = net.max() - edges
    tilt = _TILTS[:, None] / jnp.where(room > 0, room, 1.0)
    busy, idle = 1 / (1 - tilt * (net[:, None, None] - edges)), 1 / (1 + tilt * edges)

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        law, waited, paths, total = carry
        paths = jnp.minimum((chain.step(paths) + law[:, None, None] * waited) * busy, 1e200)
        return chain.step(law), waited * idle, paths, total + paths

    def stretch(carry: tuple, _: None) -> tuple[tuple, Array]:
        *state, total = lax.fori_loop(0, epoch, step, (*carry, jnp.zeros_like(busy)))
        return tuple(state), jnp.where(room > 0, total.sum(0).min(0), 0.0)

    return lax.scan(stretch, (start, jnp.ones_like(idle), jnp.zeros_like(busy)), length=epochs)[1]


def plan(
    chain: Uniformized,
    start: Array,
    net: Array,
    edges: np.ndarray,
    mean: float,
    rows: int,
    epochs: int,
    epoch: int,
    budget: float,
) -> tuple[Int[np.ndarray, " epochs"], float]:
    """The triangles that each epoch needs, which never rise, and the error of the others."""
    widths = np.unique([min(bucket(j, 4), len(edges) - 1) for j in range(1, max(len(edges), 2))])
    bounds = np.asarray(exceedances(chain, start, net, edges[widths], epochs, epoch))[
        : -(-rows // epoch)
    ]
    # What an epoch leaves out reaches only the later rows, whose weights are ever smaller.
    later = [poisson.tail_at_most(first, mean) for first in range(0, rows, epoch)]
    bounds = np.minimum.accumulate(np.minimum(bounds, epoch), axis=1) * np.array(later)[:, None]
    enough = np.maximum.accumulate(np.argmax(bounds <= budget / len(bounds), axis=1)[::-1])[::-1]
    dropped = bounds[np.arange(len(bounds)), enough].sum()
    return np.pad(widths[enough], (0, epochs - len(bounds)), "edge"), float(dropped)
