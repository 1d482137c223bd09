"""The law of a spell's time on a clock, under a schedule, from its Laplace transform.

Let X be that time, and C the diagonal matrix of the clock's rates. From the phase τ and a state
that stays at the end, let w(τ) be the mean of e^{−s × the time that is still to come}. It is 1 in a
state that leaves. In the others it repeats with the cycle, and solves

    −dw/dτ = (Q − sC) w.

Each moment of a spell has some time still to come, and that passes x once if X > x. So with the m
and the rate of `spells.py`,

    ∫ e^{−sx} P(X > x) dx = (the mean over the cycle of m C w) / rate.

In each piece of the cycle m is a parabola, so that mean needs the matrices ∫₀¹ y^k e^{Zy} dy, for k
up to 2, where Z is (Q − sC) times the piece's length.
"""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int

from jfluid.jaxtools.arrays import AnyArray, ByTime, Count
from jfluid.jaxtools.checkpointing import repeat_step
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.methods.core.padding import repeats_in
from jfluid.methods.core.solution import Estimate, Points, Tolerance, exact_where
from jfluid.methods.schedules.cells import Segment
from jfluid.models.timeline import BySegment, Rates
from jfluid.numerics import laplace, mmatrix
from jfluid.numerics.filters import Breakpoints
from jfluid.numerics.mmatrix import Matrix, Vector
from jfluid.numerics.products import product
from jfluid.support.limits import require_memory

Curve = Literal["sf", "cdf", "pdf"]

_TAYLOR_ORDER = 13  # for a norm of up to 1/2
_MOST_DOUBLINGS = 80
_CHECKPOINTS = 8
_MOST_BLOCKS = 32
_MATRICES_HELD = 40  # for each segment and node
_NUMBERS_AT_ONCE = 2**24
_NEAR_ZERO = 1e-6  # of the mean; the density there stands for that at 0
_NEVER = 1e-15  # a chance of leaving in one cycle, for states that have none
_POWERS = np.arange(3)


class SpellModel(NamedTuple):
    """Its values have a last axis for the two grids, which share w."""

    segments: Segment  # the end is the top, so a state stays unless its net rate is negative
    durations: BySegment
    clock: Rates
    halvings: Int[AnyArray, " segments"]  # that cut a segment into its pieces
    rows: Int[AnyArray, " pieces"]  # the segment of each
    masses: Float[Array, "pieces 2 3 states"]  # m / rate, as the coefficients of 1, y and y²


class _Integrals(NamedTuple):
    exponential: Matrix  # e^Z
    weighted: Inexact[Array, "3 states states"]  # ∫₀¹ y^k e^{Zy} dy


def _doubled(i: Count, fixed: None, shared: None, row: None, half: _Integrals) -> _Integrals:
    """Those of 2Z. In the second half of the range, y^k expands by the binomial theorem."""
    zeroth, first, second = half.weighted
    expanded = jnp.stack([zeroth, zeroth + first, zeroth + 2 * first + second])
    later = jax.vmap(functools.partial(product, half.exponential))(expanded)
    weighted = (half.weighted + later) / 2.0 ** (_POWERS[:, None, None] + 1)
    return _Integrals(product(half.exponential, half.exponential), weighted)


def _squared(i: Count, fixed: None, shared: None, row: None, matrix: Matrix) -> Matrix:
    return product(matrix, matrix)


def _integrals(z: Matrix) -> _Integrals:
    """By Taylor's series at Z / 2^n, and n doublings."""
    norm = jnp.abs(lax.stop_gradient(z)).sum(1).max()
    doublings = jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.log2(2 * norm))), 0, _MOST_DOUBLINGS)
    small = z * 2.0**-doublings

    def add_term(carry: tuple[Matrix, _Integrals], n: Array) -> tuple[tuple, None]:
        term, (exponential, weighted) = carry  # Z^n / n!
        sums = _Integrals(exponential + term, weighted + term / (n + _POWERS[:, None, None] + 1))
        return (product(term, small) / (n + 1), sums), None

    nothing = _Integrals(jnp.zeros_like(z), jnp.zeros((len(_POWERS), *z.shape), z.dtype))
    first = jnp.eye(len(z), dtype=z.dtype), nothing
    (_, series), _ = lax.scan(add_term, first, jnp.arange(_TAYLOR_ORDER + 1.0))
    return repeat_step(_doubled, doublings.astype(int), series, _CHECKPOINTS)


