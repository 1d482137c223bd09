"""The chance that a full store is empty within a time t, from a uniformly random phase.

Each phase has a passage of its own, on the grid of `absorbing.py`. Their mean is taken by Gauss's
rule of two points, on equal parts of the cycle. The mean smooths the atoms of a single passage, so
it needs far fewer cells. Only a slow chain's paths stay together through whole nights, so that the
mean still has jumps. After a miss, its grids are the far finer ones of `shifting.py`.

The least store for a target is searched for on the coarsest grid. Each finer grid then corrects it,
mostly by one step of Newton's method. The last correction gives the error.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import AnyArray, ByTime, Flags, Number, absolute
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.records import Record, static
from jfluid.jaxtools.tracing import backend, constant, constants, eager_if_concrete, on_host
from jfluid.methods.core.questions import OutageProblem
from jfluid.methods.core.solution import Estimate, Solution
from jfluid.methods.schedules import absorbing, settling
from jfluid.methods.schedules.cells import TERMS, GridState
from jfluid.methods.schedules.reading import ROUNDING, SAFETY
from jfluid.methods.schedules.stairs import Shifts
from jfluid.models import envelope
from jfluid.models.start import Initial, as_distribution
from jfluid.models.system import System
from jfluid.numerics import roots

PHASES_AT_ONCE = 6
"""Neighbouring phases take about as many steps, so they can share a loop."""

FEWEST_PHASES_IN_T = 3
"""Within each stretch of the cycle of length t. Fewer could miss a short peak of the demand."""

_GAUSS_NODES = (1 + np.array([-1, 1]) / 3**0.5) / 2
_SETTLED = 1e-3  # the relative tolerance to which a long outage's cycles repeat

_SEARCH_RTOL = 1e-4
_SHORT_STEP = 1e-3  # of the size
_SLOPE_STEP = 0.03  # of the size
_MOST_ELASTICITY = 50.0  # a steeper one is that of a jump, which Newton's method cannot follow
_OFFSET = 1e-3  # of the guess; it is added to the size, so that a search down to 0 ends


class Resolution(NamedTuple):
    cells: int
    phases: int
    by_shifts: bool = False


class _Starts(Record):
    """The outages whose mean is taken, on one grid."""

    system: System
    t: ByTime  # the one time
    phases: Float[AnyArray, " phases"]
    chains: Float[AnyArray, "phases states"]  # the chain's distribution at each
    resolution: Resolution = static()
    may_settle: bool = static()  # t may be many cycles


class OutageOnGrid(Solution):
    """For `least_buffer`, the problem's own buffer is a guess."""

    problem: OutageProblem
    resolutions: tuple[Resolution, ...] = static()  # two or more, from the coarsest
    may_settle: bool = static()
    in_python: bool = static()  # all values are concrete, so the search need not be compiled
    has_derivatives: bool = static()

    def outage(self) -> Estimate:
        buffer = self.problem.system.buffer
        coarse, fine = map(self._starts, self.resolutions[-2:])
        value, unsolved = map(on_host, _mean_chance(fine, buffer))
        on_coarse, _ = _mean_chance(*constants((coarse, buffer)))
        return self._estimate(value, on_coarse, constant(unsolved))

    def least_buffer(self) -> Estimate:
        target = self.problem.target
        coarsest, *finer = map(self._starts, self.resolutions)
        guess = constant(self.problem.system.buffer)
        search = _Search(constant(target), _OFFSET * guess, self.in_python)
        size = search.from_afar(constants(coarsest), guess)
        slope = search.slope(constants(coarsest), size)
        for starts in finer:
            on_coarse = size
            size = search.from_nearby(constants(starts), on_coarse, slope)

        unsolved: Number = np.zeros(())
        if self.may_settle:
            _, left_over = _mean_chance(constants(coarsest), size)
            unsolved = backend(left_over).where(on_host(left_over) > 0, np.inf, 0.0)
        if self.has_derivatives:
            size = _with_derivatives(finer[-1], target, size, guess)
        return self._estimate(size, on_coarse, unsolved)

    def _starts(self, resolution: Resolution) -> _Starts:
        problem = self.problem
        parts = np.arange(resolution.phases // 2)
        phases = (parts[:, None] + _GAUSS_NODES).ravel() * problem.timeline.period / len(parts)
        chains = _chains_at(problem.system, problem.initial, phases)
        return _Starts(problem.system, problem.t, phases, chains, resolution, self.may_settle)

    def _estimate(self, value: Number, on_coarse: Number, more_error: Number) -> Estimate:
        fine = constant(value)
        error = SAFETY * absolute(fine - constant(on_coarse)) + ROUNDING * absolute(fine)
        t = constant(self.problem.t)
        phases_in_t = t * self.resolutions[0].phases / self.problem.timeline.period
        are_sparse = (phases_in_t < FEWEST_PHASES_IN_T) & (t > 0)
        xp = backend(t, error, more_error)
        return Estimate(value[None], xp.where(are_sparse, np.inf, error + more_error))


@eager_if_concrete
@compiled
def _chains_at(
    system: System, initial: Initial, phases: Float[AnyArray, " phases"]
) -> Float[Array, "phases states"]:
    def chain_at(phase: Number) -> AnyArray:
        return as_distribution(initial, dataclasses.replace(system, phase=phase))

    return jnp.asarray(jax.vmap(chain_at)(phases))


def _seconds(starts: _Starts, *_: object) -> float:
    each = 1e-7 if starts.resolution.by_shifts else 1e-5
    return each * starts.chains.size * starts.resolution.cells**2


@eager_if_concrete
@compiled(seconds=_seconds)
def _mean_chance(starts: _Starts, buffer: Number) -> tuple[Array, Array]:
    """Return the mean chance, and that of the paths that could not be followed up to t."""
    system = starts.system
    t = starts.t
    layer = absorbing.layer_of(system.timeline(), t[0])
    width = jnp.where(buffer > 0, buffer, layer)
    band = absorbing.Band(jnp.array(-1.0), buffer, width, jnp.array(True), layer)
    cells, _, by_shifts = starts.resolution
    grid = band.grid(cells, is_even=by_shifts)

    def from_phase(start: tuple[Array, Array]) -> tuple[ByTime, ByTime]:
        chain, phase = start
        timeline = dataclasses.replace(system, phase=phase).timeline()
        scheme = band.scheme(grid, timeline)
        if by_shifts:
            sizes = lax.stop_gradient((width, timeline.period))
            shifts = Shifts(*sizes, np.array(True), cells, is_average=True, is_fine=True)
            scheme = dataclasses.replace(scheme, shifts=shifts)
        full = GridState(chain, jnp.zeros((len(chain), TERMS, cells)), absorbed=0 * chain)
        settled = settling.ALL_CYCLES
        if starts.may_settle:
            settled = settling.settle(scheme, full, t, _SETTLED)
        law = absorbing.law_at(scheme, jax.tree.map(lambda a: a[None], full), t, settled)

        earliest, _ = envelope.arrival(*lax.stop_gradient((timeline, buffer, buffer, 0 * buffer)))
        is_possible = t >= earliest
        is_unsolved = (settled.cycles < np.inf) & ~settled.is_found
        chance = jnp.where(buffer > 0, jnp.where(is_possible, law.cdf, 0), 1)
        return chance, jnp.where(is_unsolved & is_possible, jnp.abs(law.sf), 0)

    each = starts.chains, starts.phases
    chances, unsolved = lax.map(from_phase, each, batch_size=PHASES_AT_ONCE)
    return chances.mean(), unsolved.mean()


def _log_excess(starts: _Starts, target: Number, buffer: Number) -> Number:
    chance, _ = _mean_chance(starts, buffer)
    xp = backend(chance, target)
    return xp.log(xp.clip(on_host(chance), 1e-300, 1) / target)


class _Search(NamedTuple):
    """For the least buffer on one grid. Its variable is the buffer plus the `offset`."""

    target: Number
    offset: Number
    in_python: bool

    def from_afar(self, starts: _Starts, guess: Number) -> Number:
        return self._root(starts, guess, _SHORT_STEP / 4, wanted=np.array(True))

    def slope(self, starts: _Starts, size: Number) -> Number:
        """That of the chance's logarithm, just below a size that meets the target."""
        size = size + self.offset
        elasticity = _log_excess(starts, self.target, size * (1 - _SLOPE_STEP)) / _SLOPE_STEP
        return -backend(elasticity, size).clip(elasticity, 1e-3, _MOST_ELASTICITY) / size

    def from_nearby(self, starts: _Starts, size: Number, slope: Number) -> Number:
        """A size of 0 stays 0, since the chance there does not depend on the cells."""
        return self._root(starts, size, _SEARCH_RTOL, wanted=size > 0, slope=slope)

    def _root(
        self,
        starts: _Starts,
        guess: Number,
        rtol: float,
        wanted: Flags,
        slope: Number | None = None,
    ) -> Number:
        offset = self.offset
        root = roots.first_crossing(
            lambda x: _log_excess(starts, self.target, x - offset),
            offset,
            guess + offset,
            offset * np.nan,
            rtol,
            wanted,
            self.in_python,
            slope,
            short_step=0.0 if slope is None else _SHORT_STEP,
        )
        size = root - offset
        return backend(size, wanted).where(wanted & (size > 2 * rtol * offset), size, 0.0)


def _with_derivatives(starts: _Starts, target: Number, size: Number, stand_in: Number) -> Number:
    """Where the size is 0, it has none, and a harmless stand-in is differentiated."""
    fixed = constants((starts, target))
    varying = roots.with_derivatives(
        lambda buffer: _log_excess(starts, target, buffer),
        lambda buffer: _log_excess(*fixed, buffer),
        jnp.where(size > 0, size, stand_in),
    )
    return jnp.where(size > 0, varying, 0.0)
