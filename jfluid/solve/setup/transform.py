"""Setting up the forms of the transform."""

from collections.abc import Callable

import numpy as np

from jfluid.jaxtools.arrays import ByTime
from jfluid.jaxtools.tracing import backend, concrete_value, is_abstract, peek
from jfluid.methods.core import regimes
from jfluid.methods.core.effort import Effort
from jfluid.methods.core.paths import Start
from jfluid.methods.core.problem import Job, Problem
from jfluid.methods.core.regime_paths import RegimeStart
from jfluid.methods.stationary import low_class
from jfluid.methods.transform import on_off_kernel, riccati_kernel
from jfluid.methods.transform.content import Inverted, Pruning
from jfluid.methods.transform.kernel import Kernel
from jfluid.methods.transform.on_off_kernel import Form
from jfluid.methods.transform.passage import InvertedPassage
from jfluid.methods.transform.passage_kernel import SlabPassageKernel
from jfluid.methods.transform.regime_kernel import RegimeKernel, RegimePassageKernel
from jfluid.models.chain import Chain
from jfluid.numerics import laplace
from jfluid.solve import likely_states as likely
from jfluid.solve.facts import Facts
from jfluid.solve.solver import Build, Cost

FEW_STATES = 16
"""Up to here, compiling a second form of the transform takes longer than it could save."""

FEW_MODES = 6
"""Up to here, the decaying modes keep the digits of a tail, and need no other form behind them."""

ROUGH_BLOCKS = 40
"""The blocks of nodes that an inversion typically takes while the law has kinks."""

_ROUGH_JUMPS = 12.0  # until each filling state has been left this often, the kinks matter
_TYPICAL_POINTS = 32  # the levels that a call asks for; they come after the choice is made


def typical_blocks(facts: Facts) -> ByTime:
    """The blocks of nodes that each time is likely to take."""
    xp = backend(facts.exits, facts.t)
    may_fill = is_abstract(facts.net) or facts.net > 0
    slowest_exit = xp.where(may_fill, facts.exits, np.inf).min()
    is_rough = slowest_exit * xp.maximum(facts.t, 1e-300) < _ROUGH_JUMPS
    return xp.where(facts.t > 0, xp.where(is_rough, ROUGH_BLOCKS, 1), 0)


def _block_seconds(effort: Effort) -> float:
    return 1e-9 * laplace.BLOCK * effort.nanoseconds


def _cost(effort_for_points: Callable[[int], Effort]) -> Cost:
    """The seconds of one block of nodes, and the memory of one node."""
    return Cost(
        _block_seconds(effort_for_points(_TYPICAL_POINTS)), 2 * effort_for_points(1).numbers
    )


def _inverted(kernel: Kernel, problem: Problem, job: Job) -> Inverted:
    return Inverted(
        kernel, problem.t, job.times, job.tolerance.loosened_for(float(job.min_probability))
    )


# The forms that work on any part of a chain.


def likely_states(facts: Facts) -> list[int]:
    return [facts.likely_states]


def cost_of(effort: Callable[[int, int], Effort]) -> Callable[[Facts, int], Cost]:
    """From the effort of one node, by the states and the points."""
    return lambda facts, states: _cost(lambda points: effort(states, points))


def by(kernel: Callable[[Start, Chain], Kernel]) -> Build:
    """Build the transient law from such a kernel, on the likely states alone."""

    def build(facts: Facts, job: Job) -> Inverted:
        problem = facts.problem
        whole = problem.plain_start
        chain = problem.system.chain()
        tolerance = job.tolerance.loosened_for(float(job.min_probability))
        kept, dropped = likely.of(problem, tolerance)
        if len(kept) == chain.states:
            return _inverted(kernel(whole, chain), problem, job)
        chain = chain.among(kept)
        start = whole._replace(
            distribution=whole.distribution[kept], net=whole.net[kept], exits=chain.exits()
        )
        tolerance = tolerance._replace(atol=tolerance.atol / 2)  # pruning has the other half
        pruning = Pruning(whole, kept, dropped)
        return Inverted(kernel(start, chain), problem.t, job.times, tolerance, pruning)

    return build


