"""The rows of Sericola's Theorem 1, their weighted sums, and the derivatives of those.

The chain is uniformized, with transition matrix P. Triangle j belongs to the net rates between
low and high. Write c = b(n − 1, ·) P. A state whose net rate d is at least `high` runs up the
row, and any other runs down it:

    up:    b(n, k) = ratio b(n, k − 1) + gain c(k − 1),   gain = (high − low) / (d − low)
    down:  b(n, k) = ratio b(n, k + 1) + gain c(k),       gain = (high − low) / (high − d)

with ratio = 1 − gain. A row holds the Bernstein coefficients of a polynomial of degree n, so a
sum of rows is raised by one degree at each.

The rows come in epochs, each with its own tiling. All loops follow the rows and triangles in use,
so the backward pass is written by hand: the same recurrence, against the current. It stores one
row for each epoch, and redoes the others. Arrays end in the axis of a batch.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfluid.methods.uniformization import Uniformized
from jfluid.numerics import batch, linear, poisson, tiles
from jfluid.numerics.arrays import AnyArray, ByState, ByTime
from jfluid.numerics.tiles import Count, Slice, Tiled, Tiling, at, put

COPIES = 8
"""With its scratch, its powers and its tiles' slack, a row is held about this many times over."""

_CPU_LINES = 640  # states × models; enough to outweigh each turn of a loop, within a core's caches
_LEAST_SLICE = 1500  # numbers; a turn of a loop costs as much as a few hundred of them
_LEAST_TILE = 24  # points; carrying a result across the lanes costs as much as about five
_GPU_TILE = 8  # points; there, each turn of a loop launches kernels, and lanes cost little
_LANE_UNIT = 6  # so that 1, 2 or 3 triangles leave no lane idle


class Triangles(NamedTuple):
    """The direction, ratio and gain of each state in each triangle."""

    up: Bool[Array, "states triangles"]
    ratio: Float[Array, "states triangles"]
    gain: Float[Array, "states triangles"]


def triangles(net: Float[Array, " states"], edges: Float[Array, " edges"]) -> Triangles:
    d, low, high = net[:, None], edges[:-1], edges[1:]
    up = (d >= high) & (d > 0)
    empty = high <= low  # a run passes through unchanged
    span = jnp.where(empty, 1.0, jnp.where(up, d - low, high - d))
    ratio = jnp.where(empty, 1.0, jnp.where(up, d - high, low - d) / span)
    return Triangles(up, ratio, jnp.where(empty, 0.0, (high - low) / span))


class Extent(NamedTuple):
    """How far the rows go, and which way."""

    rows: Count
    widths: Int[AnyArray, " epochs"]  # the triangles that each epoch needs, which never rise
    complement: Bool[AnyArray, ""] = np.False_  # αPⁿ enters at the top, and not at the bottom
    settle: Float[Array, "2"] | None = None  # rtol and atol of section 3's tests, if they are on


class Room(NamedTuple):
    """What fixes the shapes."""

    cells: int  # the most rows
    area: int  # the most points that one state has in a row
    drops: bool = False  # later epochs may have fewer triangles
    by_state: bool = False  # each state gets sums of its own
    keeps_row: bool = False


class Result(NamedTuple):
    sums: Float[Array, "cells times*groups triangles"]
    row: Float[Array, "cells states triangles"]  # the last, if it is kept
    counts: Float[Array, " triangles"]  # the rows that each triangle got


class _Varied(NamedTuple):
    into: Float[Array, "width states batch"]
    gain: Float[Array, "states triangles batch"]
    start: Float[Array, "states batch"]
    means: Float[Array, "times batch"]


class _Epoch(NamedTuple):
    """The state between two epochs."""

    number: Count
    tiling: Tiling
    law: Float[Array, "states batch"]  # αPⁿ
    rows: Float[Array, "depth length states lanes batch"]  # the last few, or none
    sources: Tiled  # gain c, for the next row
    sums: Float[Array, "cells times*groups triangles batch"]
    spare: tuple[Tiled, ...]  # two for rows and two for sums, kept so that none is cleared again


