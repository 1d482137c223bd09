"""The stationary law with regimes or noise, by `core/regimes.py`.

Only the top regime of an unlimited buffer needs a load below 1.
"""

import dataclasses

import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import AnyArray, ByState, Flags
from jfluid.jaxtools.branching import compute_if, select_tree
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import at, jnp, lax, vmap
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.tracing import constant
from jfluid.methods.core import regimes, slabs
from jfluid.methods.core.occupation import BOTTOM, TOP, Occupation
from jfluid.methods.core.problem import Job, Problem
from jfluid.methods.core.slabs import Dynamics
from jfluid.methods.core.solution import Estimate, Points, Solution, with_rounding_error
from jfluid.methods.stationary import phase_type
from jfluid.methods.stationary.phase_type import PhaseType
from jfluid.models.generator import Square, require_one_closed_class
from jfluid.models.regime_table import RegimeTable
from jfluid.numerics import mmatrix

_NO_LEVELS = np.zeros(0)
_NO = np.array(False)


class WithRegimes(Solution):
    """The masses at the boundaries, and the slabs between them."""

    occupation: Occupation
    condition: Float[Array, ""]

    def _estimate(self, value: Array) -> Estimate:
        return with_rounding_error(value[None], self.condition)

    @compiled(numpy=True)
    def sf(self, x: Points) -> Estimate:
        return self._estimate(self.occupation.at("sf", x[0])[:, 0])

    @compiled(numpy=True)
    def cdf(self, x: Points) -> Estimate:
        return self._estimate(self.occupation.at("cdf", x[0])[:, 0])

    @compiled(numpy=True)
    def pdf(self, x: Points) -> Estimate:
        return self._estimate(self.occupation.at("pdf", x[0])[:, 0])

    @compiled(numpy=True)
    def joint_sf(self, x: Points) -> Estimate:
        return self._estimate(self.occupation.with_columns("state").at("joint", x[0]))

    @compiled(static=["order"], numpy=True)
    def moment(self, order: int) -> Estimate:
        return self._estimate(self.occupation.with_columns(order).moment())

    @compiled(numpy=True)
    def p_full(self) -> Estimate:
        table = self.occupation.stack.table
        mass = self.occupation.full(starting_full=0 * table.rates[0])
        return self._estimate(jnp.where(table.buffer > 0, mass, 1.0))

    def _share_spilled(self, end: int, of_rates: Float[AnyArray, "regimes states"]) -> Estimate:
        whole = self.occupation.with_columns("state").mean_of(of_rates)
        return self._estimate(self.occupation.spilled(end) / jnp.where(whole > 0, whole, 1))

    @compiled(numpy=True)
    def loss(self) -> Estimate:
        return self._share_spilled(TOP, self.occupation.stack.table.rates)

    @compiled(numpy=True)
    def shortfall(self) -> Estimate:
        return self._share_spilled(BOTTOM, self.occupation.stack.table.capacities)

    @compiled(numpy=True)
    def decay_rate(self) -> Estimate:
        """That of a plain queue in the top regime, if the content gets there and has no limit."""
        top = self.occupation.top_dynamics()
        is_entered = self.occupation.flows.entering[TOP] @ top.up > 1e-200
        has_tail = (self.occupation.stack.edges[TOP] == jnp.inf) & is_entered

        def of_top_regime() -> Estimate:
            pi = mmatrix.equilibrium(top.rates)
            return phase_type.content(top.rates, pi, top.net).decay_rate()

        bounded = Estimate(jnp.full(1, jnp.inf), jnp.zeros(1))
        return select_tree(has_tail, compute_if(has_tail, of_top_regime, bounded), bounded)

    @compiled(numpy=True)
    def scale(self) -> Float[Array, " 1"]:
        """The mean of a content that is not 0."""
        mean = self.occupation.with_columns(1).moment() / self.occupation.at("sf", jnp.zeros(1))[0]
        return jnp.where((mean > 0) & (mean < jnp.inf), mean, 1.0)


