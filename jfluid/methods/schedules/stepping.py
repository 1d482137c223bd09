"""Moving the cells through a *piece* of time, which lies within one segment.

A piece that needs few steps takes explicit ones, by the Taylor series of e^{hL}. Any other takes a
fixed number of implicit ones, so its cost does not grow with its length or the chain's speed. Both
get finer with the grid, so two grids also differ by the error in time.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jfluid.jaxtools.arrays import Count, Number, Reals
from jfluid.jaxtools.branching import compute_or_zeros, select_tree
from jfluid.jaxtools.checkpointing import repeat_step
from jfluid.methods.schedules import cells, pace, resolvent
from jfluid.methods.schedules.cells import Grid, GridState, Segment
from jfluid.methods.schedules.motion import Motion, Rising, change, motion_of
from jfluid.methods.schedules.resolvent import Resolvent

T = TypeVar("T")
Operator = Callable[[GridState], GridState]

IMPLICIT_STEPS = 1 / 4
"""For each cell: the steps that a stiff piece takes."""

_CHECKPOINTS = 48

# An implicit step approximates e^z by Σ_k w_k / (1 − γz)^k, for k from 1 to 5. All its stages then
# share one resolvent, and it tends to 0 as z grows, which damps whatever is not resolved. The five
# weights give the fourth order, and this γ the fifth.
_STAGES = 5
_GAMMA = 0.278053841136452


class Advanced(NamedTuple):
    """A state, and if it is wanted, its integral over time."""

    state: GridState
    integral: GridState | None


def plus(a: T, weight: Array | float, b: T) -> T:
    """a + weight × b, for trees."""
    return jax.tree.map(lambda a, b: a + weight * b, a, b)


def zeros_like(tree: T) -> T:
    return jax.tree.map(jnp.zeros_like, tree)


def transposed(f: Operator) -> Operator:
    """The transpose of a linear map."""
    return lambda state: jax.vjp(f, state)[1](state)[0]


def _explicit_step(
    backward: bool, i: Count, up: Rising, motion: Motion, row: None, old: Advanced
) -> Advanced:
    """A step for `repeat_step`. Here and below, the integral is in units of one step."""
    times_hl: Operator = functools.partial(change, up, motion)
    times_hl = transposed(times_hl) if backward else times_hl

    def horner(sums: tuple[GridState, GridState], over_k: Array) -> tuple[tuple, None]:
        latest, _ = sums
        return (plus(old.state, over_k, times_hl(latest)), latest), None

    # Horner's rule ends with e^z to the fourth order, one step after it has (e^z − 1) / z.
    (state, mean), _ = lax.scan(horner, (old.state, old.state), 1 / jnp.arange(4.0, 0, -1))
    return Advanced(state, old.integral and plus(old.integral, 1, mean))


def _implicit_weights() -> tuple[Reals, Reals]:
    """The weights of the powers of 1 / (1 − γz): in e^z, and in (e^z − 1) / z."""
    orders = range(_STAGES)
    taylor = [[math.comb(k + m, m) * _GAMMA**m for k in orders] for m in orders]
    weights = np.linalg.solve(taylor, [1 / math.factorial(m) for m in orders])
    return weights, _GAMMA * np.cumsum(weights[::-1])[::-1]


def _implicit_step(
    backward: bool, i: Count, factors: Resolvent, motion: Motion, row: None, old: Advanced
) -> Advanced:
    solve: Operator = functools.partial(resolvent.solve, factors)

    def operator(u: GridState) -> GridState:
        """I − γhL. The factors have no derivative, so it comes from here."""
        return plus(u, -_GAMMA, change(factors.up, motion, u))

    def stage(
        carry: tuple[GridState, Advanced], weights: PyTree
    ) -> tuple[tuple[GridState, Advanced], None]:
        power, total = carry
        in_state, in_integral = weights
        if backward:
            power = transposed(solve)(power)
        else:
            power = lax.custom_linear_solve(
                operator, power, lambda _, f: solve(f), lambda _, f: transposed(solve)(f)
            )
        integral = total.integral and plus(total.integral, in_integral, power)
        return (power, Advanced(plus(total.state, in_state, power), integral)), None

    start = old.state, Advanced(zeros_like(old.state), old.integral)
    (_, new), _ = lax.scan(stage, start, _implicit_weights())
    return new


@functools.partial(
    jax.jit, static_argnames=("integrates", "backward", "by_state_only", "may_be_stiff")
)
def advance(
    grid: Grid,
    segment: Segment,
    duration: Number,
    state: GridState,
    *,
    integrates: bool = False,
    backward: bool = False,
    by_state_only: bool = False,
    may_be_stiff: bool = True,
) -> Advanced:
    """Go through one piece of time. `backward` applies the transpose."""
    count = len(grid.edges) - 1
    absorbing_ends = (state.absorbed is not None) + (state.at_floor is not None)
    needed = jnp.maximum(jnp.ceil(jnp.nan_to_num(pace.explicit_steps(grid, segment, duration))), 1)
    is_stiff = needed > pace.MOST_EXPLICIT_STEPS * count if may_be_stiff else np.array(False)
    steps = jnp.where(is_stiff, math.ceil(IMPLICIT_STEPS * count), needed)
    h = duration / steps
    start = Advanced(state, zeros_like(state) if integrates else None)
    repeat = functools.partial(
        repeat_step, state=start, checkpoints=_CHECKPOINTS, by_state_only=by_state_only
    )

    def implicitly() -> Advanced:
        factors = resolvent.factor(
            *lax.stop_gradient((grid, segment, jnp.asarray(_GAMMA * h))), absorbing_ends
        )
        step = functools.partial(_implicit_step, backward)
        return repeat(step, is_stiff * steps, fixed=factors, shared=motion_of(grid, segment, h))

    # In a batch, each element takes no steps of the kind that it does not use.
    step = functools.partial(_explicit_step, backward)
    motion = motion_of(grid, segment, ~is_stiff * h)
    end = repeat(step, ~is_stiff * steps, fixed=segment.up, shared=motion)
    if may_be_stiff:
        end = select_tree(is_stiff, compute_or_zeros(is_stiff, implicitly), end)

    state = end.state
    # The next segment may have other states that rise.
    if state.absorbed is not None:
        state = state._replace(absorbed=cells.absorbed_at_top(segment.up, state))
    if state.at_floor is not None:
        state = state._replace(at_floor=cells.tail_at_floor(segment.up, state))
    return Advanced(state, jax.tree.map(lambda a: h * a, end.integral))
