"""Inverting a transform on only the states that the chain is at all likely to see."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from jfluid.jaxtools.tracing import is_hidden, is_traced, possibly, visible
from jfluid.methods import visits
from jfluid.methods.paths import Start
from jfluid.methods.problem import Job, Problem
from jfluid.methods.solution import Tolerance
from jfluid.methods.transform.inversion import Inverted, Pruning
from jfluid.methods.transform.kernel import Kernel
from jfluid.models.chain import Chain
from jfluid.models.generator import without_diagonal

_PRUNE_FROM = 32  # states; a shorter chain is solved in less time than a new size compiles
_MOST_INVERTED = 3000  # states; the resolvent of a longer one takes over a few seconds
_LOSS_MARGIN = 100  # a dropped state may lose fluid this much faster than it arrives on average


def states(problem: Problem, tolerance: Tolerance) -> tuple[Int[np.ndarray, " kept"], float]:
    """The states worth keeping, and the chance of seeing any other."""
    chain = problem.system.chain()
    everything = np.arange(chain.states), 0.0
    if chain.states < _PRUNE_FROM or is_hidden(problem) or not visible(problem.t).max() > 0:
        return everything
    line, horizon = chain.as_birth_death(), float(visible(problem.t).max())
    if line is None and (chain.states > _MOST_INVERTED or is_traced(chain.generator())):
        return everything  # a jump to any state has a derivative
    distribution = problem.plain_start.distribution
    start = visible(distribution) + visits.NUDGE * is_traced(distribution)
    if line is None:
        expected = visits.by_resolvent(without_diagonal(chain.generator()), start, horizon)
    else:
        rates = line.birth_and_death()
        birth, death = map(visible, rates)
        nudge = is_traced(rates) * visits.NUDGE * (birth + death).max()
        birth, death = np.append(birth[:-1] + nudge, 0), np.append(0, death[1:] + nudge)
        expected = visits.by_fraction(birth, death, start, horizon)
    margin = _LOSS_MARGIN if possibly(visible(problem.system.buffer) < np.inf) else 1
    return visits.likely_states(np.asarray(expected), tolerance.atol / 4 / margin)


def inverted(kernel: Callable[[Start, Chain], Kernel], problem: Problem, job: Job) -> Inverted:
    """The law from a kernel that works on any part of a chain."""
    whole, chain = problem.plain_start, problem.system.chain()
    tolerance = job.tolerance.given(job.least)
    kept, dropped = states(problem, tolerance)
    if len(kept) == chain.states:
        return Inverted(kernel(whole, chain), problem.t, job.times, tolerance)
    chain = chain.among(kept)
    start = whole._replace(
        distribution=whole.distribution[kept], net=whole.net[kept], exits=chain.exits()
    )
    tolerance, pruning = tolerance._replace(atol=tolerance.atol / 2), (whole, kept, dropped)
    return Inverted(kernel(start, chain), problem.t, job.times, tolerance, Pruning(*pruning))
