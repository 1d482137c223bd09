"""The sums of `rows.py` for one model, as a function that JAX can batch and differentiate."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from jfluid.jaxtools import batch, linear, native
from jfluid.jaxtools.arrays import ByState, ByTime
from jfluid.methods.row_loops import Looped
from jfluid.methods.row_loops_backward import LoopedBackward
from jfluid.methods.rows import Extent, Forward, Result, Room, Triangles, Varied
from jfluid.methods.rows_backward import Backward
from jfluid.methods.uniformization import Uniformized

COPIES = 8
"""With its scratch, its powers and its tiles' slack, a row is held about this many times over."""

_CPU_LINES = 640  # states × models; enough to outweigh each turn of a loop, within a core's caches
_POINT = 192  # the same in plain loops, where P and a few points should fit the innermost cache
_MOST_ALONE = 512  # rows; in a longer run of one model, tiles vectorise better

MOST_LOOPED = 16
"""The states up to which plain loops, which treat P as dense, are quicker than tiles."""


def solve(
    chain: Uniformized, model: Triangles, start: ByState, means: ByTime, extent: Extent, room: Room
) -> Result:
    """Σ_n Poisson(n; mean) b(n, ·) for each mean, with `start` as α."""
    x = Varied(chain.into, model.gain, start, means)
    states, count = model.gain.shape
    sums = len(means) * (states if room.by_state else 1)
    shapes = (room.cells, sums, count), (room.cells, states * room.keeps_row, count), (count,)
    result = Result(*(jax.eval_shape(functools.partial(jnp.zeros, shape)) for shape in shapes))

    is_looped = states <= MOST_LOOPED and not room.keeps_row and native.is_available()

    def takes_loops(is_cpu: bool, x: Varied) -> bool:
        return is_cpu and is_looped and (x.gain.shape[-1] > 1 or room.cells <= _MOST_ALONE)

    def forward(is_cpu: bool, shared: tuple, constants: tuple, x: Varied) -> Result:
        if takes_loops(is_cpu, x):
            return Looped(room, shared, constants, x).forward()
        return Forward(room, is_cpu, shared, constants, x).forward()

    def backward(
        is_cpu: bool, shared: tuple, constants: tuple, x: Varied, weights: Result
    ) -> Varied:
        if takes_loops(is_cpu, x):
            return LoopedBackward(room, shared, constants, x).backward(weights)
        return Backward(room, is_cpu, shared, constants, x).backward(weights)

    numbers = COPIES * (states + sums) * room.area
    kept = 2 * (len(extent.widths) + room.cells // len(extent.widths)) * states * room.area
    lines = (_POINT, _POINT / 2) if is_looped else (_CPU_LINES, _CPU_LINES / 4)
    chunks = [
        batch.chunk_of(n, m / states) for n, m in zip((numbers, numbers + kept), lines, strict=True)
    ]
    both = linear.reversible(
        lambda fixed, x: batch.last(forward, result, chunks[0], *fixed, x),
        lambda fixed, x, weights: batch.last(backward, x, chunks[1], *fixed, x, weights),
    )
    return both(((chain.other, extent), (model.up, lax.stop_gradient(model.ratio))), x)
