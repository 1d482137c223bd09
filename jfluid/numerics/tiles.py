"""Many first-order recurrences at once, as small matrix products.

A line is a chain of segments, each with the points 0..n and one direction:

    up:    y[k] = ratio y[k − 1] + u[k − 1]
    down:  y[k] = ratio y[k + 1] + u[k]

A segment starts from the value with which the one before it ended. A loop over k is slow in XLA,
so a segment is cut into about √n tiles. One Toeplitz matrix solves every tile from a zero
boundary, a second carries the results across the tiles, a short loop carries them across the
segments, and the boundary values are added last. Nothing is subtracted.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Tiled = Float[Array, "lines segments inner tiles"]
Each = Float[Array, "lines segments"]
Ends = Float[Array, " lines"]


class Runs(NamedTuple):
    """The powers of each segment's ratio."""

    up: Bool[Array, "lines segments"]
    near: Float[Array, "lines segments inner+1"]  # ratio^i
    far: Float[Array, "lines segments tiles"]  # ratio^(inner m)
    # Each is a pair, for `solve` and its transpose. An extra row gives what leaves the tile.
    within: tuple[Float[Array, "lines segments inner+1 inner"], ...]
    across: tuple[Float[Array, "lines segments tiles tiles"], ...]


def tile_size(points: int) -> int:
    """A power of two near √points. The number of points must be a multiple of it."""
    return 2 ** int(math.log2(points) / 2 + 0.3)


def tile(y: Float[Array, "*b points"]) -> Float[Array, "*b inner tiles"]:
    """Cut the last axis into tiles."""
    return y.reshape(*y.shape[:-1], -1, tile_size(y.shape[-1])).swapaxes(-1, -2)


def untile(y: Float[Array, "*b inner tiles"]) -> Float[Array, "*b points"]:
    """Undo `tile`."""
    return y.swapaxes(-1, -2).reshape(*y.shape[:-2], -1)


def points(y: Tiled) -> Int[Array, "inner tiles"]:
    """The k of each entry."""
    inner, tiles = y.shape[-2:]
    return jnp.arange(inner)[:, None] + inner * jnp.arange(tiles)


def upstream(up: Bool[Array, "lines segments"], y: Tiled) -> Tiled:
    """For each u[k], the y that the recurrence multiplies by the ratio."""
    wrapped = jnp.pad(y[..., :1, 1:], [(0, 0)] * 3 + [(0, 1)])
    return jnp.where(up[..., None, None], y, jnp.concatenate([y[..., 1:, :], wrapped], -2))


