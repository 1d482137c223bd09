"""From a finite queue and its start to the kernel of a transform."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfluid.methods import on_off_kernel, on_off_modes, pruning
from jfluid.methods.combined import Delegating, Question
from jfluid.methods.inversion import Inverted
from jfluid.methods.kernel import Kernel, Start
from jfluid.methods.on_off_kernel import OnOffKernel
from jfluid.methods.riccati_kernel import RiccatiKernel
from jfluid.methods.slab_kernel import SlabKernel
from jfluid.methods.solution import Estimate, Points, Solution, Tolerance
from jfluid.models.finite import FiniteSource, OnOff
from jfluid.models.generator import with_diagonal, without_diagonal
from jfluid.models.queue import FluidQueue
from jfluid.numerics import laplace, mmatrix
from jfluid.numerics.arrays import AnyArray
from jfluid.numerics.records import Record, static
from jfluid.numerics.tracing import as_constant, is_traced, is_varied, known, plain, visible

_PRUNE_FROM = 32  # states


class Problem(Record):
    """A finite chain, its start, and the times."""

    source: FiniteSource
    capacity: Float[AnyArray, " states"]
    start: Start
    t: Float[AnyArray, " times"]
    starts_empty: Bool[AnyArray, ""]
    is_plain: Bool[AnyArray, ""]  # it starts empty, and has no limit
    has_closed_form: bool = static()

    @property
    def is_known(self) -> bool:
        """Whether the values that decide the cost can be seen."""
        return all(known(leaf) is not None for leaf in (*self.start[1:], self.t, self.starts_empty))


def problem_of(queue: FluidQueue, distribution: Array, level: AnyArray, t: Array) -> Problem:
    """For a queue whose source is finite."""
    environment = queue._environment()
    source = environment.source
    start = Start(distribution, environment.net, source._links().out.sum(0), level, queue.buffer)
    has_form = isinstance(queue.source, OnOff) and queue._has_constant_capacity
    # The methods for an empty start do not see the level, so they cannot differentiate by it.
    tests = [visible(level) == 0, visible(queue.buffer) == np.inf, ~is_varied(level)]
    is_plain = tests[0] & tests[1] & tests[2]
    is_plain = np.False_ if any(known(test) == 0 for test in tests) else is_plain
    return Problem(source, environment.capacity, start, t, tests[0] & tests[2], is_plain, has_form)


def riccati(start: Start, generator: AnyArray, rates: AnyArray) -> Kernel:
    """For an unlimited buffer that starts empty."""
    return RiccatiKernel(start, generator)


def slabs(start: Start, generator: AnyArray, rates: AnyArray) -> Kernel:
    """For any buffer and level."""
    return SlabKernel(start, generator, rates)


@as_constant
@jax.jit
def _multiplexer(source: OnOff, capacity: Array) -> tuple:
    rates = source.turn_on, source.turn_off, source.peak
    model = on_off_modes.multiplexer(source.n, *rates, capacity[0])
    peak = jnp.where(source.peak > 0, source.peak, 1.0)
    return model, on_off_kernel.off_the_integers(model, source.n), peak


def is_simple(problem: Problem) -> bool:
    """Whether the start is known to be one for which Ren and Kobayashi's (58) holds."""
    distribution, net = problem.start.distribution, known(problem.start.net)
    if is_traced(distribution) or known(problem.is_plain) is None or not problem.is_plain:
        return False
    highest = np.flatnonzero(distribution).max()
    return bool(highest <= 1 or (net is not None and net[highest - 1] <= 0))


def on_off(problem: Problem, dominant_only: bool = False) -> OnOffKernel:
    """The closed form."""
    source: Any = problem.source
    exact, nudged, peak = _multiplexer(source, problem.capacity)
    simple, buffer = is_simple(problem), known(problem.start.buffer)
    limited = bool(buffer is None or buffer < np.inf)
    model = exact if simple else nudged
    return OnOffKernel(
        problem.start, model, peak, problem.is_plain, source.n, simple, limited, dominant_only
    )


def node_work(problem: Problem, closed_form: bool, points: int = 32) -> float:
    """The nanoseconds that one node takes."""
    if closed_form:
        return on_off(problem).work(points)
    make = riccati if problem.is_plain else slabs
    return make(problem.start, problem.start.net, problem.start.net).work(points)


@as_constant
@jax.jit
def _visits(rates: Array, start: Array, horizon: Array) -> Array:
    """A bound on the expected visits to each state by the horizon, from the resolvent."""
    killing = jnp.full(len(start), 1 / horizon)
    return np.e * (start @ mmatrix.inverse(rates, killing)) * (rates.sum(1) + killing)


def _likely(problem: Problem, tolerance: Tolerance) -> tuple[np.ndarray, float]:
    """The states worth keeping, and the chance of seeing any other."""
    everything = np.arange(len(problem.start.net))
    distribution, horizon = (
        problem.start.distribution,
        np.max(visible(problem.t)) if problem.is_known else 0,
    )
    if not _PRUNE_FROM <= len(everything) <= 3000 or not horizon > 0 or known(distribution) is None:
        return everything, 0.0
    generator = problem.source.generator
    rates = without_diagonal(visible(generator))
    if is_traced(generator):
        if not isinstance(problem.source, OnOff):  # a jump to any state has a derivative
            return everything, 0.0
        rates = rates + pruning.NUDGE * rates.max() * (
            np.eye(len(rates), k=1) + np.eye(len(rates), k=-1)
        )
    start = visible(distribution) + pruning.NUDGE * is_traced(distribution)
    return pruning.likely_states(np.asarray(_visits(rates, start, horizon)), tolerance.atol / 4)


def is_affordable(problem: Problem, work: float, make: Callable | None = None) -> bool:
    """Whether doubling, on the likely states, takes under this many nanoseconds for a time."""
    kept = _likely(problem, Tolerance(0, 1e-18))[0]
    make = make or (riccati if known(problem.is_plain) else slabs)
    return laplace.BLOCK * make(problem.start, kept, kept).work(1) < work


class _Pruned(Delegating):
    """A solution on the likely states."""

    inner: Solution
    kept: AnyArray
    dropped: Float[AnyArray, ""]
    states: int = static()

    def _describe(self, question: Question) -> Any:
        return question(self.inner)

    def _estimate(self, question: Question) -> Estimate:
        value, error = question(self.inner)
        return Estimate(value, plain(error) + self.dropped)

    def joint_sf(self, x: Points) -> Estimate:
        zeros = jnp.zeros((*x.shape, self.states))
        value, error = (zeros.at[..., self.kept].set(a) for a in self.inner.joint_sf(x))
        return Estimate(value, error + self.dropped)


def on_likely_states(
    make: Callable, problem: Problem, times: Any, tolerance: Tolerance
) -> Solution:
    """Invert a kernel on the states that the chain may see. The cost goes as their cube."""
    start, generator, rates = problem.start, problem.source.generator, problem.source.rates
    kept, dropped = _likely(problem, tolerance)
    if len(kept) == len(rates):
        return Inverted(make(start, generator, rates), problem.t, times, tolerance)
    jumps = without_diagonal(generator)[np.ix_(kept, kept)]
    start = Start(
        start.distribution[kept], start.net[kept], jumps.sum(1), start.level, start.buffer
    )
    kernel = make(start, with_diagonal(jumps), plain(rates)[kept])
    inner = Inverted(kernel, problem.t, times, tolerance._replace(atol=tolerance.atol / 2))
    return _Pruned(inner, kept, np.asarray(dropped), len(rates))
