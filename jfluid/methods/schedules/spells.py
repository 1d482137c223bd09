"""The spells at one end of the buffer, in the long run of a cycle.

Let m(τ) be the chance of being at that end at the phase τ, by state. In the long run, spells end as
often as they begin. One ends when the chain jumps to a state that leaves the end, or when a new
segment makes its state leave. So with means over the cycle,

    rate = mean of Σ_ij m_i Q_ij, over the j that leave  +  Σ m_i / period, over those changes.

That needs no density, so an atom that arrives counts in full. A spell's length, or what it turns
away, is its time on a *clock* that runs at 1, or at each state's excess rate. Its mean is that of
m · clock, over the rate. `spell_laws.py` has the rest of its law.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jfluid.jaxtools.arrays import AnyArray, ByTime
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.records import static
from jfluid.jaxtools.tracing import Memo, constant, eager_if_concrete
from jfluid.methods.core.problem import Job
from jfluid.methods.core.questions import CycleSpellProblem
from jfluid.methods.core.solution import Estimate, Points, Solution, Tolerance, exact_where
from jfluid.methods.schedules import marching, reading, spell_laws, tails
from jfluid.methods.schedules.cells import GridState
from jfluid.methods.schedules.content import NextToEnd
from jfluid.methods.schedules.marching import Discretization
from jfluid.methods.schedules.spell_laws import Curve, SpellModel
from jfluid.models.timeline import BySegment, Rates

ByPiece = Float[Array, "pieces states"]


class _EndMasses(NamedTuple):
    """m in each piece of the cycle, on one grid."""

    first: ByPiece
    mean: ByPiece
    last: ByPiece
    rate: Float[Array, ""]


class SpellsOnGrid(Solution):
    """The law of a spell's time on the clock."""

    end: NextToEnd
    by_segment: tuple[_EndMasses, _EndMasses]  # on the fine grid and on the coarse one
    clock: Rates
    halvings: tuple[int, ...] = static()  # that cut each segment into pieces, for the whole law
    tolerance: Tolerance = static()
    by_piece: Memo = dataclasses.field(default_factory=Memo)

    def spell_rate(self) -> Estimate:
        return _rate(self.end, *self.by_segment)

    def sf(self, x: Points) -> Estimate:
        return self._at("sf", x)

    def cdf(self, x: Points) -> Estimate:
        return self._at("cdf", x)

    def pdf(self, x: Points) -> Estimate:
        return self._at("pdf", x)

    def moment(self, order: int) -> Estimate:
        if order == 1:
            return _mean(self.end, *self.by_segment, self.clock)
        return _from_both(self.end, spell_laws.moment(self._model(), order))

    def scale(self) -> ByTime:
        return _positive(constant(self.moment(1).value))

    def _at(self, function: Curve, x: Points) -> Estimate:
        on_both = spell_laws.at(self._model(), function, x, self.scale(), self.tolerance)
        return _from_both(self.end, on_both)

    def _model(self) -> SpellModel:
        """The coarse grid has pieces twice as long, so that the grids differ by that error too."""
        halvings = np.array(self.halvings)

        def sample() -> tuple[_EndMasses, _EndMasses]:
            return _on_both_grids(self.end, 2**halvings, 2 ** (halvings - 1))

        fine, coarse = self.by_piece.once("masses", sample)
        return _model(self.end.fine[0], fine, coarse, self.clock, halvings, _rows(2**halvings))


def solve(problem: CycleSpellProblem, end: NextToEnd, pieces: int, job: Job) -> SpellsOnGrid:
    """For the whole law, the cycle is cut into at least so many pieces."""
    durations = np.asarray(problem.timeline.durations)
    halvings = np.maximum(np.ceil(np.log2(pieces * durations / durations.sum())), 1).astype(int)
    whole = np.ones(len(durations), int)
    by_segment = _on_both_grids(end, whole, whole)
    return SpellsOnGrid(end, by_segment, problem.clock(), tuple(halvings.tolist()), job.tolerance)


def _rows(pieces: Int[np.ndarray, " segments"]) -> Int[np.ndarray, " pieces"]:
    return np.repeat(np.arange(len(pieces)), pieces)


def _on_both_grids(
    end: NextToEnd, fine: Int[np.ndarray, " segments"], coarse: Int[np.ndarray, " segments"]
) -> tuple[_EndMasses, _EndMasses]:
    """With so many equal pieces in each segment."""
    return _follow(*end.fine, fine, _rows(fine)), _follow(*end.coarse, coarse, _rows(coarse))