def prepare(up: Bool[Array, "lines segments"], ratio: Each, gain: Each, size: int) -> Runs:
    """Tabulate the powers for at most `size` points. The gain is 1 − ratio, to full precision."""
    ratio, gain, inner = ratio[..., None], gain[..., None], tile_size(size)

    def powers(exponents: np.ndarray) -> Array:
        small = gain < 0.25  # XLA's log1p loses two digits near -0.4
        slow = jnp.exp(exponents * jnp.log1p(-jnp.where(small, gain, 0.0)))
        # The floor keeps the derivatives of 0^0 and 0^1 finite.
        return jnp.where(small, slow, (ratio + 1e-150) ** jnp.asarray(exponents))

    def toeplitz(powers: Array, rising: np.ndarray, falling: np.ndarray) -> Array:
        table = jnp.pad(powers, [(0, 0), (0, 0), (0, 1)])  # a negative lag reads this zero
        rising, falling = np.maximum(rising, -1), np.maximum(falling, -1)
        return jnp.where(up[..., None, None], table[..., rising], table[..., falling])

    near, far = powers(np.arange(inner + 1)), powers(np.arange(0, size, inner))
    i, m = np.arange(inner), np.arange(size // inner)
    lag, gap = i[:, None] - i, m[:, None] - m
    within = (
        toeplitz(near, np.vstack([lag - 1, i[::-1]]), np.vstack([-lag, i])),
        toeplitz(near, np.vstack([-lag - 1, i]), np.vstack([lag, i[::-1]])),
    )
    across = toeplitz(far, gap - 1, -gap - 1), toeplitz(far, -gap - 1, gap - 1)
    return Runs(up, near, far, within, across)


def _pick(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, -1, False, allow_negative_indices=False)


def _chain(up: Array, decay: Each, added: Each, bottom: Ends, top: Ends) -> tuple[Each, Array]:
    """What enters each segment, and leaves the line upward and downward.

    A segment turns what enters it into decay · that + added. Lines pass segments of the other
    direction unchanged.
    """

    def both_ways(each: Each, neutral: float) -> Float[Array, "segments 2 lines"]:
        return jnp.stack([jnp.where(up, each, neutral).T, jnp.where(up, neutral, each).T[::-1]], 1)

    def cross(value: Array, segment: tuple[Array, Array]) -> tuple[Array, Array]:
        return segment[0] * value + segment[1], value

    segments = both_ways(decay, 1.0), both_ways(added, 0.0)
    left, entered = lax.scan(cross, jnp.stack([bottom, top]), segments, unroll=up.shape[1] <= 4)
    return jnp.where(up, entered[:, 0].T, entered[::-1, 1].T), left


def solve(runs: Runs, u: Tiled, n: Int[Array, ""], bottom: Ends, top: Ends) -> Tiled:
    """y, which is 0 beyond point n. u must be 0 from point n on.

    A line's upward segments start from `bottom`, and its downward ones from `top`.
    """
    inner, tiles = u.shape[-2:]
    last_tile, last_point = n // inner, n % inner
    up, near, across = runs.up[..., None], runs.near, runs.across[0]

    local = runs.within[0] @ u
    local, leaving = local[..., :-1, :], local[..., -1, :]
    carried = (across @ leaving[..., None])[..., 0]

    partial = _pick(near, last_point)
    at_end = _pick(_pick(local, last_tile), last_point) + partial * _pick(carried, last_tile)
    at_start = leaving[..., 0] + near[..., -1] * carried[..., 0]
    added = jnp.where(runs.up, at_end, at_start)
    boundary = _chain(runs.up, partial * _pick(runs.far, last_tile), added, bottom, top)[0]

    boundary = boundary[..., None]
    carried += boundary * jnp.where(up, runs.far, partial[..., None] * _pick(across, last_tile))
    entry = jnp.where(up, near[..., :-1], near[..., :0:-1])
    # A downward run enters in the middle of the last tile.
    stub = jnp.where(up, 0.0, boundary * near[..., jnp.maximum(last_point - jnp.arange(inner), 0)])
    y = local + entry[..., None] * carried[..., None, :]
    y += stub[..., None] * (jnp.arange(tiles) == last_tile)
    return jnp.where(points(y) <= n, y, 0.0)


def solve_transposed(runs: Runs, v: Tiled, n: Int[Array, ""]) -> tuple[Tiled, Ends, Ends]:
    """The transpose of `solve`: the same sweeps, against the current. v must be 0 beyond n."""
    inner, tiles = v.shape[-2:]
    last_tile, last_point = n // inner, n % inner
    up, near, across = runs.up[..., None], runs.near, runs.across[1]

    local = runs.within[1] @ v
    local, leaving = local[..., :-1, :], local[..., -1, :]
    carried = (across @ leaving[..., None])[..., 0]

    partial = _pick(near, last_point)
    at_end = _pick(_pick(local, last_tile), last_point)
    at_end += _pick(near, last_point + 1) * _pick(carried, last_tile)
    at_start = leaving[..., 0] + near[..., -1] * carried[..., 0]
    added, zero = jnp.where(runs.up, at_start, at_end), jnp.zeros(len(v))
    boundary, (top, bottom) = _chain(
        ~runs.up, partial * _pick(runs.far, last_tile), added, zero, zero
    )

    boundary = boundary[..., None]
    from_end = partial[..., None] * _pick(across, last_tile)
    carried += boundary * jnp.where(up, from_end, near[..., -2:-1] * across[..., 0])
    entry = jnp.where(up, near[..., -2::-1], near[..., 1:])
    backward = near[..., jnp.maximum(last_point - 1 - jnp.arange(inner), 0)]
    stub = boundary * jnp.where(up, backward, near[..., :-1])
    u = local + entry[..., None] * carried[..., None, :]
    u += stub[..., None] * (jnp.arange(tiles) == jnp.where(up, last_tile, 0))[..., None, :]
    return jnp.where(points(u) < n, u, 0.0), bottom, top
