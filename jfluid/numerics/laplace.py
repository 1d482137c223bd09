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
from typing import NamedTuple, TypeVar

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

T = TypeVar("T", bound=tuple)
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


class _Best(NamedTuple):
    """Each point's best sum so far, and the blocks that it came from."""

    series: Values
    first: Values
    length: Values
    side: Values  # of its filter
    error: Values


class _Taken(NamedTuple):
    """The record of a search, from which a derivative repeats its sums."""

    blocks: Float[Array, "blocks 3"]  # A, l, and the place in the series
    best: _Best


class _Progress(NamedTuple):
    round: _Round
    best: _Best
    blocks: Float[Array, "blocks 3"]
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

    def term(task: Task, taken: _Taken, i: Array) -> Values:
        best = taken.best
        k, terms, _, _ = _block(transform, task, *taken.blocks[i])
        is_used = (best.first <= i) & (i < best.first + best.length)
        weights = filters.weights(k[:, None] / _terms(best.length), best.side)
        return jnp.where(is_used, (weights * terms).real.sum(0), 0)

    def search(task: Task) -> tuple[Values, Array, _Taken]:
        return _search(transform, task, rtol, atol, most_blocks, falls, cancels)

    series, taken = adaptive_sum(search, term, task, numbers)
    return task.offset + series, taken.best.error


class _Errors(NamedTuple):
    """Of each point's sum, at the length that is now due."""

    truncation: Values
    aliasing: Values
    rounding: Values


class _Decision(NamedTuple):
    """What follows a block. Flags are 0 or 1, so that all of it fits one array."""

    lengthens: Float[Array, ""]  # the round goes on
    going: Float[Array, ""]
    damping: Float[Array, ""]  # of the next round
    density: Float[Array, ""]


def _together(values: T) -> T:
    """The same named tuple of arrays, computed by one kernel. XLA would compile one for each."""
    return type(values)(*stored(jnp.stack(values, dtype=float)))


def _sum_so_far(task: Task, now: _Round, falls: bool) -> tuple[Values, Values, _Errors]:
    """The series at the next whole length, the side of its filter, and its errors."""
    index = (now.lengths < now.taken).sum()
    span = task.t * now.density
    damped_layer = 1 / (1 / task.corners.layer + now.damping / (2 * span))
    corners = task.corners._replace(layer=damped_layer).in_units_of(span / _terms(now.taken))
    series, truncation, side = filters.best(now.sums[index], corners)
    if falls:
        aliasing = 2 * jnp.exp(-now.damping) * jnp.abs(series)
    else:
        growth = jnp.exp(((2 + 1 / now.density) * _PROBES - 1) * now.damping)
        aliasing = 2 * (growth[:, None] * now.probes).min(0)
    series, side, *errors = stored(
        jnp.stack([series, side, truncation, aliasing, now.rounding[index]])
    )
    return series, side, _Errors(*errors)


def _decide(
    now: _Round, errors: _Errors, allowed: Values, missed: Array, left: Array, cancels: bool
) -> _Decision:
    """Attack the error that dominates at the points that still miss, with the blocks `left`."""
    truncation, aliasing, rounding = errors
    is_aliased = missed & (aliasing > jnp.maximum(allowed / 3, rounding))
    is_coarse = missed & (truncation > jnp.maximum(allowed / 3, 10 * rounding))
    was_larger = cancels | (now.probes[1] > now.probes[0])
    is_noisy = missed & (rounding > allowed / 3) & was_larger

    # Truncation: double the series.
    is_whole = (now.lengths == now.taken).any()
    lengthens = ~is_whole | ((is_coarse & ~is_aliased).any() & (now.taken < now.lengths[-1]))

    # Aliasing: raise A by what the nearest point lacks, and by 40% to 100%.
    lacking = jnp.where(is_aliased, jnp.log(aliasing / allowed), _MOST_DAMPING).min()
    raised = now.damping + jnp.clip(lacking, now.damping / 2.5, now.damping)
    raised = jnp.minimum(raised, _MOST_DAMPING)
    damps = is_aliased.any() & (raised > now.damping) & (left >= now.density)

    # Rounding: take denser nodes, once.
    thickens = is_noisy.any() & ~damps & (now.density == 1) & (left >= _DENSITY)
    return _Decision(
        lengthens=lengthens,
        going=(lengthens | damps | thickens) & (left > 0),
        damping=jnp.where(thickens, _DENSE_DAMPING, raised),
        density=jnp.where(thickens, _DENSITY, now.density),
    )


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
        now = _add_block(transform, task, state.round)
        spent = state.spent + 1
        series, side, errors = _sum_so_far(task, now, falls)

        # Each point keeps its best result.
        error = errors.truncation + errors.aliasing + errors.rounding
        candidate = _Best(series, spent - now.taken, now.taken, side, error)
        is_better = (now.lengths == now.taken).any() & (candidate.error < state.best.error)
        best = _together(_select(is_better, candidate, state.best))
        block = jnp.stack([now.damping, now.density, state.round.taken])
        blocks = jnp.where(np.arange(most_blocks)[:, None] == state.spent, block, state.blocks)

        allowed = atol + rtol * jnp.abs(task.offset + best.series)
        missed = task.wanted & ~(best.error <= allowed)
        left = task.blocks - spent
        decision = _together(_decide(now, errors, allowed, missed, left, cancels))
        next_lengths = jnp.clip(lengths, jnp.maximum(decision.density, 2), left)
        following = _fresh(decision.damping, decision.density, next_lengths, series)
        now = _select(decision.lengthens > 0, now, following)
        return _select(state.going, _Progress(now, best, blocks, spent, decision.going > 0), state)

    damping = jnp.array(np.clip((2 if falls else 7) - np.log(max(rtol, 1e-300)), 14.0, 26.0))
    zero = jnp.zeros_like(task.offset)
    start = _Progress(
        round=_fresh(damping, jnp.ones(()), jnp.minimum(lengths, task.blocks), zero),
        best=_Best(series=zero, first=zero - 1, length=zero + 1, side=zero, error=zero + jnp.inf),
        blocks=jnp.ones((most_blocks, 3)),
        spent=jnp.zeros(()),
        going=task.wanted.any(),
    )
    end = lax.while_loop(lambda state: any_in_batch(state.going), step, start)
    return end.best.series, (end.best.first + end.best.length).max(), _Taken(end.blocks, end.best)


def _select(flags: Array, if_set: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(flags, a, b), if_set, otherwise)
