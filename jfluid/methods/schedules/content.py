"""The law of the content under a schedule, or after a start from another law."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import AnyArray, Flags, Number
from jfluid.jaxtools.branching import compute_if, is_ever_needed
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.either import jnp, lax
from jfluid.jaxtools.records import static
from jfluid.jaxtools.tracing import Memo, backend, constant, constants, eager_if_concrete, on_host
from jfluid.methods.core.problem import InitialLaw, Job, Problem
from jfluid.methods.core.solution import (
    TINIEST,
    Estimate,
    Points,
    Solution,
    exact_where,
    with_rounding_error,
)
from jfluid.methods.schedules import cycles, pace, reading, settling, tails
from jfluid.methods.schedules.cells import GridState
from jfluid.methods.schedules.marching import Discretization
from jfluid.methods.schedules.mesh import Outline
from jfluid.methods.schedules.reading import TwoGrids
from jfluid.methods.schedules.tails import Frame, GridInputs, TailOnGrid, When
from jfluid.models.system import End

# A grid ends where the tail is below e^−depth. The bound on the tail leaves out some constants.
_SPARE_DEPTH = 7.0
_LEAST_DEPTH = 25.0
_SAME_LEVEL = 1e-12  # of the grid's width

_UPPER = 1.0
_LOWER = -1.0

Support = Float[AnyArray, "2 times"]
"""The least and the most that the content can be."""


class NextToEnd(NamedTuple):
    """The tail whose top is one end of the buffer, and its state at the start of the cycle."""

    grids: TwoGrids
    fine: tuple[Discretization, GridState]
    coarse: tuple[Discretization, GridState]
    is_certain: Flags  # the content is never at that end, or always


class OnGrid(Solution):
    """Each of the two tails is solved for when it is first asked about, unless it is given."""

    inputs: GridInputs
    support: Support
    initial_law: InitialLaw | None
    cells: int = static()
    may_settle: bool = static()  # the times may be many cycles on
    upper: TwoGrids | None = None
    lower: TwoGrids | None = None
    solved: Memo = dataclasses.field(default_factory=Memo)

    def sf(self, x: Points) -> Estimate:
        return _probability(self._tail(_UPPER), self.support, x, by_state=False)

    def cdf(self, x: Points) -> Estimate:
        return _probability(self._tail(_LOWER), self.support, x, by_state=False)

    def joint_sf(self, x: Points) -> Estimate:
        return _probability(self._tail(_UPPER), self.support, x, by_state=True)

    def pdf(self, x: Points) -> Estimate:
        """Where the upper tail is nearly 1, its slope has no digits, and the lower one serves."""
        is_low = constant(self.sf(x).value) > 0.99
        upper = _density(self._tail(_UPPER), self.support, x)
        lower = compute_if(is_low, lambda: _density(self._tail(_LOWER), self.support, x), upper)
        where = backend(is_low, lower, upper).where
        return jax.tree.map(lambda a, b: where(is_low, a, b), lower, upper)

    def moment(self, order: int) -> Estimate:
        return _moment(self._tail(_UPPER), self.support, order)

    def p_full(self) -> Estimate:
        return _full(self._tail(_UPPER), self.support, self.inputs.buffer)

    def loss(self) -> Estimate:
        mean_input, _ = self._long_run_means()
        return _share_spilled(self._tail(_UPPER), self.support, self.inputs, mean_input)

    def shortfall(self) -> Estimate:
        _, mean_capacity = self._long_run_means()
        return _share_spilled(self._tail(_LOWER), self.support, self.inputs, mean_capacity)

    def decay_rate(self) -> Estimate:
        rate = cycles.decay_rate(self.inputs.timeline, self._frame(_UPPER).coverage)
        return with_rounding_error(jnp.where(self.support[1] < np.inf, np.inf, rate), condition=1e6)

    def scale(self) -> Float[AnyArray, " 1"]:
        """The distance over which the tail falls by a factor e."""
        return on_host(self._frame(_UPPER).coverage.width)[None] / self.inputs.depth

    def with_both_tails(self) -> "OnGrid":
        """For `jit`, which drops a tail that is not used, but would solve one again at each use."""
        with_upper = dataclasses.replace(self, upper=self._tail(_UPPER))
        return dataclasses.replace(with_upper, lower=with_upper._tail(_LOWER))

    def next_to(self, end: End) -> "NextToEnd":
        """For a law over the whole cycle."""
        sign = _UPPER if end == "full" else _LOWER
        grids = self._tail(sign)

        def repeating(tail: TailOnGrid, cells: int) -> tuple[Discretization, GridState]:
            scheme, state = self._start(grids.frame, sign, cells)
            return scheme, state._replace(cells=tail.first)

        never, always = _is_at_far_end(grids, self.support, self.inputs.buffer)
        coarse = constants(repeating(grids.coarse, self.cells // 2))
        return NextToEnd(grids, repeating(grids.fine, self.cells), coarse, never | always)

    def _long_run_means(self) -> tuple[Number | None, Number | None]:
        """The input rate and the capacity, if the law is an average over the cycle."""
        if self.inputs.when != "average":
            return None, None
        means = self.inputs.timeline.long_run().means
        return means[0], means[1]

    def _tail(self, sign: float) -> TwoGrids:
        given = self.upper if sign == _UPPER else self.lower
        return given or self.solved.once(sign, lambda: self._solve(sign))

    def _frame(self, sign: float) -> Frame:
        if sign == _UPPER and self.upper:
            return self.upper.frame
        return self.solved.once(("frame", sign), lambda: self._new_frame(sign))

    def _new_frame(self, sign: float) -> Frame:
        start = Outline(on_host(self.inputs.level)[None], np.zeros(1))
        if sign == _LOWER:  # it covers the same levels as the upper tail
            upper = self._frame(_UPPER)
            low = on_host(upper.origin)
            return tails.frame_of(self.inputs, sign, low, low + on_host(upper.width), start)
        if self.initial_law is not None:
            start = Outline(*self.initial_law.outline())
        return tails.frame_of(self.inputs, sign, np.zeros(()), self.inputs.buffer, start)

    def _start(self, frame: Frame, sign: float, cells: int) -> tuple[Discretization, GridState]:
        is_fine = cells == self.cells
        scheme, state, contents = tails.discretize(self.inputs, frame, cells, is_fine)
        scheme = _without_unused_code(scheme, self.inputs)
        if self.initial_law is None:
            return scheme, state
        tail, error = map(on_host, self.initial_law.joint_sf(on_host(contents).ravel()))
        # The coarse grid starts from a law that is off by its error, which then shows.
        tail = tail + error * (not is_fine)
        chain = on_host(self.inputs.distribution)
        return scheme, tails.state_with_tail(scheme.grid, chain, tail if sign > 0 else chain - tail)

    def _solve(self, sign: float) -> TwoGrids:
        """The coarse grid serves only for the error and as a guess, so it has no derivative."""
        inputs = self.inputs
        frame = self._frame(sign)
        scheme, state = self._start(frame, sign, self.cells)
        coarse_start = self._start(frame, sign, self.cells // 2)
        settled = settling.ALL_CYCLES
        if self.may_settle:
            settled = settling.settle(*coarse_start, inputs.t, inputs.rtol)
        coarse = tails.solve(*constants((*coarse_start, inputs)), settled.sooner(), np.array(False))
        if inputs.when != "times":
            state = state._replace(cells=tails.refined(coarse, scheme.grid))
        fine = tails.solve(scheme, state, inputs, settled, np.array(True))
        return TwoGrids(frame, fine, coarse, negligible=math.exp(-inputs.depth))


def _without_unused_code(scheme: Discretization, inputs: GridInputs) -> Discretization:
    """Leave out of the compiled code the ways of stepping that this schedule never takes."""
    if scheme.shifts is not None:
        return dataclasses.replace(scheme, may_be_slow=False)
    is_transient = inputs.when == "times"
    horizon = constant(inputs.t).max() if is_transient else np.array(np.inf)
    arrays = constants((scheme.grid, scheme.clock, scheme.segments))
    is_stiff, is_slow = eager_if_concrete(pace.pace_of)(*arrays, horizon)
    kind = inputs.when, scheme.segments.net.shape
    return dataclasses.replace(
        scheme,
        may_be_stiff=is_ever_needed(kind, "implicit steps", is_stiff),
        may_be_slow=is_ever_needed(kind, "slow modes", is_slow & (not is_transient)),
    )


def _outside_support(grids: TwoGrids, support: Support, x: Points) -> tuple[AnyArray, AnyArray]:
    """Return whether each point is below all paths, and whether no path is above it."""
    x = x + _SAME_LEVEL * lax.stop_gradient(grids.frame.width)
    return x < support[0, :, None], x >= support[1, :, None]


@compiled(static=["by_state"], numpy=True)
def _probability(grids: TwoGrids, support: Support, x: Points, by_state: bool) -> Estimate:
    is_under, is_over = _outside_support(grids, support, x)
    if by_state:
        estimate = reading.tail(grids, jnp.where(is_under, -1, x), by_state=True)
        return exact_where(is_over[..., None], 0.0, estimate)
    estimate = reading.tail(grids, x).apply(lambda a: a[..., 0])
    is_upper = grids.frame.sign > 0
    return exact_where(is_under | is_over, 1.0 * (is_under == is_upper), estimate)


@compiled(numpy=True)
def _density(grids: TwoGrids, support: Support, x: Points) -> Estimate:
    is_under, is_over = _outside_support(grids, support, x)
    return exact_where(is_under | is_over, 0.0, reading.density(grids, x))


@compiled(static=["order"], numpy=True)
def _moment(grids: TwoGrids, support: Support, order: int) -> Estimate:
    low, high = support
    return exact_where(low == high, low**order, reading.moment(grids, order))


@eager_if_concrete
@compiled(numpy=True)
def _is_at_far_end(grids: TwoGrids, support: Support, buffer: Number) -> tuple[Array, Array]:
    """Return whether the content is never at this tail's far end, and whether it always is."""
    slack = _SAME_LEVEL * grids.frame.width
    is_there = jnp.where(grids.frame.sign > 0, support >= buffer - slack, support <= slack)
    return ~is_there.any(0), is_there.all(0)


