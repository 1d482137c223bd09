"""Laplace inversion that knows its error, for functions that are not negative.

The trapezoidal rule on the line Re s = A / 2t gives

    f(t) + e^{−A} f(3t) + ... = (e^{A/2} / t) Σ′_k (−1)^k Re F((A + 2πik) / 2t),

and one of the filters of `filters.py` ends the series. There are three errors.

Truncation is estimated by the filters.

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
from jaxtyping import Array, Bool, Complex, Float, PyTree

from jfluid.jaxtools.arrays import Reals
from jfluid.jaxtools.tracing import any_in_batch
from jfluid.numerics import filters, phasors
from jfluid.numerics.adaptive import adaptive_sum
from jfluid.numerics.filters import Corners, Values
from jfluid.numerics.products import stored

AtNodes = Callable[[PyTree, Complex[Array, " nodes"]], tuple[Complex[Array, "nodes points"], Array]]

BLOCK = 48
"""The nodes that are evaluated together. A smooth function needs one block."""

_PROBES = np.array([0.02, 0.08, 0.2, 0.4])  # σt / A
_FEWEST_LENGTHS = 8
_MOST_DAMPING = 400.0
_DENSITY, _DENSE_DAMPING = 8.0, 36.0


class Task(NamedTuple):
    """The inversion of one model's transform at one time."""

    model: PyTree
    t: Float[Array, ""]
    offset: Values  # added to f, and so part of the size that rtol is relative to
    wanted: Bool[Array, " points"]
    blocks: Float[Array, ""]  # the most that it may take
    corners: Corners


class _Round(NamedTuple):
    """One A and l. The sums are kept for every length of the series, so no node is taken twice."""

    damping: Float[Array, ""]
    density: Float[Array, ""]
    lengths: Float[Array, " lengths"]  # in blocks
    taken: Float[Array, ""]
    sums: Float[Array, "lengths sums points"]
    rounding: Float[Array, "lengths points"]
    probes: Float[Array, "probes points"]  # σ F(σ), a mean of f over the times up to 1 / σ


class _Taken(NamedTuple):
    """The blocks that were taken, and those from which each point has its value."""

    blocks: Float[Array, "blocks 3"]  # A, l, and the place in the series
    first: Values
    length: Values
    side: Values
    error: Values


class _Progress(NamedTuple):
    round: _Round
    series: Values
    choice: _Taken
    spent: Float[Array, ""]
    going: Bool[Array, ""]


def _fresh(damping: Array, density: Array, lengths: Array, like: Values) -> _Round:
    zero = jnp.zeros((len(lengths), len(like)))
    sums = jnp.zeros((len(lengths), filters.SUMS, len(like))), zero, zero[: len(_PROBES)]
    return _Round(damping, density, lengths, jnp.zeros(()), *sums)


def _block(
    transform: AtNodes, task: Task, damping: Array, density: Array, place: Array
) -> tuple[Array, Array, Array, Array]:
    """The k of a block, the terms of the series and their noise, and σ F(σ) at its first nodes."""
    k, span = place * BLOCK + np.arange(BLOCK) - len(_PROBES), task.t * density
    nodes = jnp.where(k < 0, np.resize(_PROBES, BLOCK) * damping, damping / 2 + 1j * np.pi * k)
    values, noise = transform(task.model, nodes := nodes * (1 / span))
    probes = jnp.abs((nodes[:, None] * values)[: len(_PROBES)].real)
    scale = jnp.where(k < 0, 0, jnp.where(k == 0, 0.5, 1)) * jnp.exp(damping / (2 * density)) / span
    turned = scale * lax.complex(*phasors.cos_and_sin(np.pi * (k / density % 2)))
    return k, stored(turned[:, None] * values), scale[:, None] * noise, probes


def _terms(blocks: Reals) -> Reals:
    return blocks * BLOCK - len(_PROBES)


def _add_block(transform: AtNodes, task: Task, now: _Round) -> _Round:
    k, terms, noise, probes = _block(transform, task, now.damping, now.density, now.taken)
    sums, rounding = filters.sums(k / _terms(now.lengths)[:, None], terms, noise)
    return now._replace(
        taken=now.taken + 1,
        sums=now.sums + sums,
        rounding=now.rounding + rounding,
        probes=jnp.where(now.taken == 0, probes, now.probes),
    )


