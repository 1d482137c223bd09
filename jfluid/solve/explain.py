"""A plan, and what came of it, in words."""

import textwrap

import numpy as np

from jfluid.jaxtools.arrays import ByTime, Times
from jfluid.jaxtools.tracing import is_hidden
from jfluid.solve.catalogue import CATALOGUE
from jfluid.solve.choice import reason_against
from jfluid.solve.facts import Facts
from jfluid.solve.plan import Step
from jfluid.solve.run import Log, Run
from jfluid.solve.solver import Care, Solver

_MOST_LISTED = 4  # times


class Text(str):
    """A string that a notebook shows without quotation marks."""

    def __repr__(self) -> str:
        return str(self)


def _when(facts: Facts, times: Times, count: int) -> str:
    if is_hidden(times):
        return " wherever the traced values call for it"
    if facts.problem.question != "transient" or is_hidden(facts.t):
        return ""
    t = np.unique(facts.t[:count][times[:count]])
    if len(t) > _MOST_LISTED:
        return f" at the {len(t)} times from t = {t[0]:g} to {t[-1]:g}"
    return f" at t = {', '.join(f'{time:g}' for time in t)}" if len(t) else ""


def _duration(seconds: float) -> str:
    return f"{seconds / 60:.0f} minutes" if seconds > 120 else f"{float(f'{seconds:.2g}'):g} s"


def _why(facts: Facts, step: Step, is_again: bool) -> str:
    if step.is_retry:
        return "it loses fewer digits" if step.solver.care > Care.FRAGILE else "it fails elsewhere"
    if step.assumes:
        return f"a quick pass for probabilities above {step.assumes:g}"
    if is_again:
        return "it is finer"
    if step.solver.shares_times and facts.method is None:
        return "one pass serves all these times, at the least total cost"
    return "it is the cheapest that serves" + " this method" * (facts.method is not None)


def _line(facts: Facts, step: Step, times: Times, seconds: ByTime, count: int, again: bool) -> str:
    is_sized = step.size and not step.solver.shares_times
    size = f" on {step.size:,} {step.solver.unit}" if is_sized else ""
    slowest = 0 if is_hidden(times, seconds) else np.where(times, seconds, 0).max()
    each = " for each time" * (
        step.solver.iterates and facts.problem.has_start and not step.solver.refines_dearly
    )
    cost = f" (about {_duration(slowest)}{each})" if slowest >= 0.1 else ""
    where = _when(facts, times, count)
    return f"  {step.solver.name}{size}{where}: {_why(facts, step, again)}{cost}"


def plan_of(run: Run, count: int) -> Text:
    """Which solver answers at which of the first `count` times, what follows a miss, and why."""
    facts, plan = run.facts(), run.plan
    first, later, used = list[str](), list[str](), list[Solver]()
    for step, times, seconds in zip(plan.steps, plan.times, plan.seconds, strict=True):
        again = step.solver in used
        line = _line(facts, step, times, seconds, count, again)
        (later if again or step.is_retry else first).append(line)
        used.append(step.solver)
    unused = [
        f"  {s.name}: it {reason_against(facts, s) or 'would cost more, and gain nothing'}"
        for s in CATALOGUE
        if s.is_offered(facts) and s not in used and s.is_relevant(facts)
    ]
    rtol, atol = run.tolerance
    lines = [f"Answered by (rtol={rtol:g}, atol={atol:g}):", *first]
    lines += ["After a miss, in this order:", *later] if later else []
    lines += ["Not used:", *unused] if unused and facts.states else []
    if run.finite() is not run:
        lines += ["On each cut:", textwrap.indent(plan_of(run.finite(), count), "  ")]
    return Text("\n".join(lines))


def account_of(log: Log, time: int) -> str:
    """For a warning: the solvers that were used at one time, and what the user can do."""
    used = list(dict.fromkeys(step.solver for step, times in log.asked if times[time]))
    names = ", then ".join(solver.name for solver in used)
    advice = list(dict.fromkeys(s.advice for s in used if not s.shares_times or len(used) == 1))
    for step, seconds in log.put_off[:1]:
        wish = "Recurrence()" if step.solver.shares_times else "Transform(retry_seconds=math.inf)"
        advice += [
            f"A retry by {step.solver.name} was left out, since it would take at least "
            f"{_duration(seconds)}. To ask for it, pass method={wish}."
        ]
    if not log.put_off and log.spare_seconds <= 0:
        advice += ["The retries ran out of time: pass method=Transform(retry_seconds=math.inf)."]
    return " ".join([f"It was computed by {names}.", *advice]).strip()
