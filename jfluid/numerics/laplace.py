"""Laplace inversion that knows its error, for functions that are not negative.

The trapezoidal rule on the line Re s = A / 2t gives

    f(t) + e^{−A} f(3t) + ... = (e^{A/2} / t) Σ′_k (−1)^k Re F((A + 2πik) / 2t),

and a Gaussian step filter ends the series, as Euler summation does. There are three errors.

Truncation shows as the difference between two filters. Its modulus is taken before the real
part, so a jump or a kink shows even where it falls exactly on t.

Aliasing, e^{−A} f(3t), swamps a tail that is still growing, and more nodes do not reveal it. It
is estimated from F on the real axis: f(τ) <= e^{στ} σ F(σ) for any σ > 0 if f does not fall.

Rounding is the noise of F, magnified by e^{A/2}. It swamps a function that was far larger
earlier. Nodes l times as dense make that e^{A/2l} (Choudhury, Lucantoni and Whitt 1994).

The series doubles, or A or l rises, as the points that miss their tolerance require, and each
point keeps its best result.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Complex, Float

from jfluid.numerics.loops import bounded_while

Values = Float[Array, " points"]
AtNodes = Callable[[Complex[Array, " nodes"]], tuple[Complex[Array, "nodes points"], Array]]

BLOCK = 48
"""The nodes that are evaluated together. A smooth function needs one block."""

_PROBES = np.array([0.02, 0.08, 0.2, 0.4])  # σt / A
_LENGTHS = 2.0 ** np.arange(8)
_MOST_DAMPING = 400.0
_DENSITY, _DENSE_DAMPING = 8.0, 36.0
_JUMP_FACTOR = 5.0  # on a jump, the filters differ by log(1 / 0.7) / π of it, and err by half


class _Round(NamedTuple):
    """One A and l. The sums are kept for every length of the series, so no node is taken twice."""

    damping: Float[Array, ""]
    density: Float[Array, ""]
    lengths: Float[Array, " lengths"]  # in blocks
    taken: Float[Array, ""]
    series: Float[Array, "lengths points"]
    change: Complex[Array, "lengths points"]  # between the two filters
    rounding: Float[Array, "lengths points"]
    probes: Float[Array, "probes points"]  # σ F(σ), a mean of f over the times up to 1 / σ


class _Progress(NamedTuple):
    round: _Round
    value: Values
    error: Values
    blocks_left: Float[Array, ""]
    going: Bool[Array, ""]


def _fresh(damping: Array, density: Array, fewest: Array, most: Array, like: Values) -> _Round:
    zero, lengths = jnp.zeros((len(_LENGTHS), len(like))), jnp.clip(_LENGTHS, fewest, most)
    sums = zero, zero.astype(complex), zero, zero[: len(_PROBES)]
    return _Round(damping, density, lengths, jnp.zeros(()), *sums)


def _add_block(transform: AtNodes, t: Array, now: _Round) -> _Round:
    k = now.taken * BLOCK + np.arange(BLOCK) - len(_PROBES)
    n, probe = now.lengths[:, None] * BLOCK - len(_PROBES), np.resize(_PROBES, BLOCK) * now.damping
    nodes = jnp.where(k < 0, probe, now.damping / 2 + 1j * np.pi * k) / (t * now.density)
    values, noise = transform(nodes)
    probes = jnp.abs(lax.stop_gradient(nodes[:, None] * values)[: len(_PROBES)])

    width = n / 18
    centres = (n - 6.8 * width) * np.array([[[1.0]], [[0.7]]])
    terms = jnp.where(k < 0, 0, jnp.where(k == 0, 0.5, 1))
    wide, narrow = erfc((k - centres) / (width * np.sqrt(2))) / 2 * terms
    values *= jnp.exp(1j * np.pi * (k / now.density % 2))[:, None]
    scale = jnp.exp(now.damping / (2 * now.density)) / (t * now.density)
    return now._replace(
        taken=now.taken + 1,
        series=now.series + scale * (wide @ values.real),
        change=now.change
        + lax.stop_gradient(scale) * ((wide - narrow) @ lax.stop_gradient(values)),
        rounding=now.rounding + lax.stop_gradient(scale * (wide @ noise)),
        probes=jnp.where(now.taken == 0, probes, now.probes),
    )


def invert(
    transform: AtNodes,
    t: Float[Array, ""],
    offset: Values,
    wanted: Bool[Array, " points"],
    rtol: float,
    atol: Array | float,
    blocks: Float[Array, ""],
    most_blocks: int,
    falls: bool = False,
) -> tuple[Values, Values]:
    """offset + f(t), and its error. `transform` gives F at a block of nodes, and F's noise.
    It takes at most `blocks` of them, which is at most `most_blocks`.

    If f `falls`, it bounds its own aliasing, so a lower damping serves and magnifies less noise.
    """

    def step(state: _Progress) -> _Progress:
        now = _add_block(transform, t, state.round)
        index = (now.lengths < now.taken).sum()
        series, change, rounding = now.series[index], now.change[index], now.rounding[index]
        truncation = _JUMP_FACTOR * jnp.abs(change)
        growth = jnp.exp(((2 + 1 / now.density) * _PROBES - 1) * now.damping)
        aliasing = 2 * (growth[:, None] * now.probes).min(0)
        if falls:
            aliasing = lax.stop_gradient(2 * jnp.exp(-now.damping) * jnp.abs(series))
        error, is_whole = truncation + aliasing + rounding, now.taken == now.lengths[index]
        better = is_whole & (error < state.error)
        value = jnp.where(better, offset + series, state.value)
        error = jnp.where(better, error, state.error)

        allowed = atol + rtol * jnp.abs(lax.stop_gradient(value))
        missed, left = wanted & ~(error <= allowed), state.blocks_left - 1
        aliased = missed & (aliasing > jnp.maximum(allowed / 3, rounding))
        coarse = missed & (truncation > jnp.maximum(allowed / 3, 10 * rounding))
        longer = ~is_whole | ((coarse & ~aliased).any() & (now.taken < now.lengths[-1]))
        needed = jnp.where(aliased, jnp.log(aliasing / allowed), _MOST_DAMPING).min()
        damping = jnp.minimum(
            now.damping + jnp.clip(needed, now.damping / 2.5, now.damping), _MOST_DAMPING
        )
        damp = aliased.any() & (damping > now.damping) & (left >= now.density)
        fallen = missed & (rounding > allowed / 3) & (now.probes[1] > now.probes[0])
        thicken = fallen.any() & ~damp & (now.density == 1) & (left >= _DENSITY)
        damping = jnp.where(thicken, _DENSE_DAMPING, damping)
        density = jnp.where(thicken, _DENSITY, now.density)
        following = _fresh(damping, density, jnp.maximum(density, 2), left, value)
        now = jax.tree.map(lambda a, b: jnp.where(longer, a, b), now, following)
        new = _Progress(now, value, error, left, longer | damp | thicken)
        return jax.tree.map(lambda a, b: jnp.where(state.going, a, b), new, state)

    damping = jnp.array(np.clip((2 if falls else 7) - np.log(max(rtol, 1e-300)), 14.0, 26.0))
    first = _fresh(damping, jnp.ones(()), jnp.ones(()), blocks, offset)
    unknown = jnp.full_like(offset, jnp.inf)
    start = _Progress(first, jnp.zeros_like(offset), unknown, blocks, wanted.any())
    end = bounded_while(lambda state: state.going, step, start, most_blocks)
    return end.value, end.error
