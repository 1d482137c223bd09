"""The stationary law with regimes or noise, at any load below the top regime."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import ByState
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import at, jnp, lax, vmap
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.tracing import constant, when
from jfluid.methods import bands as joints
from jfluid.methods.bands import Groups, Occupation
from jfluid.methods.problem import Problem
from jfluid.methods.slabs import Medium
from jfluid.methods.solution import Estimate, Points, Solution, rounded
from jfluid.methods.stationary import phase_type
from jfluid.methods.stationary.phase_type import PhaseType
from jfluid.models.bands import Bands
from jfluid.models.generator import Square, require_one_closed_class
from jfluid.numerics import mmatrix


class Banded(Solution):
    """The masses at the sites, and the slabs between them."""

    occupation: Occupation
    condition: Float[Array, ""]

    def _estimate(self, value: Array) -> Estimate:
        return rounded(value[None], self.condition)

    def _split(self, groups: Groups) -> Occupation:
        return self.occupation._replace(spans=self.occupation.pile.spans(groups))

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
        return self._estimate(self._split("state").at("joint", x[0]))

    @compiled(static=["order"], numpy=True)
    def moment(self, order: int) -> Estimate:
        return self._estimate(self._split(order).moment())

    @compiled(numpy=True)
    def p_full(self) -> Estimate:
        bands = self.occupation.pile.bands
        mass = self.occupation.full(0 * bands.rates[0])
        return self._estimate(jnp.where(bands.buffer > 0, mass, 1.0))

    def _share(self, end: int, rates: Float[Array, "bands states"]) -> Estimate:
        whole = self._split("state").mean_of(rates)
        return self._estimate(self.occupation.spilled(end) / jnp.where(whole > 0, whole, 1))

    @compiled(numpy=True)
    def loss(self) -> Estimate:
        return self._share(-1, self.occupation.pile.bands.rates)

    @compiled(numpy=True)
    def shortfall(self) -> Estimate:
        return self._share(0, self.occupation.pile.bands.capacities)

    @compiled(numpy=True)
    def decay_rate(self) -> Estimate:
        """That of the top band, if the content gets there."""
        pile, entering = self.occupation.pile, self.occupation.entering[-1]
        top = jax.tree.map(lambda a: a[-1], pile.channels.medium)
        has_tail = (pile.edges[-1] == jnp.inf) & (entering @ top.up > 1e-200)

        def of_top() -> Estimate:
            return phase_type.content(
                top.rates, mmatrix.equilibrium(top.rates), top.net
            ).decay_rate()

        none = Estimate(jnp.full(1, jnp.inf), jnp.zeros(1))
        return jax.tree.map(
            lambda a, b: jnp.where(has_tail, a, b), when(has_tail, of_top, none), none
        )

    @compiled(numpy=True)
    def scale(self) -> Float[Array, " 1"]:
        mean = self._split(1).moment() / self.occupation.at("sf", jnp.zeros(1))[0]
        return jnp.where((mean > 0) & (mean < jnp.inf), mean, 1.0)


def _condition(medium: Medium, thickness: Float[Array, ""]) -> Float[Array, ""]:
    """Near a load of 1, rounding grows with the jumps that it takes to cross a slab."""
    pi = mmatrix.inverse(
        medium.rates, jnp.full(len(medium.net), 1e-18 * mmatrix.typical_rate(medium.rates))
    ).sum(0)
    speed = pi @ jnp.abs(medium.net) + 1e-300
    return jnp.minimum(
        thickness * (pi @ medium.exits()) / speed, speed / (jnp.abs(pi @ medium.net) + 1e-300)
    )


def _scaled(occupation: Occupation, waiting: Array) -> Occupation:
    total = waiting.sum() + occupation.inside().sum()
    visits, entering = occupation.visits / total, occupation.entering / total
    return occupation._replace(visits=visits, waiting=waiting / total, entering=entering)


@compiled(numpy=True)
def content(bands: Bands) -> Banded:
    """The law of the content."""
    bands = bands._replace(generators=vmap(mmatrix.with_restarts)(bands.generators))
    zero = jnp.zeros(())
    found = joints.occupation(joints.pile_of(bands, zero, jnp.zeros(0), zero, bands.buffer))
    fixed = lax.stop_gradient(found)
    condition = vmap(_condition)(fixed.pile.channels.medium, fixed.spans.thickness).max()
    condition = condition + (
        fixed.coarseness() / ROUNDOFF / 8 + 0 * fixed.visits.sum()
    )  # NaN with no one law
    return Banded(_scaled(found, found.waiting), condition)


def solve(problem: Problem) -> Banded:
    """The law of the content."""
    bands = problem.system.bands()
    require_one_closed_class(constant(bands.generators).sum(0), "")
    return content(bands)


@compiled(numpy=True)
def as_drops_see(law: Banded) -> Banded:
    """The wait at a capacity of 1, if the only threshold is 0. See `wait.py`."""
    found, weights = law.occupation, np.ones(law.occupation.waiting.shape)
    waiting = found.waiting * at(weights)[0].set(found.pile.bands.rates[0])
    return dataclasses.replace(law, occupation=_scaled(found, waiting))


@compiled(numpy=True)
def as_phases(law: Banded, generator: Square, pi: ByState, net: ByState) -> PhaseType:
    """The same law, if the only threshold is 0 and the buffer has no limit.

    Its density is the plain queue's, π V e^{Ux} u, but for the flow u that leaves 0. The tail from
    each phase, w = (−U)⁻¹ u, then scales the phases, so that they make a chain again.
    """
    plain, up = phase_type.content(generator, pi, net), net > 0
    leaving = jnp.where(up, law.occupation.entering[-1] / jnp.where(up, pi * net, 1), 0)
    tail = jnp.where(up, mmatrix.inverse(plain.links, jnp.where(up, plain.exits, 1)) @ leaving, 1)
    tail = jnp.where(tail > 0, tail, 1e-300)
    links, empty = plain.links * tail / tail[:, None], law.occupation.waiting[0]
    return PhaseType(plain.start * tail, empty, links, leaving / tail, law.condition)
