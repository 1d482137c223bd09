"""Many first-order recurrences at once, in loops whose length follows the work.

A line is a chain of segments, each with the points 0..n and one direction:

    up:    y[k] = ratio y[k − 1] + u[k − 1]
    down:  y[k] = ratio y[k + 1] + u[k]

A segment starts from the value with which the one before it ended. The segments in use are cut
into tiles, one for each lane, and a loop runs along all tiles at once. The
number of lanes is fixed, so more segments or points only make that loop longer, and compile
nothing new. One pass solves each tile from 0, the results are carried across the lanes, and a
second pass adds what entered each tile. Nothing is subtracted.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jfluid.jaxtools.arrays import AnyArray
from jfluid.jaxtools.either import jnp, lax

T = TypeVar("T")
Count: TypeAlias = Int[AnyArray, ""]
Tiled = Float[Array, "length lines lanes batch"]
Slice = Float[Array, "lines lanes batch"]
Ends = Float[Array, "2 lines batch"]

_NOWHERE = 2**30


class Tiling(NamedTuple):
    """Which points the lanes hold. It must be the same for a whole batch."""

    segments: Count
    tiles: Count  # in each segment
    length: Count  # of each tile

    def segment(self, lanes: int) -> Int[Array, " lanes"]:
        return lax.div(np.arange(lanes), self.tiles)

    def first(self, lanes: int) -> Int[Array, " lanes"]:
        """The k of each lane's first point."""
        k = lax.rem(np.arange(lanes), self.tiles) * self.length
        return jnp.where(self.segment(lanes) < self.segments, k, _NOWHERE)


def tiling(segments: Count, points: Count, lanes: int) -> Tiling:
    """The shortest tiles that hold so many points of so many segments."""
    tiles = lax.div(np.int64(lanes), segments)
    return Tiling(segments, tiles, lax.div(points + tiles - 1, tiles))


def retile(y: Tiled, old: Tiling, new: Tiling, into: Tiled, keeps: bool = False) -> Tiled:
    """The same points in other tiles, with 0 where there were none. Moving back is the transpose.

    With `keeps`, a segment that `old` lacks stays as it is in `into`.
    """
    lanes, lines = into.shape[2], y.shape[2] * np.arange(y.shape[1])[:, None]
    segment, first, points = new.segment(lanes), new.first(lanes), lax.collapse(y, 0, 3)

    def move(i: Count, into: Tiled) -> Tiled:
        tile, place = lax.div(first + i, old.length), lax.rem(first + i, old.length)
        index = place * y.shape[1] * y.shape[2] + segment * old.tiles + tile + lines
        moved = jnp.where((tile < old.tiles)[:, None], points.at[index].get(mode="clip"), 0)
        return put(
            into,
            jnp.where((segment < old.segments)[:, None], moved, at(into, i) if keeps else 0),
            i,
        )

    return lax.fori_loop(0, new.length, move, into) if y.size else into


def at(array: Array, *indices: Count | int) -> Array:
    """`array[indices]`, without the arithmetic for negative ones."""
    rest = array.shape[len(indices) :]
    start, sizes = (*indices, *[0] * len(rest)), (*[1] * len(indices), *rest)
    return lax.dynamic_slice(array, start, sizes, allow_negative_indices=False).reshape(rest)


def put(array: Array, value: Array, *indices: Count | int) -> Array:
    """The array with `value` at these indices."""
    start, value = (*indices, *[0] * value.ndim), lax.expand_dims(value, range(len(indices)))
    return lax.dynamic_update_slice(array, value, start, allow_negative_indices=False)


class Runs(NamedTuple):
    """The direction of each line in each lane, and the powers of its ratio."""

    up: Bool[Array, "lines lanes batch"]
    ratio: Slice
    gain: Slice
    powers: Tiled
    whole: Slice  # the power for a whole tile
    first: Int[Array, "lanes 1"]
    length: Count
    is_cpu: bool

    def shifted(self, offset: int, y: Array, *indices: Count) -> Callable[[Count, Array], Slice]:
        """Reads the points k + offset of y, which at the end of a tile lie in the next lane."""
        wrapped = jnp.roll(at(y, *indices, 0 if offset > 0 else self.length - 1), -offset, 1)

        def read(i: Count, y: Array) -> Slice:
            is_beyond = (i + offset < 0) | (i + offset == self.length)
            return jnp.where(is_beyond, wrapped, at(y, *indices, i + offset))

        return read