def invert(
    transform: AtNodes,
    task: Task,
    rtol: float,
    atol: float,
    most_blocks: int,
    numbers: float,
    falls: bool = False,
    cancels: bool = False,
) -> tuple[Values, Values]:
    """offset + f(t), and its error. `task.blocks` is at most `most_blocks`.

    `transform(model, nodes)` gives F and its noise, and holds so many `numbers` at once. If f
    `falls`, it bounds its own aliasing, so a lower damping serves and magnifies less noise. If F
    `cancels`, its noise may call for dense nodes although f was never larger.
    """

    def term(task: Task, choice: _Taken, i: Array) -> Values:
        k, terms, _, _ = _block(transform, task, *choice.blocks[i])
        is_used = (choice.first <= i) & (i < choice.first + choice.length)
        weights = filters.weights(k[:, None] / _terms(choice.length), choice.side)
        return jnp.where(is_used, (weights * terms).real.sum(0), 0)

    def search(task: Task) -> tuple[Values, Array, _Taken]:
        return _search(transform, task, rtol, atol, most_blocks, falls, cancels)

    series, choice = adaptive_sum(search, term, task, numbers)
    return task.offset + series, choice.error


def _search(
    transform: AtNodes,
    task: Task,
    rtol: float,
    atol: float,
    most_blocks: int,
    falls: bool,
    cancels: bool,
) -> tuple[Values, Float[Array, ""], _Taken]:
    lengths = 2.0 ** np.arange(max(most_blocks.bit_length(), _FEWEST_LENGTHS))

    def step(state: _Progress) -> _Progress:
        old, count, now = state.choice, state.spent + 1, _add_block(transform, task, state.round)
        index = (now.lengths < now.taken).sum()
        span, rounding = task.t * now.density, now.rounding[index]
        damped = 1 / (1 / task.corners.layer + now.damping / (2 * span))
        corners = task.corners._replace(layer=damped).in_units_of(span / _terms(now.taken))
        series, truncation, side = stored(jnp.stack(filters.best(now.sums[index], corners)))
        growth = jnp.exp(((2 + 1 / now.density) * _PROBES - 1) * now.damping)
        aliasing = 2 * (growth[:, None] * now.probes).min(0)
        if falls:
            aliasing = 2 * jnp.exp(-now.damping) * jnp.abs(series)
        error, is_whole = truncation + aliasing + rounding, now.taken == now.lengths[index]
        series, *best = (
            jnp.where(is_whole & (error < old.error), a, b)
            for a, b in zip(
                (series, count - now.taken, now.taken, side, error),
                (state.series, *old[1:]),
                strict=True,
            )
        )
        block = jnp.stack([now.damping, now.density, state.round.taken])
        is_this = np.arange(most_blocks)[:, None] == state.spent
        choice = _Taken(jnp.where(is_this, block, old.blocks), *best)

        allowed = atol + rtol * jnp.abs(task.offset + series)
        missed, left = task.wanted & ~(choice.error <= allowed), task.blocks - count
        aliased = missed & (aliasing > jnp.maximum(allowed / 3, rounding))
        coarse = missed & (truncation > jnp.maximum(allowed / 3, 10 * rounding))
        longer = ~is_whole | ((coarse & ~aliased).any() & (now.taken < now.lengths[-1]))
        needed = jnp.where(aliased, jnp.log(aliasing / allowed), _MOST_DAMPING).min()
        damping = jnp.minimum(
            now.damping + jnp.clip(needed, now.damping / 2.5, now.damping), _MOST_DAMPING
        )
        damp = aliased.any() & (damping > now.damping) & (left >= now.density)
        fallen = missed & (rounding > allowed / 3) & (cancels | (now.probes[1] > now.probes[0]))
        thicken = fallen.any() & ~damp & (now.density == 1) & (left >= _DENSITY)
        damping = jnp.where(thicken, _DENSE_DAMPING, damping)
        density = jnp.where(thicken, _DENSITY, now.density)
        following = _fresh(
            damping, density, jnp.clip(lengths, jnp.maximum(density, 2), left), series
        )
        now = jax.tree.map(lambda a, b: jnp.where(longer, a, b), now, following)
        new = _Progress(now, series, choice, count, (longer | damp | thicken) & (left > 0))
        return jax.tree.map(lambda a, b: jnp.where(state.going, a, b), new, state)

    damping = jnp.array(np.clip((2 if falls else 7) - np.log(max(rtol, 1e-300)), 14.0, 26.0))
    zero = jnp.zeros_like(task.offset)
    first = _fresh(damping, jnp.ones(()), jnp.minimum(lengths, task.blocks), zero)
    choice = _Taken(jnp.ones((most_blocks, 3)), zero - 1, zero + 1, zero, zero + jnp.inf)
    start = _Progress(first, zero, choice, jnp.zeros(()), task.wanted.any())
    end = lax.while_loop(lambda state: any_in_batch(state.going), step, start)
    return end.series, (end.choice.first + end.choice.length).max(), end.choice
