"""The derivatives of `rows.py`, in reverse mode: the same recurrence, against the current.

It is written by hand, since the loops have no fixed length. It stores one row for each epoch, and
redoes the others.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jfluid.jaxtools import batch
from jfluid.methods.rows import Forward, Result, Varied, copied, share
from jfluid.numerics import tiles
from jfluid.numerics.tiles import Count, Slice, at, put


class Backward(Forward):
    """From weights on a run's results, those on its inputs."""

    def backward(self, cotangent: Result) -> Varied:
        end, widths, (saved, laws) = self._all_epochs(0, saves=True)
        whole = self._plain(np.int64(self.room.cells))

        def epoch(turn: Count, carry: tuple) -> tuple:
            (state, row, sums, spare, slopes), number = carry, end.number - 1 - turn
            (first, stop), later = self._span(number), state.tiling
            before = tiles.tiling(at(widths, number - 1), jnp.maximum(first, 1), self.lanes)
            state = state._replace(number=number, tiling=before, law=at(laws, number))
            scratch = copied(saved, before.length, state.sources, source=number)
            state, runs = self._advance(
                state._replace(sources=scratch), scratch, at(widths, number)
            )
            (_, _, weights), pull = jax.vjp(
                lambda x: self._drivers(first, x), self.x._replace(start=at(laws, number))
            )

            scratch = tiles.retile(row, later, state.tiling, state.spare[0])
            row = copied(scratch, runs.length, row)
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
            slopes = Varied(into + driven.into, gain, driven.start, slopes.means + driven.means)
            sums = tiles.retile(tiled, state.tiling, self._plain(stop), sums, keeps=True)
            state = state._replace(spare=(scratch, *state.spare[1:]))
            return state, row, sums, (tiled, lowered), slopes

        row = tiles.retile(cotangent.row, whole, end.tiling, self._tiled(self.states))
        state = end._replace(rows=self._tiled(self.states, self.epoch + 1))
        spare = (self._tiled(cotangent.sums.shape[1]),) * 2
        slopes = jax.tree.map(jnp.zeros_like, self.x)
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
            lower = share(k + 1, n) * after(i, sums) + share(n - k, n) * at(sums, i)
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
