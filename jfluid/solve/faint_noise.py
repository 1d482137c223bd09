"""The derivative by a variance of 0, which is the one from above.

A state with no noise is solved in another way than one with a little, so that derivative comes from
a second solution, in which the state has a faint noise. It changes no value.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp

from jfluid.jaxtools.arrays import ByTime, Times
from jfluid.jaxtools.tracing import change_of, constant, constants, is_varied, possibly
from jfluid.methods.problem import Job, Problem
from jfluid.methods.solution import Estimate, Solution
from jfluid.solve.facts import Facts

_FAINT = 1e-9  # its layer at a boundary, as a share of the way between two jumps


def _both(name: str) -> Callable[..., Estimate]:
    def ask(self: "_WithFaint", *arguments: object) -> Estimate:
        value, error = getattr(self.exact, name)(*arguments)
        faint = getattr(self.faint, name)(
            *(a if isinstance(a, int) else constant(a) for a in arguments)
        )
        return Estimate(value + change_of(faint.value), error)

    return ask


class _WithFaint(Solution):
    exact: Solution
    faint: Solution

    sf, cdf, pdf, joint_sf, moment = map(_both, ("sf", "cdf", "pdf", "joint_sf", "moment"))
    p_full, loss, shortfall = map(_both, ("p_full", "loss", "shortfall"))
    decay_rate, ever, never = map(_both, ("decay_rate", "ever", "never"))

    def scale(self) -> ByTime:
        return self.exact.scale()

    def only_at(self, times: Times, seconds: ByTime) -> Solution:
        return _WithFaint(self.exact.only_at(times, seconds), self.faint.only_at(times, seconds))


def solved(solve: Callable[[Problem, Job], Solution], facts: Facts, job: Job) -> Solution:
    """`solve`, with that derivative if it may be wanted."""
    problem, variance = facts.problem, facts.problem.system.variance
    if variance is None or not (
        possibly(is_varied(variance)) and possibly(constant(variance) == 0)
    ):
        return solve(problem, job)
    fixed = constants(dataclasses.replace(problem, prepared=None))
    bands = fixed.system.bands()
    faint = _FAINT * jnp.max(bands.net() ** 2) / (1e-100 - jnp.min(bands.generators))
    faint = jnp.where((faint > 0) & (faint < 1e50), faint, _FAINT)
    lifted = jnp.where(constant(variance) > 0, constant(variance), variance + faint)
    system = dataclasses.replace(fixed.system, variance=lifted)
    return _WithFaint(solve(problem, job), solve(dataclasses.replace(fixed, system=system), job))
