"""The only place where a method is chosen.

A solver whose one pass serves many times, the recurrence, takes the early ones, for as long as that
is cheaper. The cheapest of the other solvers takes the rest, and more robust ones redo what it
misses.

Under `jit`, which solver is valid or cheapest may be abstract. A plan then has several, each with a
mask of its times. Every step of it is compiled, whether or not it will run, so such a plan is kept
short.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jfluid.jaxtools.arrays import ByTime, TimeMask
from jfluid.jaxtools.tracing import backend, is_abstract, possibly, surely
from jfluid.models.classes import InClasses
from jfluid.solve.catalogue import CATALOGUE
from jfluid.solve.facts import Facts
from jfluid.solve.features import MANY
from jfluid.solve.options import Doubling, Recurrence, Transform
from jfluid.solve.plan import Plan, Step
from jfluid.solve.setup import recurrence, transform
from jfluid.solve.solver import Robustness, Solver, Work

_FREE_SECONDS = 0.02
"""In a plain call, a recurrence this short always wins, for its proved bound and exact jumps."""

_ASSUMED_PROBABILITY = 1e-2
"""A rough pass assumes no probability below this. Its values then show what is really needed."""

_MOST_STATES_ON_STANDBY = 256
"""Under a trace, a step takes its memory even if it never runs: for slabs, 0.3 GB at this size."""

_BOUND_REMEDY = (
    ' For a safe bound on P(Q > x), at a time or in the long run, use bound_sf or measure="bound".'
    " On the command line, that is --measure bound. simulate takes these sources too."
)


class _Offer(NamedTuple):
    """What a solver can do for these facts."""

    solver: Solver
    sizes: Sequence[int]
    times: TimeMask
    seconds: ByTime  # at its first size

    def only_at(self, times: TimeMask) -> "_Offer":
        return self._replace(times=self.times & times)


class _PlannedStep(NamedTuple):
    step: Step
    times: TimeMask
    seconds: ByTime


def choose(facts: Facts) -> Plan:
    """The plan for a question, or a ValueError that says why there is none."""
    _require_question_and_method(facts)
    able = [
        solver for solver in CATALOGUE if solver.is_offered(facts) and not solver.refusal(facts)
    ]
    one_pass = next((_offer(facts, s) for s in able if s.work is Work.ONE_PASS), None)
    others = [solver for solver in able if solver.work is not Work.ONE_PASS]

    # Share out the times.
    early = _early_times(facts, one_pass, others) if one_pass else np.zeros(len(facts.t), bool)
    offers = [] if surely(early) else _cheapest_first(facts, others)
    first_choices = [offer for offer in offers if offer.solver.robustness < Robustness.LAST_RESORT]
    if one_pass and not first_choices:
        early = one_pass.times
    for_early = [one_pass._replace(times=early)] if one_pass and possibly(early) else []
    for_late = _covering(facts, first_choices, ~early)
    masks = [offer.times for offer in for_early + for_late]
    if not is_abstract(masks) and not np.any(masks, 0).all():
        raise ValueError(_refusal(facts))

    # Under a trace, a solver is compiled for each of its steps. So the one pass goes last, where
    # one step takes both its own times and those that the others miss.
    is_traced_choice = facts.has_abstract_cost and not facts.is_searched
    standby = one_pass if for_late and is_traced_choice else None
    first_tries = for_late if standby else for_early + for_late
    steps = [step for offer in first_tries for step in _steps_of(facts, offer)]
    if first_tries[-1].solver.is_lazy:
        rivals = [*offers, one_pass] if one_pass else offers
        steps += _retries(facts, first_tries[-1].solver, rivals, ~early)
    if standby and possibly(standby.times):
        last = Step(standby.solver, standby.sizes[0], is_retry=True, is_compiled=True)
        steps.append(_PlannedStep(last, standby.times, standby.seconds))
    return Plan(*(tuple(column) for column in zip(*steps, strict=True)))


def _offer(facts: Facts, solver: Solver) -> _Offer:
    sizes = solver.sizes(facts)
    seconds = solver.cost(facts, sizes[0]).seconds + np.zeros(len(facts.t))
    return _Offer(solver, sizes, solver.times(facts) & (seconds < np.inf), seconds)


def _early_times(facts: Facts, one_pass: _Offer, others: list[Solver]) -> TimeMask:
    """The times for the one pass: all those up to the one at which the total cost is least."""
    if not others or (facts.has_abstract_cost and facts.is_searched):
        return one_pass.times
    t = facts.t
    block_seconds = min(float(solver.cost(facts, facts.states).seconds) for solver in others)
    by_others = block_seconds * transform.typical_blocks(facts)
    by_one_pass = one_pass.seconds - (0 if facts.has_abstract_cost else _FREE_SECONDS)
    xp = backend(by_others, by_one_pass, one_pass.times)
    by_one_pass = xp.where(one_pass.times, xp.maximum(by_one_pass, 0), np.inf)

    # Entry k of the totals gives the k earliest times to the one pass.
    order = backend(t).argsort(t)
    for_the_rest = xp.append(xp.cumsum(by_others[order][::-1])[::-1], 0)
    totals = xp.append(0, by_one_pass[order]) + for_the_rest
    last = xp.where(totals[1:] == totals.min(), t[order], 0.0).max()
    # Time 0 is free for either solver, and is not worth compiling a second one for.
    return (t <= last) & ((last > 0) | (t.max() == 0)) & one_pass.times


def _cheapest_first(facts: Facts, solvers: list[Solver]) -> list[_Offer]:
    """The offers that fit in memory, but for those that a more robust one beats on cost too."""

    def rank(solver: Solver) -> float:
        """The size of a grid or a cut may take long to find. So those come last, when needed."""
        if solver.unit in ("cells", "levels"):
            return np.inf
        return float(solver.cost(facts, solver.sizes(facts)[0]).seconds)

    offers: list[_Offer] = []
    for solver in sorted(solvers, key=rank):
        more_robust = [offer for offer in offers if offer.solver.robustness > solver.robustness]
        if any(_serves_wherever(facts, offer, solver) for offer in more_robust):
            continue
        offer = _offer(facts, solver)
        if not solver.lack_of_memory(facts, offer.sizes[-1]):
            offers.append(offer)
    return offers


def _serves_wherever(facts: Facts, offer: _Offer, solver: Solver) -> bool:
    """Whether an offer serves every time that a solver does, also when the times are abstract."""
    handles_as_much = solver.handles & facts.features.keys() <= offer.solver.handles
    needs_no_more = not offer.solver.needs or offer.solver.needs == solver.needs
    return surely(offer.times) or (handles_as_much and needs_no_more)


def _covering(facts: Facts, offers: list[_Offer], times: TimeMask) -> list[_Offer]:
    """Pick the cheapest offer that is valid at all these times.

    If the validity of cheaper ones is abstract, return them too, before it. Each then gets a mask
    of the times that it can take and that those before it cannot.
    """
    if not possibly(times):
        return []

    def is_valid(offer: _Offer) -> bool:
        return surely(offer.times) or surely(offer.times | ~times)

    valid = [offer for offer in offers if is_valid(offer)][:1]
    cheaper = itertools.takewhile(lambda offer: not is_valid(offer), offers)
    perhaps_valid = [offer for offer in cheaper if is_abstract(offer.times)]
    is_transform = valid and valid[0].solver.work is Work.ON_DEMAND and facts.states
    if is_transform:  # each of its forms is compiled
        if facts.states <= transform.FEW_STATES:
            perhaps_valid = []  # the general form alone is quicker to compile
        elif perhaps_valid and facts.states > _MOST_STATES_ON_STANDBY:
            valid = []  # it would take too much memory, so its times are NaN
    chosen = []
    for offer in perhaps_valid + valid:
        chosen.append(offer.only_at(times))
        times = times & ~offer.times
    return chosen


def _steps_of(facts: Facts, offer: _Offer) -> Iterator[_PlannedStep]:
    """A step for each size, and before them perhaps a rough pass."""
    solver, (first, *larger), times, seconds = offer
    if solver.work is Work.ONE_PASS and recurrence.pays_to_try_roughly(facts, times):
        yield _PlannedStep(
            Step(solver, first, assumed_probability=_ASSUMED_PROBABILITY), times, seconds
        )
    yield _PlannedStep(Step(solver, first), times, seconds)
    for size in larger:
        yield _PlannedStep(
            Step(solver, size), times, solver.cost(facts, size).seconds + 0 * seconds
        )


def _retries(
    facts: Facts, first: Solver, offers: list[_Offer], times: TimeMask
) -> list[_PlannedStep]:
    """The steps that follow a miss of the `first` solver, from the least robust to the most."""
    offers = [
        o for o in offers if o.solver is not first and o.solver.robustness >= first.robustness
    ]
    compiled = _compiled_retries(facts, first, offers, times)
    retries = compiled if facts.has_abstract_cost else [offer.only_at(times) for offer in offers]
    # Of two that are equally robust, the one pass has a proved bound.
    retries.sort(
        key=lambda offer: (offer.solver.robustness, offer.solver.work is not Work.ONE_PASS)
    )
    compiled_solvers = [offer.solver for offer in compiled]
    return [
        _PlannedStep(Step(solver, sizes[0], True, solver in compiled_solvers), times, seconds)
        for solver, sizes, times, seconds in retries
        if possibly(times)
    ]


def _compiled_retries(
    facts: Facts, first: Solver, offers: list[_Offer], times: TimeMask
) -> list[_Offer]:
    """Under a trace a retry is compiled even if it never runs, so only an unsound form gets one."""
    if first.robustness >= Robustness.SOUND or facts.states <= transform.FEW_MODES:
        return []
    # The sound forms take too much memory for a large chain, which then has to do with a fair one.
    is_small = facts.states <= _MOST_STATES_ON_STANDBY
    candidates = [
        offer
        for offer in offers
        if offer.solver.work is not Work.ONE_PASS
        and (offer.solver.robustness >= Robustness.SOUND) == is_small
    ]
    return _covering(facts, candidates, times)


def reason_against(facts: Facts, solver: Solver) -> str | None:
    """Why a solver that is on offer cannot serve the question."""
    return solver.refusal(facts) or solver.lack_of_memory(facts, solver.sizes(facts)[-1])


def _rows_for(facts: Facts) -> list[Solver]:
    return [solver for solver in CATALOGUE if type(facts.problem) in solver.serves]


def _methods_for(facts: Facts) -> list[type]:
    """The classes that `method` may have for this kind of question."""
    allowed = {method for solver in _rows_for(facts) for method in solver.methods}
    return [method for method in (Doubling, Recurrence, Transform) if method in allowed]


def _require_question_and_method(facts: Facts) -> None:
    """Refuse a question that no row serves, and a method that is not for this one."""
    question = facts.problem.name
    if not _rows_for(facts):
        raise ValueError(f"No solver in the catalogue serves the question {question!r}.")
    if facts.method is not None and type(facts.method) not in _methods_for(facts):
        names = ", ".join(f"{method.__name__}()" for method in _methods_for(facts))
        raise ValueError(
            f"For {question}, method must be {names} or None, but is {facts.method!r}."
        )


def _refusal(facts: Facts) -> str:
    """Why there is no plan, and which method would have one."""
    offered = [solver for solver in CATALOGUE if solver.is_offered(facts)]
    # The solvers that came nearest say the most: those that lack only memory, or one feature.
    too_large = [solver for solver in offered if not solver.refusal(facts)]
    relevant = [s for s in offered if s.is_relevant(facts) and (facts.states or s.needs)]
    if MANY in facts.features:
        relevant = [s for s in offered if MANY in s.handles and s.is_relevant(facts)]
        if not relevant:
            return f"There is no exact {facts.problem.name} for {MANY}.{_BOUND_REMEDY}"
    too_late = "cannot reach the last time within its limits"
    reasons = "; ".join(
        f"{solver.name} {reason_against(facts, solver) or too_late}"
        for solver in too_large or relevant or offered
    )
    by_bound = _BOUND_REMEDY * _can_be_bounded(facts)
    if facts.method is None:
        return f"No method can answer this: {reasons}.{by_bound}"

    def can_answer(method: type) -> bool:
        trial = dataclasses.replace(facts, method=method())
        return any(s.is_offered(trial) and not reason_against(trial, s) for s in CATALOGUE)

    given = type(facts.method)
    able = [f"{m.__name__}()" for m in _methods_for(facts) if m is not given and can_answer(m)]
    remedy = f" Use {' or '.join(able)}." if able else ""
    if facts.problem.needs_grid:
        remedy = " Leave out method."
    return f"{given.__name__}() cannot answer this: {reasons}.{remedy or by_bound}"


def _can_be_bounded(facts: Facts) -> bool:
    system = facts.problem.system
    has_classes = isinstance(system.source, InClasses)
    return has_classes and not (system.is_scheduled or system.has_regimes_or_noise)