def _slab_condition(dynamics: Dynamics, thickness: Float[Array, ""]) -> Float[Array, ""]:
    """One regime alone may have several closed classes, so π is a mean over all starts."""
    slow_killing = jnp.full(len(dynamics.net), 1e-18 * mmatrix.typical_rate(dynamics.rates))
    pi = mmatrix.inverse(dynamics.rates, slow_killing).sum(0)  # up to a factor, which cancels
    return slabs.condition_number(dynamics, pi, thickness)


def _normalized(occupation: Occupation, waiting: Array) -> Occupation:
    """Scale all times to a total of 1, with these times at the boundaries."""
    total = waiting.sum() + occupation.inside().sum()
    flows = occupation.flows
    flows = flows._replace(
        visits=flows.visits / total, waiting=waiting / total, entering=flows.entering / total
    )
    return occupation._replace(flows=flows)


@compiled(numpy=True)
def content(
    table: RegimeTable, levels: Float[AnyArray, " levels"] = _NO_LEVELS, holds_still: Flags = _NO
) -> WithRegimes:
    """The law of the content, with more boundaries at the `levels`. `SlabStack` has the flag."""
    table = table._replace(generators=vmap(mmatrix.with_restarts)(table.generators))
    zero = jnp.zeros(())
    stack = regimes.stack_between(
        table, s=zero, levels=jnp.asarray(levels), low=zero, high=table.buffer
    )
    stack = stack._replace(holds_still=stack.holds_still | holds_still)
    doubled = stack.doubled(0)
    occupation = Occupation(stack, doubled, regimes.boundary_flows(stack, doubled))

    fixed = lax.stop_gradient(occupation)
    condition = vmap(_slab_condition)(fixed.stack.phases.dynamics, fixed.doubled.thickness).max()
    condition = condition + fixed.discretization_error() / ROUNDOFF / 8
    # If the content can be trapped at several levels, the visits are NaN. So then is every error.
    condition = condition + 0 * fixed.flows.visits.sum()
    return WithRegimes(_normalized(occupation, occupation.flows.waiting), condition)


def solve(problem: Problem, job: Job) -> WithRegimes:
    """The law of the content."""
    table = problem.system.regime_table()
    require_one_closed_class(constant(table.generators).sum(0), "")
    return content(table)


@compiled(numpy=True)
def as_drops_see(law: WithRegimes) -> WithRegimes:
    """The law of the delay, at a capacity of 1 and with no threshold but 0. See `delay.py`."""
    occupation = law.occupation
    input_if_empty = occupation.stack.table.rates[0]
    weights = at(np.ones(occupation.flows.waiting.shape))[BOTTOM].set(input_if_empty)
    waiting = occupation.flows.waiting * weights
    return dataclasses.replace(law, occupation=_normalized(occupation, waiting))


@compiled(numpy=True)
def as_phase_type(law: WithRegimes, generator: Square, pi: ByState, net: ByState) -> PhaseType:
    """The same law, if the only threshold is 0 and the buffer has no limit.

    Above 0 it is a plain queue, with this generator and these net rates. So its density is
    π V e^{Ux} u, as in `phase_type.py`, and only u differs: it follows from the flow that leaves 0.
    The tail from each phase is w = (−U)⁻¹ u. Scaling the phases by w makes them a chain again.
    """
    plain = phase_type.content(generator, pi, net)
    flows = law.occupation.flows
    up = net > 0
    u = jnp.where(up, flows.entering[TOP] / jnp.where(up, pi * net, 1), 0)
    w = jnp.where(up, mmatrix.inverse(plain.rates, jnp.where(up, plain.exits, 1)) @ u, 1)
    w = jnp.where(w > 0, w, 1e-300)
    rates = plain.rates * w / w[:, None]
    return PhaseType(plain.start * w, flows.waiting[BOTTOM], rates, u / w, law.condition)
