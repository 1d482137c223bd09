"""An infinite chain, as two finite ones: cut at some tier, and at three quarters of it."""

import dataclasses

import numpy as np

from jfluid.jaxtools.tracing import is_hidden, known, visible
from jfluid.methods.problem import Job, Problem
from jfluid.models import checks, truncation
from jfluid.models.chain import Chain
from jfluid.models.source import InfiniteChain
from jfluid.solve.facts import Facts
from jfluid.solve.options import Doubling, Recurrence, Transform
from jfluid.solve.solver import Cuts

_PROBED_TIERS, _PROBED_IF_STEEP = (64, 256, 1024, 4096), (16, 32, 64, 128)
_TREND = 1.3  # a quantity that changes by this factor from each probe to the next has no bound


def _chain(problem: Problem) -> InfiniteChain:
    source = problem.system.source
    assert isinstance(source, InfiniteChain)
    return source


def build(facts: Facts, job: Job) -> Cuts:
    """The problem on `job.size` tiers, and on three quarters of them."""
    problem, (fine, tier) = facts.problem, _chain(facts.problem).first(job.size)

    def on(chain: Chain) -> Problem:
        system = dataclasses.replace(problem.system, source=chain)
        return dataclasses.replace(problem, system=system)

    return on(fine), on(truncation.coarser(fine, tier))


def tiers_seen(problem: Problem) -> int | None:
    """A first guess at the tiers that the chain sees by the last time, unless that is hidden."""
    initial, each = problem.initial, problem.system.capacity_states
    if initial is None:
        return truncation.tiers_needed(_chain(problem))
    if is_hidden(initial, problem.t):
        return None
    start = visible(initial)
    checks.require_states(int(start if start.ndim == 0 else len(start)), "The start")
    start = start if start.ndim else np.arange(start + 1) == start
    start = np.pad(start, (0, -len(start) % each)).reshape(-1, each).sum(1)
    return truncation.tiers_needed(_chain(problem), start, visible(problem.t).max(initial=0))


def sizes(facts: Facts) -> list[int]:
    """The numbers of tiers to try."""
    chain, least = _chain(facts.problem), tiers_seen(facts.problem)
    capacity = facts.problem.system.capacity
    most = facts.method.max_levels if isinstance(facts.method, Doubling | Transform) else None
    checks.require_states(most or 0, "With this max_levels, the chain")
    capacities = known(capacity.rates() if isinstance(capacity, Chain) else capacity)
    if least is not None and capacities is not None:
        least = truncation.reaching(chain, least, capacities.min())
    counts = [n for n in truncation.tier_counts(chain, least or 0) if n < (most or np.inf)]
    counts += [most] if most else []
    if not counts:
        raise ValueError(
            f"This chain needs over {least:,} levels, and the limit is "
            f"{truncation.MOST_STATES:,} states."
        )
    if least is not None and facts.sees_errors:
        return counts
    return [most or min(max(truncation.TRACED_TIERS, 2 * (least or 0)), counts[-1])]


def broken_hypothesis(facts: Facts) -> str | None:
    """For Table 1: H1 and H2 of Guillemin and Sericola (2007), on tiers ever further up."""
    system = facts.problem.system
    is_table = isinstance(facts.method, Recurrence) and facts.problem.question == "stationary"
    if not is_table or not system.has_constant_capacity:
        return None
    try:
        probes = [_chain(facts.problem).probe(tier) for tier in _PROBED_TIERS]
    except OverflowError:
        probes = [_chain(facts.problem).probe(tier) for tier in _PROBED_IF_STEEP]
    if is_hidden(probes, system.capacity):
        return None
    speeds = [abs(visible(rates) - visible(system.capacity)) for _, rates in probes]
    slowest = np.array([speed.min() for speed in speeds])
    if (slowest[1:] <= slowest[:-1] / _TREND).all():
        return (
            "needs hypothesis H2, that the net rates stay away from 0, but they fall to "
            f"{slowest[-1]:.3g} as the level grows"
        )
    ratios = np.array([(visible(q) / d).max() for (q, _), d in zip(probes, speeds, strict=True)])
    if (ratios[1:] > _TREND * ratios[:-1]).all():
        return (
            "needs hypothesis H1, that exit rate / |net rate| is bounded, but it grows with the "
            f"level, to {ratios[-1]:.3g} and on"
        )
    return None