@eager_if_concrete
@compiled(seconds=marching.seconds)
def _follow(
    scheme: Discretization,
    state: GridState,
    pieces: Int[AnyArray, " segments"],
    rows: Int[AnyArray, " pieces"],
) -> _EndMasses:
    """Go through one cycle from the state that repeats."""
    advance = marching.advancing(scheme, integrates=True)
    lengths = (jnp.diff(scheme.clock.starts) / pieces)[rows]
    untilt = jnp.exp(-scheme.grid.tilt[-1])

    def through(state: GridState, piece: tuple[AnyArray, Array]) -> tuple[GridState, tuple]:
        row, length = piece
        segment = scheme.segment(row)
        state, integral = advance(scheme.grid, scheme.shifts, segment, length, state)
        assert integral is not None
        during = tails.tally(segment, integral).top * untilt
        leaving = during @ jnp.where(segment.net < 0, segment.generator, 0).sum(1)
        return state, (during / length, tails.tally(segment, state).top * untilt, leaving)

    _, (mean, last, by_jumps) = lax.scan(through, state, (rows, lengths))
    handed_on = jnp.roll(last, 1, 0)
    leaves = scheme.segments.net[rows] < 0
    ended = by_jumps.sum() + jnp.where(leaves, handed_on, 0).sum()
    return _EndMasses(jnp.where(leaves, 0, handed_on), mean, last, ended / scheme.clock.period)


def _durations(end: NextToEnd) -> BySegment:
    scheme, _ = end.fine
    return jnp.diff(scheme.clock.starts)


@eager_if_concrete
@compiled
def _rate(end: NextToEnd, fine: _EndMasses, coarse: _EndMasses) -> Estimate:
    difference = jnp.abs(fine.rate - coarse.rate)
    estimate = reading.with_error(end.grids, fine.rate[None], difference, 1 / _durations(end).sum())
    estimate = estimate._replace(
        value=jnp.where(end.grids.frame.coverage.is_cut, 0, estimate.value)
    )
    return exact_where(end.is_certain, 0.0, estimate)


@eager_if_concrete
@compiled
def _mean(end: NextToEnd, fine: _EndMasses, coarse: _EndMasses, clock: Rates) -> Estimate:
    durations = _durations(end)
    flows = [durations @ (one.mean * clock).sum(1) / durations.sum() for one in (fine, coarse)]
    means = jnp.stack(flows) / jnp.stack([fine.rate, coarse.rate])
    return _from_both(end, Estimate(means[None], jnp.zeros((1, 2))))


@eager_if_concrete
@compiled
def _positive(mean: ByTime) -> ByTime:
    return jnp.where((mean > 0) & (mean < np.inf), mean, 1.0)


@eager_if_concrete
@compiled
def _from_both(end: NextToEnd, on_both: Estimate) -> Estimate:
    """From an estimate with a last axis for the two grids. The fine one's own error is kept."""
    value, error = on_both
    fine = jnp.asarray(value[..., 0])
    of_grids = reading.with_error(end.grids, fine, jnp.abs(fine - value[..., 1]), unit=0.0)
    return Estimate(fine, of_grids.error + lax.stop_gradient(error[..., 0]))


@eager_if_concrete
@compiled
def _model(
    scheme: Discretization,
    fine: _EndMasses,
    coarse: _EndMasses,
    clock: Rates,
    halvings: Int[AnyArray, " segments"],
    rows: Int[AnyArray, " pieces"],
) -> SpellModel:
    """In each piece, m is the parabola with its ends and its mean, in the share y still to go."""

    def parabolas(one: _EndMasses) -> Float[Array, "3 pieces states"]:
        bulge = 6 * one.mean - 3 * (one.first + one.last)
        return jnp.stack([one.last, one.first - one.last + bulge, -bulge]) / one.rate

    a, b, c = parabolas(coarse)
    earlier_half = jnp.stack([a + b / 2 + c / 4, (b + c) / 2, c / 4])
    later_half = jnp.stack([a, b / 2, c / 4])
    halves = jnp.stack([earlier_half, later_half], 2).reshape(3, len(rows), -1)
    masses = jnp.stack([parabolas(fine), halves]).transpose(2, 0, 1, 3)
    segments = jax.tree.map(jnp.asarray, scheme.segments)
    return SpellModel(segments, jnp.diff(scheme.clock.starts), clock, halvings, rows, masses)