def prepare(
    up: Array, ratio: Array, gain: Array, tiling: Tiling, powers: Tiled, is_cpu: bool
) -> Runs:
    """From values for each line and segment. The gain is 1 − ratio, to full precision."""
    lanes = powers.shape[2]
    up, ratio, gain = (a.at[:, tiling.segment(lanes)].get(mode="clip") for a in (up, ratio, gain))

    def tabulate(i: Count, state: tuple[Tiled, Slice]) -> tuple[Tiled, Slice]:
        return put(state[0], state[1], i), state[1] * ratio

    powers, whole = lax.fori_loop(0, tiling.length, tabulate, (powers, jnp.ones_like(ratio)))
    return Runs(up, ratio, gain, powers, whole, tiling.first(lanes)[:, None], tiling.length, is_cpu)


def _across(up: Array, decay: Slice, added: Slice, ends: Ends, is_cpu: bool) -> tuple[Slice, Ends]:
    """What enters each lane, and what leaves the line upward and downward.

    A lane turns what enters it into decay · that + added. Lanes of the other direction are
    passed unchanged.
    """

    def both_ways(each: Slice, neutral: float) -> Float[Array, "lanes 2 lines batch"]:
        rising, falling = jnp.where(up, each, neutral), jnp.where(up, neutral, each)[:, ::-1]
        return jnp.moveaxis(jnp.stack([rising, falling]), 2, 0)

    def cross(value: Ends, lane: tuple[Ends, Ends]) -> tuple[Ends, Ends]:
        return lane[0] * value + lane[1], value

    def join(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return then[0] * first[0], cross(first[1], then)[0]

    lanes = both_ways(decay, 1.0), both_ways(added, 0.0)
    if is_cpu:
        left, entered = lax.scan(cross, ends, lanes)
    else:  # more work, in far fewer steps
        leaving = cross(ends, lax.associative_scan(join, lanes))[0]
        left, entered = leaving[-1], jnp.concatenate([ends[None], leaving[:-1]])
    return jnp.where(up, entered[:, 0].swapaxes(0, 1), entered[::-1, 1].swapaxes(0, 1)), left


def solve(
    runs: Runs,
    n: Count,
    ends: Ends,
    source: Callable[[Count, T], tuple[Slice, T]],
    sink: Callable[[Count, Slice, T], T],
    state: T,
    scratch: Tiled,
    transposed: bool = False,
) -> tuple[T, Tiled, Ends]:
    """Solve for the points 0..n. `source` gives the slices of u, and `sink` takes those of y.

    u must be 0 from point n on, and y means nothing beyond n. `ends` enter the upward and the
    downward segments, and what leaves them is returned. The transpose takes weights on y, and
    gives those on u. XLA updates an array in place only if no pass both reads and writes it.
    """
    up, lag = runs.up ^ transposed, int(transposed)

    def ratio(i: Count) -> Slice:
        return jnp.where((runs.first + i < n) & (i < runs.length), runs.ratio, 1)

    def from_zero(i: Count, carry: tuple[T, Tiled, Slice]) -> tuple[T, Tiled, Slice]:
        (u, state), scratch, total = source(i, carry[0]), *carry[1:]
        total = jnp.where(up, ratio(i - lag) * total + u, total + at(runs.powers, i) * u)
        return state, put(scratch, jnp.where(up, total, u), i), total

    start = state, scratch, jnp.zeros_like(runs.ratio)
    state, scratch, added = lax.fori_loop(0, runs.length, from_zero, start)
    added = added * (jnp.where(up, ratio(runs.length - 1), 1) if transposed else 1)
    partial = jnp.where(runs.first < n, at(runs.powers, lax.rem(n, runs.length)), 1)
    decay = jnp.where(runs.first + runs.length <= n, runs.whole, partial)
    entering, leaving = _across(up, decay, added, ends, runs.is_cpu)

    def kept(i: Count) -> Slice:
        return jnp.where((i >= 0) & (i < runs.length), at(scratch, i), 0)

    def from_boundary(turn: Count, carry: tuple[T, Slice]) -> tuple[T, Slice]:
        i, (state, later) = runs.length - 1 - turn, carry
        rising = kept(i + lag - 1) + at(runs.powers, i) * entering
        y = jnp.where(up, rising, kept(i + lag) + ratio(i + lag) * later)
        return sink(i, y, state), y

    return lax.fori_loop(0, runs.length, from_boundary, (state, entering))[0], scratch, leaving