def epoch_of(cells: int) -> int:
    """Up to √cells rows, which keeps both the idle points and the stored rows few."""
    return max(2 ** ((cells.bit_length() - 1) // 2), 8)


def solve(
    chain: Uniformized, model: Triangles, start: ByState, means: ByTime, extent: Extent, room: Room
) -> Result:
    """Σ_n Poisson(n; mean) b(n, ·) for each mean, with `start` as α."""
    x = _Varied(chain.into, model.gain, start, means)
    states, count = model.gain.shape
    sums = len(means) * (states if room.by_state else 1)
    shapes = (room.cells, sums, count), (room.cells, states * room.keeps_row, count), (count,)
    result = Result._make(jax.ShapeDtypeStruct(shape, float) for shape in shapes)

    def forward(is_cpu: bool, shared: tuple, constants: tuple, x: _Varied) -> Result:
        return _Sweeper(room, is_cpu, shared, constants, x).forward()

    def backward(
        is_cpu: bool, shared: tuple, constants: tuple, x: _Varied, weights: Result
    ) -> _Varied:
        return _Sweeper(room, is_cpu, shared, constants, x).backward(weights)

    numbers = COPIES * (states + sums) * room.area
    kept = 2 * (len(extent.widths) + room.cells // len(extent.widths)) * states * room.area
    models = _CPU_LINES / states
    chunks = batch.chunk_of(numbers, models), batch.chunk_of(numbers + kept, models / 4)
    both = linear.reversible(
        lambda fixed, x: batch.last(forward, result, chunks[0], *fixed, x),
        lambda fixed, x, weights: batch.last(backward, x, chunks[1], *fixed, x, weights),
    )
    return both(((chain.other, extent), (model.up, lax.stop_gradient(model.ratio))), x)


class _Sweeper:
    """One batch's run."""

    def __init__(
        self, room: Room, is_cpu: bool, shared: tuple, constants: tuple, x: _Varied
    ) -> None:
        self.is_cpu = is_cpu
        (other, extent), (up, ratio) = shared, constants
        self.room, self.chain, self.extent, self.x = room, Uniformized(other, x.into), extent, x
        self.model = Triangles(up, ratio - (x.gain - lax.stop_gradient(x.gain)), x.gain)
        self.states, self.count, self.size = x.gain.shape
        self.epoch = room.cells // len(extent.widths)
        self.groups = self.states if room.by_state else 1
        busy = min(_LEAST_SLICE / self.states / self.size, room.area / _LEAST_TILE)
        busy = busy if is_cpu else room.area / _GPU_TILE
        self.lanes = _LANE_UNIT * math.ceil(max(1.5 * self.count, busy) / _LANE_UNIT)
        widths = np.arange(1, self.count + 1)
        points = np.minimum(room.area // widths, room.cells)
        self.length = int((-(-points // (self.lanes // widths))).max())

    def _tiled(self, lines: int, *depth: int) -> Array:
        return jnp.zeros((*depth, self.length, lines, self.lanes, self.size))

    def _untiled(self, lines: int) -> Array:
        return jnp.zeros((self.room.cells, lines, self.count, self.size))

    def _plain(self, points: Count) -> Tiling:
        return Tiling(np.int64(self.count), np.int64(1), points)

    def _start(self, depth: int, sums: int) -> _Epoch:
        one, row, summed = np.int64(1), self._tiled(self.states), self._tiled(sums)
        rows, spare = self._tiled(self.states, depth), (row, row, summed, summed)
        nothing = Tiling(0 * one, one, one)
        return _Epoch(0 * one, nothing, self.x.start, rows, row, self._untiled(sums), spare)

    def _span(self, number: Count) -> tuple[Count, Count]:
        return number * self.epoch, jnp.minimum((number + 1) * self.epoch, self.extent.rows)

    def _drivers(self, first: Count, x: _Varied) -> tuple[Array, Array, Array]:
        """From the law at an epoch's start: its last law, what enters its rows, their weights."""
        step = Uniformized(self.chain.other, x.into).step_batch
        law, laws = lax.scan(lambda y, _: (step(y), y), x.start[:, None], length=self.epoch)
        side = jnp.stack([~self.extent.complement, self.extent.complement])[:, None, None]
        weights = poisson.pmf(first + np.arange(self.epoch)[:, None, None], x.means)
        return law[:, 0], laws[:, None, :, 0] * side, weights

    def _terms(self, weights: Array, y: Slice) -> Slice:
        groups = y if self.room.by_state else batch.contract(np.ones((len(y), 1, 1)), y)[None]
        return lax.collapse(weights[:, None, None] * groups, 0, 2)

    def _advance(self, state: _Epoch, last: Tiled, width: Count) -> tuple[_Epoch, tiles.Runs]:
        """An epoch's rows, from the last one before it, or if none is kept, from its sources."""
        (first, end), depth = self._span(state.number), len(state.rows)
        tiling, (scratch, powers, sums, raised) = tiles.tiling(width, end, self.lanes), state.spare
        law, ends, weights = self._drivers(first, self.x._replace(start=state.law))
        runs = tiles.prepare(*self.model, tiling, powers, self.is_cpu)
        scratch = tiles.retile(last, state.tiling, tiling, scratch)
        sums = tiles.retile(state.sums, self._plain(np.int64(self.room.cells)), tiling, sums)

        def keep(i: Count, y: Slice, n: Count, rows: Array, sources: Tiled) -> tuple[Array, Tiled]:
            is_point, place = runs.first + i <= n, n + 1 - first if depth > 1 else 0
            rows = put(rows, jnp.where(is_point, y, 0), place, i) if depth else rows
            u = jnp.where(is_point, runs.gain * self.chain.step_batch(y), 0)
            return rows, put(sources, u, i)

        def begin(i: Count, both: tuple[Array, Tiled]) -> tuple[Array, Tiled]:
            y = at(scratch, i)
            return keep(i, y, first - 1, *both) if depth else (both[0], put(both[1], y, i))

        def one(n: Count, carry: tuple) -> tuple:
            before = runs.shifted(-1, carry[0][2])

            def source(i: Count, buffers: tuple) -> tuple[Slice, tuple]:
                (rows, sources, sums, raised), k = buffers, runs.first + i
                higher = _share(k, n) * before(i, sums) + _share(n - k, n) * at(sums, i)
                return at(sources, i), (rows, sources, sums, put(raised, higher, i))

            def sink(i: Count, y: Slice, buffers: tuple) -> tuple:
                rows, sources, sums, raised = buffers
                terms = self._terms(at(weights, n - first)[: raised.shape[1]], y)
                total = jnp.where(runs.first + i <= n, at(raised, i) + terms, 0)
                return *keep(i, y, n, rows, sources), put(sums, total, i), raised

            return tiles.solve(runs, n, at(ends, n - first), source, sink, *carry)[:2]

        both = lax.fori_loop(0, tiling.length, begin, (state.rows, state.sources))
        buffers, scratch = lax.fori_loop(first, end, one, ((*both, sums, raised), scratch))
        sums = tiles.retile(buffers[2], tiling, self._plain(end), state.sums, keeps=True)
        spare = scratch, runs.powers, *buffers[2:]
        return _Epoch(state.number + 1, tiling, law, buffers[0], buffers[1], sums, spare), runs

    def _last_row(self, state: _Epoch) -> Array:
        plain = self._plain(self._span(state.number - 1)[1])
        return tiles.retile(state.rows[0], state.tiling, plain, self._untiled(self.states))

    def _watch(self, before: Array, state: _Epoch) -> tuple[Array, Count]:
        """Section 3's tests, on an epoch's change: the triangles still needed, or 0 if settled.

        Taken literally, they stop a triangle that the chain has not reached yet, and a row whose
        first entry alone has settled. So a triangle must also be falling, and the whole row still.
        """
        assert self.extent.settle is not None
        (rtol, atol), last = self.extent.settle, lax.stop_gradient(self._last_row(state).sum(1))
        still = jnp.abs(last - before)[:, 0] * state.number <= atol + rtol * last[:, 0]
        ends = (last[0, 0] > atol) & (last[state.number * self.epoch - 1, 0] <= atol)
        matters = ((last[0] > atol) | (last[0] >= before[0])).any(-1)
        matters &= np.arange(self.count) < state.tiling.segments
        needed = jnp.where(matters, np.arange(1, self.count + 1), 1).max()
        return last, needed * ~(still & ends).all()

    def _all_epochs(self, sums: int, saves: bool) -> tuple[_Epoch, Array, tuple]:
        """The end, the width of each epoch, and if it `saves`, the row and the law before each."""
        depth, is_watched = int(saves or self.room.keeps_row), self.extent.settle is not None

        def epoch(carry: tuple) -> tuple:
            state, widths, saved, watched, needed = carry
            width = jnp.minimum(at(self.extent.widths, state.number), needed)
            widths = put(widths, width, state.number)
            state = self._advance(state, state.rows[0] if depth else state.sources, width)[0]
            if saves:
                rows = _copied(state.rows[0], state.tiling.length, saved[0], state.number)
                saved = rows, put(saved[1], state.law, state.number)
            watched, needed = self._watch(watched, state) if is_watched else (watched, needed)
            return state, widths, saved, watched, needed

        def goes_on(carry: tuple) -> Array:
            return (carry[0].number * self.epoch < self.extent.rows) & (carry[-1] > 0)

        count = (len(self.extent.widths) + 1) * saves
        saved = self._tiled(self.states, count), jnp.repeat(self.x.start[None], count, 0)
        watched = self._untiled(1)[:, 0] if is_watched else None
        start = (
            self._start(depth, sums),
            0 * self.extent.widths,
            saved,
            watched,
            np.int64(self.count),
        )
        return lax.while_loop(goes_on, epoch, start)[:3]

    def forward(self) -> Result:
        end, widths, _ = self._all_epochs(len(self.x.means) * self.groups, saves=False)
        counts = self.epoch * (np.arange(self.count)[:, None] < widths).sum(1)
        counts = jnp.minimum(counts, self.extent.rows)[:, None] + jnp.zeros(self.size)
        row = self._last_row(end) if self.room.keeps_row else self._untiled(0)
        return Result(end.sums, row, counts)

    def backward(self, cotangent: Result) -> _Varied:
        end, widths, (saved, laws) = self._all_epochs(0, saves=True)
        whole = self._plain(np.int64(self.room.cells))

        def epoch(turn: Count, carry: tuple) -> tuple:
            (state, row, sums, spare, slopes), number = carry, end.number - 1 - turn
            (first, stop), later = self._span(number), state.tiling
            before = tiles.tiling(at(widths, number - 1), jnp.maximum(first, 1), self.lanes)
            state = state._replace(number=number, tiling=before, law=at(laws, number))
            scratch = _copied(saved, before.length, state.sources, source=number)
            state, runs = self._advance(
                state._replace(sources=scratch), scratch, at(widths, number)
            )
            (_, _, weights), pull = jax.vjp(
                lambda x: self._drivers(first, x), self.x._replace(start=at(laws, number))
            )

            scratch = tiles.retile(row, later, state.tiling, state.spare[0])
            row = _copied(scratch, runs.length, row)
            tiled = tiles.retile(sums, whole, state.tiling, spare[0])
            step = functools.partial(self._undo_row, runs, state.rows, weights, first, stop)
            buffers = row, tiled, spare[1], jnp.zeros_like(runs.gain), slopes.into
            by_drivers = jnp.zeros((self.epoch, 2, *slopes.start.shape)), jnp.zeros_like(weights)
            buffers, scratch, by_drivers = lax.fori_loop(
                first, stop, step, (buffers, scratch, by_drivers)
            )

            row, tiled, lowered, gain, into = buffers
            own = state.tiling.segment(self.lanes)[:, None] == np.arange(self.count)
            gain = slopes.gain + jnp.einsum("smb,mj->sjb", gain, 1.0 * own)
            (driven,) = pull((slopes.start, *by_drivers))
            slopes = _Varied(into + driven.into, gain, driven.start, slopes.means + driven.means)
            sums = tiles.retile(tiled, state.tiling, self._plain(stop), sums, keeps=True)
            state = state._replace(spare=(scratch, *state.spare[1:]))
            return state, row, sums, (tiled, lowered), slopes

        row = tiles.retile(cotangent.row, whole, end.tiling, self._tiled(self.states))
        state = end._replace(rows=self._tiled(self.states, self.epoch + 1))
        spare, slopes = (
            (self._tiled(cotangent.sums.shape[1]),) * 2,
            jax.tree.map(jnp.zeros_like, self.x),
        )
        return lax.fori_loop(0, end.number, epoch, (state, row, cotangent.sums, spare, slopes))[-1]

    def _undo_row(
        self,
        runs: tiles.Runs,
        rows: Array,
        weights: Array,
        first: Count,
        stop: Count,
        turn: Count,
        carry: tuple,
    ) -> tuple:
        """From the weights on row n and its sums, those on row n − 1 and on what made row n."""
        n, (buffers, scratch, (by_ends, by_weights)) = first + stop - 1 - turn, carry
        old, weights = n - first, at(weights, n - first)
        after, above = runs.shifted(1, buffers[1]), runs.shifted(1, rows, old + 1)

        def source(i: Count, buffers: tuple) -> tuple[Slice, tuple]:
            (row, sums, lowered, *rest, each), k = buffers, runs.first + i
            lower = _share(k + 1, n) * after(i, sums) + _share(n - k, n) * at(sums, i)
            each += at(sums, i) * self._terms(jnp.ones_like(weights), at(rows, old + 1, i))
            by_time = at(sums, i).reshape(len(weights), self.groups, self.lanes, self.size)
            u = jnp.where(k <= n, at(row, i) + batch.contract(weights[:, None, None], by_time), 0)
            return u, (row, sums, put(lowered, jnp.where(k < n, lower, 0), i), *rest, each)

        def sink(i: Count, weight: Slice, buffers: tuple) -> tuple:
            row, sums, lowered, gain, into, before, each = buffers
            upstream = jnp.where(runs.up, at(rows, old + 1, i), above(i, rows))
            change = weight * (self.chain.step_batch(before) - upstream)
            gain += jnp.where(runs.first + i < n, change, 0)
            by_row, by_into = self.chain.pull_batch(before, runs.gain * weight)
            row, sums = put(row, by_row, i), put(sums, at(lowered, i), i)
            # Read a turn ahead: XLA does not vectorise a product with P of a slice that it reads.
            return row, sums, lowered, gain, into + by_into, at(rows, old, i - 1), each

        buffers += at(rows, old, runs.length - 1), jnp.zeros_like(buffers[1][0])
        none = jnp.zeros_like(by_ends[0])
        buffers, scratch, leaving = tiles.solve(runs, n, none, source, sink, buffers, scratch, True)
        each = buffers[-1].reshape(len(weights), self.groups * self.lanes, self.size).sum(1)
        return buffers[:-2], scratch, (put(by_ends, leaving[::-1], old), put(by_weights, each, old))


def _copied(
    y: Array, length: Count, into: Array, *target: Count, source: Count | None = None
) -> Array:
    """The tiles in use, at a cost that goes by their length."""
    origin = () if source is None else (source,)
    return lax.fori_loop(0, length, lambda i, z: put(z, at(y, *origin, i), *target, i), into)


def _share(k: Int[Array, "lanes 1"], n: Count) -> Float[Array, "lanes 1"]:
    return jnp.clip(k, 0, n) / jnp.maximum(n, 1)
