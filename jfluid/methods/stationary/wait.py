"""The wait of a drop, from the law of the content.

At a constant capacity c, as much fluid enters above a level x as leaves from above it, which is
c P(Q > x). So a drop that waits at all sees the content's own law, and waits Q / c. The drops that
do not wait arrive at the rate E[input rate; Q = 0]. Both are sums, so both tails keep their digits.
"""

import dataclasses

import numpy as np
from jaxtyping import Int

from jfluid.jaxtools.arrays import AnyArray, ByState, Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import jnp
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.tracing import backend, plain
from jfluid.methods.problem import Job, Problem
from jfluid.methods.stationary import banded, closed_forms, finite_buffer, phase_type
from jfluid.methods.stationary.finite_buffer import FiniteBuffer
from jfluid.methods.stationary.mixture import Mixture
from jfluid.methods.stationary.phase_type import PhaseType
from jfluid.models.generator import Square
from jfluid.models.system import mean_rate


def by_closed_form(problem: Problem, job: Job) -> Mixture:
    """For sources that send in multiples of their peak rate."""
    law, system = closed_forms.solve(problem, job), problem.system
    source = closed_forms.form_of(system)
    assert source is not None
    capacity, peak = plain(system.capacity), plain(source.peak)
    xp, weights = backend(law, system), plain(law.weights) * capacity / mean_rate(system.source)
    # If one source alone fills the buffer, every drop waits. If not, the share that does not wait
    # is at least of the order of 1 − load, so this difference loses no more than the law has.
    empty = xp.where(peak > capacity, 0.0, 1 - weights.sum())
    slip = xp.where(peak > capacity, 0.0, plain(law.slip) + 64 * ROUNDOFF)
    rates, slowest = plain(law.rates) * capacity, plain(law.slowest)
    slowest = xp.where(slowest < np.inf, xp.where(slowest < np.inf, slowest, 0) * capacity, np.inf)
    return Mixture(weights, rates, empty, slip, slowest, law.condition)


def by_doubling(problem: Problem, job: Job) -> PhaseType:
    """For an unlimited buffer and a constant capacity."""
    system = problem.system
    return _from_phases(phase_type.solve(problem, job), system.chain().rates(), system.capacity)


@compiled(numpy=True)
def _from_phases(law: PhaseType, rates: ByState, capacity: Number) -> PhaseType:
    accepted = capacity * law.start.sum() + rates @ law.empty
    start, empty = law.start * (capacity / accepted), law.empty * rates / accepted
    return PhaseType(start, empty, law.links * capacity, law.exits * capacity, law.condition)


def by_slabs(problem: Problem, job: Job) -> FiniteBuffer:
    """For a finite buffer and a constant capacity. The content is measured in units of time."""
    system = problem.system
    chain, capacity = system.chain(), plain(system.capacity)
    amounts = (a / capacity for a in (chain.rates(), system.net(), finite_buffer.limit_of(system)))
    return _as_drops_see(finite_buffer.content(chain.generator(), chain.equilibrium(), *amounts))


@compiled(numpy=True)
def _as_drops_see(law: FiniteBuffer) -> FiniteBuffer:
    waiting = law.waiting * jnp.where(law.medium.up, 1, law.input_rates)
    accepted = waiting.sum() + law.entering @ law.span.time[:, 0]
    return dataclasses.replace(law, waiting=waiting / accepted, entering=law.entering / accepted)


def by_bands(problem: Problem, filling: Int[np.ndarray, " phases"]) -> banded.Banded | PhaseType:
    """For a queue whose empty buffer has a regime of its own."""
    system, bands = problem.system, problem.system.bands()
    if system.has_constant_capacity:
        return banded.as_drops_see(banded.content(bands.in_units_of(plain(system.capacity))))
    chain, law = system.chain(), banded.solve(problem)
    phases = banded.as_phases(law, chain.generator(), chain.equilibrium(), system.net())
    rates = plain(bands.rates)
    return _on_pairs(phases, chain.generator(), (rates[0], rates[-1]), system.capacities(), filling)


def by_pairs(problem: Problem, job: Job, filling: Int[np.ndarray, " phases"]) -> PhaseType:
    """For an unlimited buffer and a capacity that depends on the state."""
    chain, capacities = problem.system.chain(), problem.system.capacities()
    law = phase_type.solve(problem, job)
    return _on_pairs(law, chain.generator(), (chain.rates(),) * 2, capacities, filling)


@compiled(numpy=True)
def _on_pairs(
    law: PhaseType,
    generator: Square,
    inputs: tuple[ByState, ByState],
    capacity: ByState,
    phases: Int[AnyArray, " phases"],
) -> PhaseType:
    """The drop finds the content with a weight of the input rate. The chain then runs on, while
    the phases of that content are used up at the speed of the capacity.

    The `inputs` are the rates while the buffer is empty, and while it is not.
    """
    at_zero, rates = inputs
    links, exits = law.links[phases][:, phases], law.exits[phases]
    arriving = rates @ law.start.sum(1) + at_zero @ law.empty
    start = rates[:, None] * law.start[:, phases] / arriving
    both = jnp.kron(generator, jnp.eye(len(phases))) + jnp.kron(jnp.diag(capacity), links)
    empty = (at_zero @ law.empty / arriving)[None]
    return PhaseType(start.reshape(1, -1), empty, both, jnp.kron(capacity, exits), law.condition)
