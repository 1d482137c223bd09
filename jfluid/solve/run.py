"""The one loop that runs a plan: ask, compare with the tolerance, and go on where that missed."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jfluid.jaxtools.arrays import AnyArray, ByTime, Number, Reals, Times
from jfluid.jaxtools.records import Record, static
from jfluid.jaxtools.tracing import (
    Memo,
    backend,
    constant,
    gate,
    is_hidden,
    is_traced,
    is_tracing,
    only_if,
    plain,
    possibly,
    surely,
)
from jfluid.methods.problem import Job, Problem
from jfluid.methods.solution import Estimate, Solution, Tolerance
from jfluid.solve import costs
from jfluid.solve.choice import choose
from jfluid.solve.facts import Facts
from jfluid.solve.options import Method, Transform
from jfluid.solve.plan import Plan, Step
from jfluid.support import progress

_TRIAL_SECONDS = 3.0  # by estimate, for a finer size


class Query(NamedTuple):
    """A method of `Solution`, and its arguments."""

    name: str
    arguments: tuple = ()
    unit: ByTime = 1.0  # the size of what is no probability, which scales atol
    is_trial: bool = False  # of a search or a plot, where a miss does little harm

    @property
    def quantity(self) -> str:
        return "higher moments" if self.name == "moment" and self.arguments[0] > 1 else self.name


@dataclasses.dataclass
class Log:
    """What the loop did for one query, on all the cuts of an infinite chain."""

    spare_seconds: float  # of estimated work, for retries
    asked: list[tuple[Step, Times]] = dataclasses.field(default_factory=list)
    put_off: list[tuple[Step, float]] = dataclasses.field(default_factory=list)


class Compared(NamedTuple):
    """The runs on the two cuts of an infinite chain."""

    fine: "Run"
    coarse: "Run"


class Run(Record):
    """A problem, its plan, and the solutions built so far."""

    problem: Problem
    plan: Plan
    ready: tuple[Solution | Compared | None, ...]  # built at once, so that traces can share them
    least: Number
    method: Method = static()
    tolerance: Tolerance = static()
    built: Memo = dataclasses.field(default_factory=Memo)  # later, by solver
    is_replanned: bool = static(default=False)  # for one quantity

    def facts(self, quantity: str = "sf") -> Facts:
        least = 0.0 if is_hidden(self.least) else float(self.least)
        return Facts(self.problem, self.method, self.tolerance, quantity, least)

    def new_log(self) -> Log:
        return Log(
            (self.method if isinstance(self.method, Transform) else Transform()).retry_seconds
        )

    def ask(self, query: Query, wanted: Times, log: Log) -> Estimate:
        """The best answer that the plan gives at the wanted times. Elsewhere it may be any."""
        steps = self.plan.steps
        facts, firsts = self.facts(query.quantity), [s.solver for s in steps if not s.is_retry]
        if not self.is_replanned and any(
            query.quantity in s.omits or s.resizes(facts) for s in firsts
        ):
            return self._replanned(query.quantity).ask(query, wanted, log)
        best, floor, last = None, 0.0, None
        for index, (step, times) in enumerate(zip(steps, self.plan.times, strict=True)):
            if self._is_pointless(step, query):
                continue
            least, seconds = step.assumes or self.least, self._patience()
            is_again = step.is_retry or (last is not None and last.solver is step.solver)
            if best is not None and is_again:
                if is_hidden(best, wanted) and not step.is_compiled:
                    continue
                times = times & wanted & self._missed(best, floor, query)
                if not possibly(times):
                    continue
                if query.name == "sf" and not is_hidden(times):
                    least = max(self.least, _lower_bound(best, times, last))
            cost = self._seconds(index, times & wanted)
            if (
                step.solver.refines_dearly
                and query.is_trial
                and best is not None
                and cost > _TRIAL_SECONDS
            ):
                break
            if step.is_retry and cost:
                if cost > log.spare_seconds:
                    log.put_off.append((step, cost))
                    continue
                seconds = np.full(len(times), log.spare_seconds / times.sum())
            job = Job(times, self.tolerance, step.size, least)
            with progress.waiting(f"Solving by {step.solver.name}", cost):
                estimate, floor = self._take(index, job, query, wanted, seconds, log)
                if cost and not is_traced(estimate):
                    np.asarray(estimate.value)  # JAX may return before its work is done
            if step.is_retry and cost:
                unmended = times & self._missed(estimate, floor, query)
                log.spare_seconds -= cost + self._seconds_in_vain(index, unmended, seconds)
            log.asked.append((step, times))
            best, last = _merged(best, estimate, times, step.is_retry), step
        assert best is not None
        return best

    def _is_pointless(self, step: Step, query: Query) -> bool:
        if step.solver.is_last_resort and query.is_trial:
            return True
        if step.assumes:
            return query.name != "sf" or is_hidden(self.problem, query.arguments) or is_tracing()
        job, _ = self.built.get(step.solver, (step, None))
        return job.size > step.size or query.quantity in step.solver.omits

    def _missed(self, best: Estimate, floor: Reals, query: Query) -> Times:
        """The times with a miss that a further step could mend."""
        value, error = map(constant, best)
        rtol, atol = self.tolerance
        unit = _on_first_axis(constant(query.unit), value)
        enough = Tolerance(rtol, atol + rtol * constant(self.least) / 100)
        met = enough.is_met(value, error, unit) | (error <= 3 * constant(floor))
        return ~met.reshape(len(value), -1).all(1)

    def _patience(self) -> ByTime:
        """Under a trace, a step gives up once it has cost as much as the one pass that follows."""
        last, seconds = self.plan.steps[-1], self.plan.seconds[-1]
        if not last.is_standby:
            return np.full(len(seconds), np.inf)
        return backend(seconds, self.plan.times[-1]).where(self.plan.times[-1], seconds, np.inf)

    def _seconds(self, index: int, times: Times) -> float:
        """The least that a step takes at these times, or 0 if nobody waits for it now."""
        seconds, step = self.plan.seconds[index], self.plan.steps[index]
        if is_hidden(seconds, times) or step.is_standby:
            return 0.0
        if not (step.solver.iterates or self.ready[index] is None):
            return 0.0
        return float(
            (np.max if step.solver.shares_times or step.solver.refines_dearly else np.sum)(
                np.where(times, seconds, 0)
            )
        )

    def _seconds_in_vain(self, index: int, missed: Times, allowed: ByTime) -> float:
        """About what a step has spent at the times that it missed, where it went on iterating.

        This is an estimate of work. A clock would make the answer depend on the machine's load.
        """
        if is_hidden(missed) or not self.plan.steps[index].solver.iterates:
            return 0.0
        each = np.minimum(costs.ROUGH_BLOCKS * self.plan.seconds[index], allowed)
        return float(each[missed].sum())

    def _take(
        self, index: int, job: Job, query: Query, wanted: Times, seconds: ByTime, log: Log
    ) -> tuple[Estimate, Reals]:
        """One step's answer, and the part of its error that a finer size would have too."""
        step, needed = self.plan.steps[index], _needed(self.plan, job.times)

        def answer() -> tuple[Estimate, Reals]:
            ready = self.ready[index]
            solution = self._solution(step, job, needed) if ready is None else gate(needed, ready)
            if isinstance(solution, Compared):
                return _compare(*(run.ask(query, job.times & wanted, log) for run in solution))
            solution = solution.only_at(job.times & wanted, seconds)
            return getattr(solution, query.name)(*gate(needed, query.arguments)), np.zeros(())

        return only_if(needed, answer)

    def _solution(self, step: Step, job: Job, needed: Times) -> Solution | Compared:
        """A step's solution: the one that was built before, if that is good enough."""
        old, solution = self.built.get(step.solver, (None, None))
        is_enough = old and old.size == job.size and old.least <= job.least
        if is_enough and (step.solver.iterates or surely(old.times | ~job.times)):
            return solution
        facts = dataclasses.replace(self.facts(), problem=gate(needed, self.problem))
        solution = _build(facts, step, job._replace(times=needed))
        if not is_traced(solution):
            self.built[step.solver] = job, solution
        return solution

    def _replanned(self, quantity: str) -> "Run":
        if quantity not in self.built:
            plan = choose(self.facts(quantity))
            run = dataclasses.replace(
                self, plan=plan, ready=(None,) * len(plan.steps), built=Memo(), is_replanned=True
            )
            if is_traced(run):
                return run
            self.built[quantity] = run
        return self.built[quantity]

    def finite(self) -> "Run":
        """This run, or the one on the finest cut so far of its infinite chain."""
        later = [self.built.get(step.solver, (None, None))[1] for step in self.plan.steps[:1]]
        cuts = [s for s in (*later, self.ready[0]) if isinstance(s, Compared)]
        return cuts[0].fine if cuts else self

    def scale(self) -> ByTime:
        """For each time, a positive value of the law's own order of magnitude."""
        run = self.finite()
        top = constant(run.problem.support()[1])
        xp, own = backend(top), 1.0
        problem = run.problem
        is_bounded = problem.question == "transient" and problem.system.variance is None
        if (problem.has_timeline or not is_bounded) and possibly(top == np.inf):
            own = constant(run.ready[0].scale())  # type: ignore[union-attr]
            xp = backend(top, own)
        return xp.where(top < np.inf, xp.where(top > 0, top, 1.0), own)

    def again(self, tolerance: Tolerance, least: float = 0.0) -> "Run":
        """The same problem for a search, at this tolerance, of probabilities that reach `least`."""
        steps = self.plan.steps
        if len(steps) == 1 and not steps[0].solver.iterates and not steps[0].solver.shares_times:
            return self  # it gives all the digits that it can
        is_lazy = any(s.assumes or s.is_standby for s in steps)
        if tolerance == self.tolerance and not is_lazy:
            return dataclasses.replace(self, least=np.float64(least))
        facts = Facts(self.problem, self.method, tolerance, least=least, is_searched=True)
        return start(facts, choose(facts))