def _repeating(whole: Inexact[Array, "segments states states"], stays: Array) -> Vector:
    """w at the end of the cycle, given e^Z for each whole segment."""

    def one_earlier(later: tuple[Matrix, Vector], segment: tuple[Matrix, Array]) -> tuple:
        """At a segment's start, w is `matrix` times its value at the cycle's end, plus `rest`."""
        matrix, rest = later
        exponential, stays = segment
        matrix = product(exponential, jnp.where(stays[:, None], matrix, 0))
        return (matrix, exponential @ jnp.where(stays, rest, 1)), None

    identity = jnp.eye(whole.shape[1], dtype=whole.dtype)
    (matrix, rest), _ = lax.scan(
        one_earlier, (identity, 0 * identity[0]), (whole, stays), reverse=True
    )
    return mmatrix.inverse(matrix, 1 - matrix.sum(1) + _NEVER) @ rest


def _tail_transform(model: SpellModel, s: Inexact[Array, ""]) -> Inexact[Array, " 2"]:
    stays = jnp.greater_equal(model.segments.net, 0)
    lengths = model.durations / 2.0**model.halvings
    rates = model.segments.generator - s * model.clock[:, None] * np.eye(stays.shape[1])
    pieces = jax.vmap(_integrals)(jnp.where(stays[..., None], rates, 0) * lengths[:, None, None])
    whole = jax.vmap(lambda n, e: repeat_step(_squared, n, e, _CHECKPOINTS))(
        model.halvings, pieces.exponential
    )

    def one_earlier(w: Vector, row: AnyArray) -> tuple[Vector, Array]:
        w = jnp.where(stays[row], w, 1)
        within = (pieces.weighted[row] * w).sum(-1) * (lengths[:, None] * model.clock)[row]
        return (pieces.exponential[row] * w).sum(-1), within

    _, within = lax.scan(one_earlier, _repeating(whole, stays), model.rows, reverse=True)
    return (model.masses * within[:, None]).sum((0, 2, 3)) / model.durations.sum()


def _numbers_per_node(model: SpellModel) -> int:
    return 2 * _MATRICES_HELD * model.segments.generator.size + 4 * model.masses.size


def _at_nodes(
    function: Curve, model: SpellModel, nodes: Complex[Array, " nodes"]
) -> tuple[Array, Array]:
    """The function's transform, and its rounding error."""
    chunk = min(max(_NUMBERS_AT_ONCE // _numbers_per_node(model), 1), len(nodes))
    tail = lax.map(functools.partial(_tail_transform, model), nodes, batch_size=chunk)
    s = nodes[:, None]
    value = {"sf": tail, "cdf": 1 / s - tail, "pdf": 1 - s * tail}[function]
    size = jnp.abs(s * tail if function == "pdf" else tail)
    return value, lax.stop_gradient(64 * ROUNDOFF * size)


@compiled(static=["function", "tolerance"])
def at(
    model: SpellModel, function: Curve, x: Points, mean: ByTime, tolerance: Tolerance
) -> Estimate:
    """On (1, points, 2). Each x is the "time" of an inversion of its own."""
    require_memory(_numbers_per_node(model), "The law of a spell", "Its mean needs far less.")
    settings = laplace.InversionSettings(
        rtol=tolerance.rtol / 4,  # the grids have the rest
        atol=tolerance.atol / 4,
        most_blocks=_MOST_BLOCKS,
        floats=min(laplace.BLOCK * _numbers_per_node(model), _NUMBERS_AT_ONCE),
        falls=function == "sf",
        cancels=function != "sf",
    )
    unknown_kinks = Breakpoints(jnp.full(2, np.inf), jnp.full(2, np.inf), jnp.zeros(2))

    def at_point(point: tuple[Array, Array]) -> Estimate:
        x, is_wanted = point
        t = jnp.where(x > 0, x, _NEAR_ZERO * mean[0])
        wanted = jnp.stack([is_wanted, is_wanted])
        blocks = jnp.array(float(_MOST_BLOCKS))
        task = laplace.Task(model, t, jnp.zeros(2), wanted, blocks, unknown_kinks)
        return Estimate(*laplace.invert(functools.partial(_at_nodes, function), task, settings))

    points = x[0]
    is_new, original = repeats_in(points)
    is_certain = (points == 0) & (function != "pdf")  # no spell takes no time
    found = lax.map(at_point, (points, is_new & ~is_certain)).apply(lambda a: a[None, original])
    return exact_where(is_certain[:, None], float(function == "sf"), found)


@compiled(static=["order"])
def moment(model: SpellModel, order: int) -> Estimate:
    """On (1, 2). E[X^k] is k times the derivative of order k − 1 of the tail's transform by −s."""

    def derivative(s: Array, times: int) -> Array:
        if not times:
            return _tail_transform(model, s)
        return -jax.jvp(lambda s: derivative(s, times - 1), (s,), (jnp.ones(()),))[1]

    value = order * derivative(jnp.zeros(()), order - 1)[None]
    return Estimate(value, jnp.zeros_like(value))
