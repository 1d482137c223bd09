"""The one loop that runs a plan: ask, compare with the tolerance, and go on where that missed."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from jfluid.jaxtools.arrays import ByTime, Number, TimeMask
from jfluid.jaxtools.branching import compute_or_zeros
from jfluid.jaxtools.gradients import block_gradient_unless
from jfluid.jaxtools.records import Record, static
from jfluid.jaxtools.tracing import (
    Memo,
    backend,
    constant,
    is_abstract,
    is_traced,
    is_tracing,
    possibly,
    surely,
)
from jfluid.methods.core.problem import Job, Problem
from jfluid.methods.core.solution import Estimate, Solution, Tolerance
from jfluid.solve import estimates
from jfluid.solve.choice import choose
from jfluid.solve.estimates import StepResult
from jfluid.solve.facts import Facts
from jfluid.solve.options import Method, Transform
from jfluid.solve.plan import Plan, Step
from jfluid.solve.setup.transform import ROUGH_BLOCKS
from jfluid.solve.solver import Robustness, Work
from jfluid.support import progress

_MOST_TRIAL_SECONDS = 3.0  # by estimate, for a finer grid


class Query(NamedTuple):
    """A method of `Solution`, and its arguments."""

    name: str
    arguments: tuple = ()
    unit: ByTime | float = 1.0  # the size of what is no probability, which scales atol
    is_trial: bool = False  # of a search or a plot, where a miss does little harm

    @property
    def quantity(self) -> str:
        """Its name in the catalogue."""
        return "higher moments" if self.name == "moment" and self.arguments[0] > 1 else self.name


@dataclasses.dataclass
class Log:
    """What the loop did for one query, on all the truncations of an infinite chain."""

    spare_seconds: float  # of estimated work, for retries
    asked: list[tuple[Step, TimeMask]] = dataclasses.field(default_factory=list)
    left_out: list[tuple[Step, float]] = dataclasses.field(default_factory=list)  # with its seconds


class TruncatedRuns(NamedTuple):
    """The runs on the two truncations of an infinite chain."""

    fine: "Run"
    coarse: "Run"


Built = Solution | TruncatedRuns


class Run(Record):
    """A problem, its plan, and the solutions built so far."""

    problem: Problem
    plan: Plan
    ready: tuple[Built | None, ...]  # for each step; built at once, so that traces can share them
    min_probability: Number
    method: Method = static()
    tolerance: Tolerance = static()
    built_later: Memo = dataclasses.field(default_factory=Memo)  # by solver, with its job
    by_quantity: Memo = dataclasses.field(default_factory=Memo)  # runs with plans of their own
    quantity: str = static(default="sf")  # that the plan was chosen for

    def facts(self, quantity: str = "sf") -> Facts:
        least = 0.0 if is_abstract(self.min_probability) else float(self.min_probability)
        return Facts(self.problem, self.method, self.tolerance, quantity, least)

    def new_log(self) -> Log:
        options = self.method if isinstance(self.method, Transform) else Transform()
        return Log(options.retry_seconds)

    def ask(self, query: Query, wanted: TimeMask, log: Log) -> Estimate:
        """The best answer that the plan gives at the wanted times. Elsewhere it may be any."""
        if not self._suits(query.quantity):
            return self._planned_for(query.quantity).ask(query, wanted, log)
        best: StepResult | None = None
        last: Step | None = None
        for index, step in enumerate(self.plan.steps):
            if self._is_pointless(step, query):
                continue
            times = self.plan.times[index]
            min_probability = step.assumed_probability or self.min_probability

            # A step that follows another takes only the times that are still missed.
            if best and last and (step.is_retry or last.solver is step.solver):
                if is_abstract(best.estimate, wanted) and not step.is_compiled:
                    continue
                times = times & wanted & self._missed(best, query)
                if not possibly(times):
                    continue
                if query.name == "sf" and not is_abstract(times):
                    seen = estimates.least_probability(
                        best.estimate, times, last.assumed_probability > 0
                    )
                    min_probability = np.maximum(self.min_probability, seen)

            # It may be too slow.
            seconds = self._least_seconds(index, times & wanted)
            is_finer_grid = step.solver.work is Work.ON_A_GRID and best is not None
            if is_finer_grid and query.is_trial and seconds > _MOST_TRIAL_SECONDS:
                break
            is_on_budget = step.is_retry and seconds > 0 and not is_finer_grid
            if is_on_budget and seconds > log.spare_seconds:
                log.left_out.append((step, seconds))
                continue
            allowed = self._seconds_until_standby()
            if is_on_budget:
                allowed = np.full(len(times), log.spare_seconds / times.sum())

            job = Job(times, self.tolerance, step.size, min_probability)
            if step.is_standby and query.name == "sf":  # it is built anew for each query
                job = job._replace(only_levels=query.arguments[0])
            with progress.waiting(f"Solving by {step.solver.name}", seconds):
                result = self._take_step(index, job, query, wanted, allowed, log)
                if seconds and not is_traced(result.estimate):
                    np.asarray(result.estimate.value)  # JAX may return before its work is done
            if is_on_budget:
                unmended = times & self._missed(result, query)
                log.spare_seconds -= seconds + self._seconds_in_vain(index, unmended, allowed)
            log.asked.append((step, times))

            so_far = best.estimate if best else None
            best = result._replace(
                estimate=estimates.merged(so_far, result.estimate, times, step.is_retry)
            )
            last = step
        assert best is not None
        return best.estimate

    def _suits(self, quantity: str) -> bool:
        """Whether the plan, which was chosen for `sf`, is right for this quantity too."""
        if quantity == self.quantity:
            return True
        facts = self.facts(quantity)
        first_steps = {step.solver: step for step in reversed(self.plan.steps) if not step.is_retry}
        for solver, step in first_steps.items():
            if not solver.gives(self.problem, quantity):
                return False
            if solver.declines(facts) and not solver.declines(self.facts()):
                return False
            if solver.work is Work.ON_A_GRID and solver.sizes(facts)[0] < step.size:
                return False
        return True

    def _planned_for(self, quantity: str) -> "Run":
        """The same problem, with a plan for this quantity."""

        def replan() -> Run:
            plan = choose(self.facts(quantity))
            unbuilt = (None,) * len(plan.steps)
            fields = self.min_probability, self.method, self.tolerance
            return Run(self.problem, plan, unbuilt, *fields, quantity=quantity)

        return self.by_quantity.once(quantity, replan)

    def _is_pointless(self, step: Step, query: Query) -> bool:
        if step.solver.robustness is Robustness.LAST_RESORT and query.is_trial:
            return True
        if step.assumed_probability:  # only Python can act on what a rough pass shows
            return query.name != "sf" or is_abstract(self.problem, query.arguments) or is_tracing()
        earlier_job, _ = self.built_later.get(step.solver, (None, None))
        has_larger_size = earlier_job is not None and earlier_job.size > step.size
        return has_larger_size or not step.solver.gives(self.problem, query.quantity)

    def _missed(self, result: StepResult, query: Query) -> TimeMask:
        """The times with a miss that a further step could mend."""
        value, error = map(constant, result.estimate)
        # A search needs no digits of a probability that is far below those that it aims at.
        negligible = self.tolerance.rtol * constant(self.min_probability) / 100
        unit = estimates.on_first_axis(constant(query.unit), value)
        loosened = self.tolerance._replace(atol=cast(float, self.tolerance.atol + negligible))
        is_met = loosened.is_met(value, error, unit)
        is_final = error <= 3 * constant(result.fixed_error)
        return (~is_met & ~is_final).reshape(len(value), -1).sum(1) > 0

    def _seconds_until_standby(self) -> ByTime:
        """Under a trace, a step gives up once it has cost as much as the one pass behind it."""
        seconds = self.plan.seconds[-1]
        times = self.plan.times[-1]
        if not self.plan.steps[-1].is_standby:
            return np.full(len(seconds), np.inf)
        return backend(seconds, times).where(times, seconds, np.inf)

    def _least_seconds(self, index: int, times: TimeMask) -> float:
        """The least that a step takes at these times, or 0 if nobody waits for it now."""
        step = self.plan.steps[index]
        seconds = self.plan.seconds[index]
        is_done = self.ready[index] is not None and not step.solver.is_lazy
        if is_done or step.is_standby or is_abstract(seconds, times):
            return 0.0
        each = np.where(times, seconds, 0)
        shares_times = step.solver.work in (Work.ONE_PASS, Work.ON_A_GRID)
        return float(each.max() if shares_times else each.sum())

    def _seconds_in_vain(self, index: int, missed: TimeMask, allowed: ByTime) -> float:
        """About what a step has spent at the times that it missed, where it went on iterating.

        This is an estimate of work. A clock would make the answer depend on the machine's load.
        """
        if is_abstract(missed) or not self.plan.steps[index].solver.is_lazy:
            return 0.0
        each = np.minimum(ROUGH_BLOCKS * self.plan.seconds[index], allowed)
        return float(each[missed].sum())

    def _take_step(
        self, index: int, job: Job, query: Query, wanted: TimeMask, seconds: ByTime, log: Log
    ) -> StepResult:
        """Ask one step, with so many seconds for each time. It is skipped if no time needs it."""
        needed = _needed(self.plan, job.times)
        times = job.times & wanted

        def answer() -> StepResult:
            ready = self.ready[index]
            if ready is None:
                built = self._built_now(self.plan.steps[index], job, needed)
            else:
                built = block_gradient_unless(needed, ready)
            if isinstance(built, TruncatedRuns):
                return estimates.from_truncations(*(run.ask(query, times, log) for run in built))
            method = getattr(built.only_at(times, seconds), query.name)
            return StepResult(method(*block_gradient_unless(needed, query.arguments)), np.zeros(()))

        return compute_or_zeros(needed, answer)

    def _built_now(self, step: Step, job: Job, needed: TimeMask) -> Built:
        """A step's solution: the one that was built before, if that is good enough."""
        old, built = self.built_later.get(step.solver, (None, None))
        is_as_accurate = old and old.size == job.size and old.min_probability <= job.min_probability
        if is_as_accurate and (step.solver.is_lazy or surely(old.times | ~job.times)):
            return built
        built = _build(self.facts(), step, job._replace(times=needed))
        if not is_traced(built) and job.only_levels is None:
            self.built_later[step.solver] = job, built
        return built

    def finite(self) -> "Run":
        """This run, or the one on the finest truncation so far of its infinite chain."""
        _, latest = self.built_later.get(self.plan.steps[0].solver, (None, None))
        for built in (latest, self.ready[0]):
            if isinstance(built, TruncatedRuns):
                return built.fine
        return self

    def scale(self) -> ByTime:
        """For each time, a positive value of the law's own order of magnitude.

        That is its upper bound, or if it has none, what its first solution says.
        """
        run = self.finite()
        top = constant(run.problem.support()[1])
        if_unbounded: ByTime | float = 1.0
        if run.problem.may_be_unbounded and possibly(top == np.inf):
            solution = run.ready[0]
            assert isinstance(solution, Solution)
            if_unbounded = constant(solution.scale())
        xp = backend(top, if_unbounded)
        return xp.where(top < np.inf, xp.where(top > 0, top, 1.0), if_unbounded)

    def for_like_problem(self, problem: Problem, adapt: Callable[..., Solution]) -> "Run":
        """A run with the same plan, whose solutions so far are adapted from these."""
        ready = tuple(built and adapt(built) for built in self.ready)
        later = Memo({key: (job, adapt(built)) for key, (job, built) in self.built_later.items()})
        return dataclasses.replace(
            self, problem=problem, ready=ready, built_later=later, by_quantity=Memo()
        )

    def for_search(self, tolerance: Tolerance, min_probability: float = 0.0) -> "Run":
        """The same problem, to be asked again and again, at this tolerance."""
        steps = self.plan.steps
        if len(steps) == 1 and steps[0].solver.work is Work.AT_ONCE:
            return self  # it gives all the digits that it can
        # A rough pass, or a pass on standby, would be run anew for each trial.
        would_repeat = any(step.assumed_probability or step.is_standby for step in steps)
        if tolerance == self.tolerance and not would_repeat:
            return dataclasses.replace(self, min_probability=np.array(min_probability))
        facts = Facts(self.problem, self.method, tolerance, "sf", min_probability, is_searched=True)
        return start(facts, choose(facts))