def start(facts: Facts, plan: Plan) -> Run:
    """Build each solver's first step. The others wait until they are needed."""
    facts = dataclasses.replace(facts, problem=facts.problem.prepare())
    ready: list[Solution | Compared | None] = []
    for index, (step, times) in enumerate(zip(plan.steps, plan.times, strict=True)):
        if step.is_retry or step.assumes or step.solver in (s.solver for s in plan.steps[:index]):
            ready.append(None)
            continue
        needed, seconds = _needed(plan, times), plan.seconds[index]
        job = Job(needed, facts.tolerance, step.size, facts.least)
        gated = dataclasses.replace(facts, problem=gate(needed, facts.problem))
        is_now = not is_hidden(seconds, times) and not step.solver.iterates
        cost = float(np.where(times, seconds, 0).max()) if is_now else 0.0
        with progress.waiting(f"Solving by {step.solver.name}", cost):
            ready.append(only_if(needed, lambda: _build(gated, step, job)))  # noqa: B023
    least = np.float64(facts.least)
    return Run(facts.problem, plan, tuple(ready), least, facts.method, facts.tolerance)


def _needed(plan: Plan, times: Times) -> Times:
    """The times that a step must work for. A lone one takes all, so that no mask hides them."""
    return np.ones(times.shape, bool) if len(plan.steps) == 1 else times


