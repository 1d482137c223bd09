"""The rows of Sericola's Theorem 1, and their weighted sums.

The chain is uniformized, with transition matrix P. Triangle j belongs to the net rates between
low and high. Write c = b(n − 1, ·) P. A state whose net rate d is at least `high` runs up the
row, and any other runs down it:

    up:    b(n, k) = ratio b(n, k − 1) + gain c(k − 1),   gain = (high − low) / (d − low)
    down:  b(n, k) = ratio b(n, k + 1) + gain c(k),       gain = (high − low) / (high − d)

with ratio = 1 − gain. A row holds the Bernstein coefficients of a polynomial of degree n, so a
sum of rows is raised by one degree at each.

The rows come in epochs, each with its own tiling. All loops follow the rows and triangles in use.
Arrays end in the axis of a batch.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jfluid.jaxtools import batch
from jfluid.jaxtools.arrays import AnyArray
from jfluid.jaxtools.either import jnp, lax
from jfluid.methods.uniformization import Uniformized
from jfluid.numerics import poisson, tiles
from jfluid.numerics.tiles import Count, Slice, Tiled, Tiling, at, put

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


class Varied(NamedTuple):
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


class Forward:
    """One batch's run."""

    def __init__(
        self, room: Room, is_cpu: bool, shared: tuple, constants: tuple, x: Varied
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

    def _drivers(self, first: Count, x: Varied) -> tuple[Array, Array, Array]:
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
                higher = share(k, n) * before(i, sums) + share(n - k, n) * at(sums, i)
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
        matters = matters & (np.arange(self.count) < state.tiling.segments)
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
                rows = copied(state.rows[0], state.tiling.length, saved[0], state.number)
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


def copied(
    y: Array, length: Count, into: Array, *target: Count, source: Count | None = None
) -> Array:
    """The tiles in use, at a cost that goes by their length."""
    origin = () if source is None else (source,)
    return lax.fori_loop(0, length, lambda i, z: put(z, at(y, *origin, i), *target, i), into)


def share(k: Int[Array, "lanes 1"], n: Count) -> Float[Array, "lanes 1"]:
    return jnp.clip(k, 0, n) / jnp.maximum(n, 1)