def start(facts: Facts, plan: Plan) -> Run:
    """Build each solver's first step. The others wait until they are needed."""
    facts = dataclasses.replace(facts, problem=facts.problem.with_cached_start())

    def build_first(index: int) -> Built | None:
        step = plan.steps[index]
        is_first = all(earlier.solver is not step.solver for earlier in plan.steps[:index])
        if not is_first or step.is_retry or step.assumed_probability:
            return None
        times = plan.times[index]
        seconds = plan.seconds[index]
        job = Job(_needed(plan, times), facts.tolerance, step.size, facts.min_probability)
        works_now = not is_abstract(seconds, times) and not step.solver.is_lazy
        expected = float(np.where(times, seconds, 0).max()) if works_now else 0.0
        with progress.waiting(f"Solving by {step.solver.name}", expected):
            return compute_or_zeros(job.times, lambda: _build(facts, step, job))

    ready = tuple(build_first(index) for index in range(len(plan.steps)))
    least = np.array(facts.min_probability)
    return Run(facts.problem, plan, ready, least, facts.method, facts.tolerance)


def _needed(plan: Plan, times: TimeMask) -> TimeMask:
    """The times that a step must work for. A lone step takes all, so that they stay concrete."""
    return np.ones(times.shape, bool) if len(plan.steps) == 1 else times


def _build(facts: Facts, step: Step, job: Job) -> Built:
    problem = block_gradient_unless(job.times, facts.problem)
    facts = dataclasses.replace(facts, problem=problem)
    built = step.solver.serves[type(problem)].build(facts, job)
    if isinstance(built, Solution):
        return built
    truncated = [dataclasses.replace(facts, problem=finite) for finite in built]
    return TruncatedRuns(*(start(own, choose(own)) for own in truncated))