def _build(facts: Facts, step: Step, job: Job) -> Solution | Compared:
    built = step.solver.build(facts, job)
    if isinstance(built, Solution):
        return built
    cuts = [dataclasses.replace(facts, problem=problem) for problem in built]
    return Compared(*(start(cut, choose(cut)) for cut in cuts))


def _compare(fine: Estimate, coarse: Estimate) -> tuple[Estimate, Reals]:
    value, error, other = plain(fine.value), plain(fine.error), plain(coarse.value)
    with np.errstate(invalid="ignore"):
        distance = backend(value, other).where(value == other, 0.0, abs(value - other))
    return Estimate(value, error + distance), error


def _lower_bound(best: Estimate, times: Times, last: Step | None) -> float:
    """The least probability at these times. A rough pass only leaves out terms, so it gives one."""
    value, error = (constant(a)[times] for a in best)
    bound = np.min(value if last and last.assumes else value - 2 * error)
    return float(bound) if bound > 0 else 0.0


def _on_first_axis(each: Float[AnyArray, "*times"], like: Reals) -> Reals:
    return plain(each).reshape(-1, *[1] * (like.ndim - 1))


def _merged(best: Estimate | None, new: Estimate, times: Times, is_rival: bool) -> Estimate:
    """`new` at these times, or if it is a rival, where it has the smaller error."""
    if not is_rival and surely(times):
        return new
    best = best or Estimate(np.zeros(new.value.shape), np.full(new.value.shape, np.inf))
    wins = _on_first_axis(times, new.value)
    if is_rival:
        error, rival = constant(new.error), constant(best.error) + 0 * constant(best.value)
        wins = wins & ((error < rival) | (rival != rival))

    def pick(a: Reals, b: Reals) -> Reals:
        """A finer cut has more states, which the coarser one never enters."""
        xp, extra = backend(wins, a, b), a.shape[-1] - b.shape[-1]
        b = xp.pad(plain(b), [(0, 0)] * (b.ndim - 1) + [(0, extra)]) if extra else plain(b)
        return xp.where(wins, plain(a), b)

    return jax.tree.map(pick, new, best)