def fractions_decline(facts: Facts) -> str | None:
    if is_abstract(facts.buffer) or not facts.drains_at_low_end:
        return "needs a birth and death chain that drains in its lowest states, and no limit"
    return None


def _passage_kernel(problem: Problem) -> SlabPassageKernel:
    """With a level to avoid, the band between it and the goal is a buffer of its own."""
    chain = problem.system.chain()
    start = problem.plain_start
    goal = problem.goal
    avoided = problem.avoided
    if avoided is not None:
        where = backend(goal, avoided).where
        low = where(peek(goal) < peek(avoided), goal, avoided)
        high = where(peek(goal) < peek(avoided), avoided, goal)
        start = start._replace(level=start.level - low, buffer=high - low)
        goal = goal - low
        avoided = avoided - low
    return SlabPassageKernel(
        start,
        chain.generator(),
        chain.rates(),
        goal,
        avoided=avoided,
        leaves_first=problem.leaves_first,
    )


def passage(facts: Facts, job: Job) -> InvertedPassage:
    return InvertedPassage(_passage_kernel(facts.problem), job.tolerance)


def passage_from_onset(facts: Facts, job: Job) -> InvertedPassage:
    return InvertedPassage(_passage_kernel(facts.problem), job.tolerance, from_onset=True)


# The modes of on-off sources.


def _form(facts: Facts) -> Form:
    if not facts.starts_low:
        return Form.UNLIMITED if concrete_value(facts.buffer) == np.inf else Form.ANY_BUFFER
    is_traced_and_few = facts.states <= FEW_MODES and not facts.sees_errors
    return Form.FEW_SOURCES if is_traced_and_few else Form.LOW_START


def decaying_modes_decline(facts: Facts) -> str | None:
    if not facts.is_on_off:
        return "needs an OnOff source"
    if not facts.starts_low:
        return "needs a known low start"
    # These can cancel, even for a few sources.
    if _form(facts) is Form.FEW_SOURCES and facts.quantity in ("cdf", "pdf"):
        return "would need another form compiled behind it"
    return None


def all_modes_decline(facts: Facts) -> str | None:
    if not facts.is_on_off:
        return "needs an OnOff source"
    if facts.starts_low:
        return "has a shorter form for this start"
    if facts.states <= FEW_STATES:
        return "takes longer to compile than it would save on so few states"
    return None


def cost_of_modes(facts: Facts, states: int) -> Cost:
    return _cost(lambda points: on_off_kernel.effort(_form(facts), states, points))


def by_modes(facts: Facts, job: Job) -> Inverted:
    return _inverted(on_off_kernel.kernel(facts.problem, _form(facts)), facts.problem, job)


# Regimes, noise and priorities.


def effort_with_regimes(facts: Facts, points: int) -> Effort:
    system = facts.problem.system
    thresholds = sum(len(own.thresholds) for own in system.regimes if own)
    phases = facts.states * (1 + (system.variance is not None))
    return regimes.effort(thresholds + 2, phases, points)


def cost_with_regimes(facts: Facts, states: int) -> Cost:
    return _cost(lambda points: effort_with_regimes(facts, points))


def _regime_start(problem: Problem) -> RegimeStart:
    start = problem.start
    assert isinstance(start, RegimeStart)
    return start


def content_with_regimes(problem: Problem, job: Job) -> Inverted:
    return _inverted(RegimeKernel(_regime_start(problem)), problem, job)


def passage_with_regimes(problem: Problem, job: Job) -> InvertedPassage:
    kernel = RegimePassageKernel(
        _regime_start(problem),
        problem.goal,
        avoided=problem.avoided,
        leaves_first=problem.leaves_first,
    )
    return InvertedPassage(kernel, job.tolerance)


def cost_of_low_class(facts: Facts, states: int) -> Cost:
    """Each point has an inversion of its own, with a Riccati equation at each node."""
    seconds = _TYPICAL_POINTS * _block_seconds(riccati_kernel.effort(states, 1))
    return Cost(seconds, 2 * low_class.numbers_per_node(states))