@compiled(numpy=True)
def _full(grids: TwoGrids, support: Support, buffer: Number) -> Estimate:
    never, always = _is_at_far_end(grids, support, buffer)
    return exact_where(never | always, 1.0 * always, reading.at_far_end(grids, is_flow=False))


@compiled(numpy=True)
def _share_spilled(
    grids: TwoGrids, support: Support, inputs: GridInputs, whole: Number | None
) -> Estimate:
    """The flow over a tail's far end, as a share of the input or of the capacity.

    That `whole` is given for an average over the cycle. At given times, it follows from the chain.
    """
    sign = grids.frame.sign
    never, always = _is_at_far_end(grids, support, inputs.buffer)
    flow = exact_where(never, 0.0, reading.at_far_end(grids, is_flow=True))
    if whole is None:
        timeline = inputs.timeline
        chain = grids.fine.tally.chain
        row = timeline.clock().place(inputs.t).row
        whole = (chain * jnp.where(sign > 0, timeline.rates[row], timeline.capacities[row])).sum(1)
        all_excess = (chain * jnp.maximum(sign * timeline.net()[row], 0)).sum(1)
        flow = exact_where(always, all_excess, flow)
    divisor = jnp.where(whole > 0, whole, 1)
    return flow.apply(lambda a: a / divisor)


def depth_of(job: Job) -> float:
    """A tail of e^−depth is negligible."""
    return max(_SPARE_DEPTH - math.log(max(job.tolerance.atol, TINIEST)), _LEAST_DEPTH)


def solve(problem: Problem, job: Job, may_settle: bool, by_shifts: bool) -> OnGrid:
    """The law on a grid of `job.size` cells."""
    in_the_long_run: When = "phases" if problem.at_phases else "average"
    inputs = GridInputs(
        problem.timeline,
        problem.system.buffer,
        problem.t,
        problem.distribution(),
        problem.level,
        shifts_if=on_host(job.times.any()) if by_shifts else None,
        when="times" if problem.has_start else in_the_long_run,
        rtol=job.tolerance.rtol,
        depth=depth_of(job),
    )
    support = problem.support()
    return OnGrid(
        inputs, backend(support).stack(support), problem.initial_law, job.size, may_settle
    )
