"""Spells at an end of the buffer, or above a level, in the long run.

A spell begins when the content arrives. So the flow that leaves the slab next to an end, or enters
the one above a level, is the rate of spells by their first state. At an end, only the chain moves
until it jumps to a state that leaves. So the length of a spell there is of phase type.

What a spell turns away is its length on a clock that runs at the excess rate of each state. A state
with no excess takes no time on that clock, and is eliminated.
"""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jfluid.jaxtools.arrays import AnyArray, ByState, Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import jnp, vmap
from jfluid.methods.core.problem import Job, Problem
from jfluid.methods.core.questions import SpellProblem
from jfluid.methods.stationary import with_regimes
from jfluid.methods.stationary.phase_type import PhaseType
from jfluid.models.generator import Square
from jfluid.models.regime_table import RegimeTable
from jfluid.models.system import End
from jfluid.numerics import mmatrix
from jfluid.numerics.products import product

_NEVER = 1e-200  # of the fastest jump; a lower rate of spells comes only from the chain's restarts


class Beginnings(NamedTuple):
    rates: ByState  # of the spells that begin in each state
    condition: Number


@compiled(static=["of"], numpy=True)
def beginnings(table: RegimeTable, of: End | Literal["above"], level: Number) -> Beginnings:
    """The `level` matters only for the spells above it."""
    levels = jnp.reshape(level, 1) if of == "above" else jnp.zeros(0)
    law = with_regimes.content(table, levels, holds_still=np.array(of == "full"))
    stack, doubled, flows = law.occupation
    bottoms = stack.edges[:-1]
    tops = stack.edges[1:]
    net = stack.phases.dynamics.net

    if of == "above":
        counts = ((bottoms == level) & (tops > level))[:, None] & (net > 0)
        flow = flows.entering
    else:
        is_next_to_end = bottoms == 0 if of == "empty" else tops == table.buffer
        arrives = net < 0 if of == "empty" else (net > 0) & (table.buffer < np.inf)
        counts = (is_next_to_end & (tops > bottoms))[:, None] & arrives
        flow = vmap(product)(flows.entering[:, None], doubled.whole.passage)[:, 0]
    rates = jnp.where(counts, flow, 0).sum(0)
    is_real = ~(rates.sum() < _NEVER * -table.generators.min())
    return Beginnings(jnp.where(is_real, rates, 0), law.condition)


@compiled(numpy=True)
def _time_on_clock(
    generator: Square,
    stays: Bool[AnyArray, " states"],
    clock: ByState,
    start: ByState,
    condition: Number,
) -> PhaseType:
    """The time until the chain leaves the states that stay, at these rates of the clock."""
    jumps = mmatrix.with_restarts(generator)
    counts = stays & (clock > 0)
    is_skipped = stays & ~counts

    # From each state, where the chain first is in one that is not skipped.
    from_skipped = jnp.where(is_skipped[:, None], jumps, 0)
    among_skipped = jnp.where(is_skipped, from_skipped, 0)
    onward = jnp.where(is_skipped, 0, from_skipped) + jnp.diag(1.0 * ~is_skipped)
    landing: Float[Array, "states states"] = product(
        mmatrix.inverse(among_skipped, onward.sum(1)), onward
    )

    first = start @ landing
    rates = product(jumps, landing) * (counts / jnp.where(counts, clock, 1))[:, None]
    return PhaseType(
        start=jnp.where(counts, first, 0)[None],
        empty=jnp.where(stays, 0, first).sum()[None],
        rates=jnp.where(counts, rates, 0),
        exits=jnp.where(stays, 0, rates).sum(1),
        condition=jnp.asarray(condition),
    )


def solve(problem: Problem, job: Job) -> PhaseType:
    assert isinstance(problem, SpellProblem) and problem.initial is not None
    generator, stays, excess = problem.at_end
    clock = excess if problem.is_amount else np.ones(len(excess))
    return _time_on_clock(generator, stays, clock, problem.initial, problem.condition)
