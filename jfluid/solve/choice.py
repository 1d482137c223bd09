"""The only place where a method is chosen."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jfluid.jaxtools.arrays import ByTime, Times
from jfluid.jaxtools.tracing import backend, is_hidden, possibly, surely
from jfluid.solve import costs
from jfluid.solve.catalogue import CATALOGUE
from jfluid.solve.facts import Facts
from jfluid.solve.options import Doubling, Recurrence, Transform
from jfluid.solve.plan import Plan, Step
from jfluid.solve.solver import Care, Solver

_Entry = tuple[Step, Times, ByTime]


class _Offer(NamedTuple):
    """What a solver can do for these facts."""

    solver: Solver
    sizes: Sequence[int]
    times: Times
    seconds: ByTime


def choose(facts: Facts) -> Plan:
    """The plan for a question, or a ValueError that says why there is none.

    A solver whose one pass serves many times takes the early ones, for as long as that is cheaper.
    The cheapest of the others takes the rest, and more careful ones redo what it misses.
    """
    require_method(facts)
    able = [s for s in CATALOGUE if s.is_offered(facts) and not s.refusal(facts)]
    shared = [_offer(facts, solver) for solver in able if solver.shares_times]
    others = [solver for solver in able if not solver.shares_times]
    early = _early_times(facts, shared[0], others) if shared else np.zeros(len(facts.t), bool)
    offers = [] if surely(early) else _by_cost(facts, others)
    resorts = [offer for offer in offers if offer.solver.is_last_resort]
    offers = [offer for offer in offers if not offer.solver.is_last_resort]
    if shared and not offers:
        early = shared[0].times
    # Under a trace, a solver is compiled for each of its steps. So if the shared one may have to
    # mend a miss, it takes its own times in that same step, after the others.
    comes_last = bool(shared and offers) and facts.hides_costs and not facts.is_searched
    first = [offer._replace(times=early) for offer in shared if possibly(early)]
    rest = _cover(facts, offers, ~early)
    masks = [offer.times for offer in first + rest]
    if not is_hidden(masks) and not np.any(masks, 0).all():
        raise ValueError(_refusal(facts))
    first = rest if comes_last and rest else first + rest
    entries = [entry for offer in first for entry in _sizes(facts, offer)]
    if first[-1].solver.iterates:
        entries += _retries(facts, first[-1].solver, offers + shared + resorts, ~early)
    if comes_last and rest and possibly(shared[0].times):
        solver, sizes, times, seconds = shared[0]
        entries.append((Step(solver, sizes[0], is_retry=True, is_compiled=True), times, seconds))
    return Plan(*map(tuple, zip(*entries, strict=True)))  # type: ignore[arg-type]


def _offer(facts: Facts, solver: Solver) -> _Offer:
    sizes = solver.sizes(facts)
    seconds = solver.seconds(facts, sizes[0]) + np.zeros(len(facts.t))
    return _Offer(solver, sizes, solver.times(facts) & (seconds < np.inf), seconds)


def _includes(facts: Facts, wide: _Offer, narrow: Solver) -> bool:
    """Whether an offer serves wherever a solver does, also when the times are hidden."""
    shared = narrow.handles & facts.features.keys() <= wide.solver.handles
    return surely(wide.times) or (shared and wide.solver.needs in (None, narrow.needs))


def _by_cost(facts: Facts, solvers: list[Solver]) -> list[_Offer]:
    """Those that fit in memory, cheapest first, less any that a more careful one undercuts."""
    offers: list[_Offer] = []
    for solver in sorted(solvers, key=lambda s: s.seconds(facts, s.states(facts))):
        if not any(o.solver.care > solver.care and _includes(facts, o, solver) for o in offers):
            offer = _offer(facts, solver)
            offers += [] if solver.overflow(facts, offer.sizes[-1]) else [offer]
    return offers


def _early_times(facts: Facts, shared: _Offer, others: list[Solver]) -> Times:
    """The times up to the cut at which the total cost is least."""
    if not others or (facts.hides_costs and facts.is_searched):
        return shared.times
    block = min(solver.seconds(facts, facts.states) for solver in others)
    each, t = block * costs.blocks(facts), facts.t
    own = shared.seconds - costs.FREE_SECONDS * (not facts.hides_costs)
    xp = backend(each, own, shared.times)
    order = backend(t).argsort(t)
    rest = xp.append(xp.cumsum(each[order][::-1])[::-1], 0)
    totals = xp.append(0, xp.where(shared.times, xp.maximum(own, 0), np.inf)[order]) + rest
    last = xp.where(totals[1:] == totals.min(), t[order], 0.0).max()
    # Time 0 is free for either solver, and is not worth compiling a second one for.
    return (t <= last) & ((last > 0) | (t.max() == 0)) & shared.times


def _cover(facts: Facts, offers: list[_Offer], times: Times) -> list[_Offer]:
    """The first offer that serves all these times. If that is hidden, each takes what it can."""
    whole = [offer for offer in offers if surely(offer.times) or surely(offer.times | ~times)]
    before = itertools.takewhile(lambda offer: not whole or offer is not whole[0], offers)
    maybe = [offer for offer in before if is_hidden(offer.times)]
    if whole and whole[0].solver.iterates and facts.states:  # both would be compiled
        if facts.states <= costs.FEW_STATES:
            maybe = []  # the general form alone is quicker to compile
        elif maybe and facts.states > costs.MOST_UNSEEN_STATES:
            whole = []  # it would take too much memory, so its times are NaN
    taken = []
    for offer in (maybe + whole[:1]) if possibly(times) else []:
        taken.append(offer._replace(times=offer.times & times))
        times = times & ~offer.times
    return taken


def _sizes(facts: Facts, offer: _Offer) -> Iterator[_Entry]:
    solver = offer.solver
    if solver.guesses(facts, offer.times):
        yield Step(solver, offer.sizes[0], assumes=costs.ASSUMED_LEAST), offer.times, offer.seconds
    yield Step(solver, offer.sizes[0]), offer.times, offer.seconds
    for size in offer.sizes[1:]:
        yield Step(solver, size), offer.times, solver.seconds(facts, size) + 0 * offer.seconds


def _retries(facts: Facts, first: Solver, offers: list[_Offer], times: Times) -> list[_Entry]:
    """Under a trace, a retry is compiled even if it never runs, so only a fragile form gets one."""
    offers = [o for o in offers if o.solver is not first and o.solver.care >= first.care]
    compiled: list[_Offer] = []
    if first.care is Care.FRAGILE:
        is_small = facts.states <= costs.MOST_UNSEEN_STATES
        each = [offer for offer in offers if not offer.solver.shares_times]
        pool = [offer for offer in each if (offer.solver.care > Care.FRAGILE) == is_small]
        compiled = _cover(facts, pool, times)
    offers = compiled if facts.hides_costs else [o._replace(times=o.times & times) for o in offers]
    offers.sort(key=lambda offer: (offer.solver.care, not offer.solver.shares_times))
    chosen = [offer.solver for offer in compiled]
    return [
        (Step(solver, sizes[0], True, solver in chosen), times, seconds)
        for solver, sizes, times, seconds in offers
        if possibly(times)
    ]


def reason_against(facts: Facts, solver: Solver) -> str | None:
    """Why a solver that is on offer cannot serve the question."""
    return solver.refusal(facts) or solver.overflow(facts, solver.sizes(facts)[-1])


def _options(facts: Facts) -> list[type]:
    """The classes that `method` may have for this question."""
    rows = [s for s in CATALOGUE if s.questions == (facts.problem.question,)]
    return [m for m in (Doubling, Recurrence, Transform) if any(m in s.methods for s in rows)]


def require_method(facts: Facts) -> None:
    """Refuse a method that is not for this kind of question, and name those that are."""
    if facts.method is not None and type(facts.method) not in _options(facts):
        names = ", ".join(f"{option.__name__}()" for option in _options(facts))
        question = facts.problem.question
        raise ValueError(
            f"For {question}, method must be {names} or None, but is {facts.method!r}."
        )


def _refusal(facts: Facts) -> str:
    offered = [solver for solver in CATALOGUE if solver.is_offered(facts)]
    # The solvers that came nearest say the most: those that lack only memory, or one feature.
    fitting = [s for s in offered if not s.refusal(facts)]
    relevant = [s for s in offered if s.is_relevant(facts)]
    nearest = fitting or [s for s in relevant if facts.states or s.needs] or offered
    too_far = "cannot reach the last time within its limits"
    reasons = "; ".join(f"{s.name} {reason_against(facts, s) or too_far}" for s in nearest)
    if facts.method is None:
        return f"No method can answer this: {reasons}."
    trials = [dataclasses.replace(facts, method=option()) for option in _options(facts)]
    able = [
        f"{type(trial.method).__name__}()"
        for trial in trials
        if type(trial.method) is not type(facts.method)
        and any(s.is_offered(trial) and not reason_against(trial, s) for s in CATALOGUE)
    ]
    remedy = f" Use {' or '.join(able)}." if able else ""
    remedy = " Leave out method." if facts.problem.has_timeline else remedy
    return f"{type(facts.method).__name__}() cannot answer this: {reasons}.{remedy}"
