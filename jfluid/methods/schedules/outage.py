"""The chance that a full store is empty within a time t, from a uniformly random phase.

Each phase has a passage of its own, on the grid of `absorbing.py`. Their mean smooths the atoms of
a single passage, so it needs far fewer cells. Only a slow chain's paths stay together through whole
nights. Then the chance jumps from one phase to the next, and even the mean jumps at some sizes.
Its grids are therefore far finer, which the exact shifts of `shifting.py` allow.

The least store for a target is searched for on the coarsest grid. Each finer grid then corrects it,
mostly by one step of Newton's method. The last correction gives the error.

Derivatives come from the implicit function theorem, on a grid that smears each jump. A sharp jump
would hide how it moves.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import ByTime, Flags, Number, absolute
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.records import Record, static
from jfluid.jaxtools.tracing import backend, constant, constants, eager_if_concrete, on_host
from jfluid.methods.core.questions import OutageProblem
from jfluid.methods.core.solution import Estimate, Solution
from jfluid.methods.schedules import absorbing, settling
from jfluid.methods.schedules.cells import TERMS, GridState
from jfluid.methods.schedules.reading import ROUNDING, SAFETY
from jfluid.models import envelope
from jfluid.models.start import Initial, as_distribution
from jfluid.models.system import System
from jfluid.numerics import periodic_mean, roots

FEWEST_PHASES_IN_T = 3
"""Within each stretch of the cycle of length t. Fewer could miss a short peak of the demand."""

_SETTLED = 1e-3  # the relative tolerance to which a long outage's cycles repeat

# No more phases are added once they leave only this share of the chance open. Beyond so many
# cells it falls as their square, as the error of the shifts does.
_PHASES_RTOL = 3e-4
_CELLS_AT_PHASES_RTOL = 200

# These are shares of the size.
_SEARCH_RTOL = 2e-4
_SHORT_STEP = 1e-3  # of Newton's method, which is then taken without a check
_LONG_STEP = 0.1  # it is not trusted further
_SLOPE_STEP = 0.03

_MOST_ELASTICITY = 50.0  # a steeper one is that of a jump, which Newton's method cannot follow
_NO_STORE = 1e-7  # of the guess; a size below it counts as 0


class Resolution(NamedTuple):
    cells: int
    phases: int  # that are spread over the cycle
    rounds: int  # that add more phases, where the chance jumps
    by_shifts: bool = False


class _Starts(Record):
    """The outages whose mean is taken, on one grid."""

    system: System
    t: ByTime  # the one time
    initial: Initial
    is_needed: Flags  # by this element of a batch
    resolution: Resolution = static()
    may_settle: bool = static()  # t may be many cycles
    is_smeared: bool = static(default=False)  # also before the earliest time that is possible


class _Outcome(NamedTuple):
    """Of the outage from one phase, or the mean over the phases."""

    chance: Array
    unsolved: Array
    cut_off: Array
    is_possible: Array


class OutageOnGrid(Solution):
    """For `least_buffer`, the problem's own buffer is a guess."""

    problem: OutageProblem
    is_needed: Flags
    resolutions: tuple[Resolution, ...] = static()  # two or more, from the coarsest
    for_derivatives: Resolution | None = static()
    may_settle: bool = static()
    in_python: bool = static()  # all values are concrete, so the search need not be compiled

    def outage(self) -> Estimate:
        buffer = self.problem.system.buffer
        coarse, fine = map(self._starts, self.resolutions[-2:])
        value, error = map(on_host, _mean_chance(fine, buffer))
        on_coarse = _mean_chance(*constants((coarse, buffer))).value
        return self._estimate(value, on_coarse, constant(error))

    def least_buffer(self) -> Estimate:
        target = self.problem.target
        coarsest, *finer = map(self._starts, self.resolutions)
        guess = constant(self.problem.system.buffer)
        search = _SizeSearch(constant(target), _NO_STORE * guess, self.in_python)
        size = search.from_afar(constants(coarsest), guess)
        slope = search.slope(constants(coarsest), size)
        for starts in finer:
            on_coarse = size
            size, error = search.from_nearby(constants(starts), on_coarse, slope)
        if self.for_derivatives:
            smeared = dataclasses.replace(self._starts(self.for_derivatives), is_smeared=True)
            size = _with_derivatives(smeared, target, size, guess)
        return self._estimate(size, on_coarse, error)

    def _starts(self, resolution: Resolution) -> _Starts:
        problem = self.problem
        fields = problem.system, problem.t, problem.initial, self.is_needed
        return _Starts(*fields, resolution, self.may_settle)

    def _estimate(self, value: Number, on_coarse: Number, more_error: Number) -> Estimate:
        fine = constant(value)
        error = SAFETY * absolute(fine - constant(on_coarse)) + ROUNDING * absolute(fine)

        # The phases of a traced t are counted before it is known, and may be too few.
        t = constant(self.problem.t)
        phases_in_t = t * self.resolutions[0].phases / self.problem.timeline.period
        are_sparse = (phases_in_t < FEWEST_PHASES_IN_T) & (t > 0)
        xp = backend(t, error, more_error)
        return Estimate(value[None], xp.where(are_sparse, np.inf, error + more_error))


def _seconds(starts: _Starts, *_: object) -> float:
    cells, phases, _rounds, by_shifts = starts.resolution
    return (1e-7 if by_shifts else 1e-5) * phases * (starts.system.states or 1) * cells**2


@eager_if_concrete
@compiled(seconds=_seconds)
def _mean_chance(starts: _Starts, buffer: Number) -> Estimate:
    """Its error is that of the phases, and two more that a finer grid might not show.

    One is the paths that could not be followed up to t. The other is what the grid has smeared to
    before the earliest possible time. That is cut off, so the phases next to it lack as much.
    """
    system = starts.system
    t = starts.t
    from_zero = system.timeline()
    layer = absorbing.layer_of(from_zero, t[0])
    width = jnp.where(buffer > 0, buffer, layer)
    band = absorbing.Band(jnp.array(-1.0), buffer, width, jnp.array(True), layer)
    cells, phases, rounds, by_shifts = starts.resolution
    shifts_if = starts.is_needed if by_shifts else None

    def from_phase(share_of_cycle: Float[Array, ""]) -> Float[Array, " fields"]:
        started = dataclasses.replace(system, phase=share_of_cycle * from_zero.period)
        chain = jnp.asarray(as_distribution(starts.initial, started))
        timeline = started.timeline()
        scheme = band.scheme(timeline, cells, shifts_if, is_average=True)
        full = GridState(chain, jnp.zeros((len(chain), TERMS, cells)), absorbed=0 * chain)
        settled = settling.ALL_CYCLES
        if starts.may_settle:
            settled = settling.settle(scheme, full, t, _SETTLED)
        law = absorbing.law_at(scheme, jax.tree.map(lambda a: a[None], full), t, settled)

        earliest, _ = envelope.arrival(*lax.stop_gradient((timeline, buffer, buffer, 0 * buffer)))
        is_possible = (t >= earliest) | starts.is_smeared
        is_unsolved = (settled.cycles < np.inf) & ~settled.is_found
        outcome = _Outcome(
            chance=jnp.where(buffer > 0, jnp.where(is_possible, law.cdf, 0), 1),
            unsolved=jnp.where(is_unsolved & is_possible, jnp.abs(law.sf), 0),
            cut_off=jnp.where(is_possible, 0, jnp.abs(law.cdf)),
            is_possible=jnp.asarray(is_possible, float),
        )
        return jnp.concatenate(outcome)

    fields = len(_Outcome._fields)
    rtol = _PHASES_RTOL * min(_CELLS_AT_PHASES_RTOL / cells, 1) ** 2
    means, of_phases = periodic_mean.mean_of(from_phase, fields, phases, rounds, rtol)
    mean = _Outcome(*means)
    return Estimate(mean.chance, of_phases + mean.unsolved + mean.cut_off * (mean.is_possible > 0))


def _log_excess(starts: _Starts, target: Number, buffer: Number) -> Number:
    return _log_ratio(_mean_chance(starts, buffer).value, target)


def _log_ratio(chance: Number, target: Number) -> Number:
    xp = backend(chance, target)
    return xp.log(xp.clip(on_host(chance), 1e-300, 1) / target)


class _SizeSearch(NamedTuple):
    """For the least buffer on one grid."""

    target: Number
    least: Number  # a store of 0 is empty at once, so this one stands for it
    in_python: bool

    def from_afar(self, starts: _Starts, guess: Number) -> Number:
        offset = self.least / _SEARCH_RTOL  # so that a search down to 0 ends
        root = roots.first_crossing(
            lambda x: _log_excess(starts, self.target, x - offset),
            low=offset,
            guess=guess + offset,
            at_low=offset * np.nan,
            rtol=_SEARCH_RTOL,
            in_python=self.in_python,
        )
        return self._unless_none(root - offset)

    def slope(self, starts: _Starts, size: Number) -> Number:
        """That of the chance's logarithm, on the gentler side of a size that meets the target.

        The other side may hold a jump, which would make a far root look near.
        """
        xp = np if self.in_python else jnp
        size = xp.maximum(size, self.least)
        steps = np.array([-_SLOPE_STEP, _SLOPE_STEP])

        def elasticity(step: Number) -> Number:
            return -_log_excess(starts, self.target, size * (1 + step)) / step

        both = np.array([*map(elasticity, steps)]) if self.in_python else lax.map(elasticity, steps)
        return -xp.clip(both.min(), 1e-3, _MOST_ELASTICITY) / size

    def from_nearby(self, starts: _Starts, size: Number, slope: Number) -> Estimate:
        """The error is what that of `_mean_chance` makes of the size."""
        xp = np if self.in_python else jnp
        trial = xp.maximum(size, self.least)
        chance, error = map(on_host, _mean_chance(starts, trial))
        needs_store = (size > 0) | (xp.minimum(chance + error, 1) > self.target)
        excess = _log_ratio(chance, self.target)
        step = -excess / (slope * trial)
        is_far = needs_store & (absolute(step) > _SHORT_STEP)

        by_search = self._factor_to_root(starts, trial, excess, step, is_far)
        factor = xp.where(is_far, by_search, 1 + step)
        found = Estimate(self._unless_none(trial * factor), error / (self.target * -slope))
        return found.apply(lambda a: xp.where(needs_store, a, 0.0))

    def _factor_to_root(
        self, starts: _Starts, trial: Number, excess: Number, newton_step: Number, wanted: Flags
    ) -> Number:
        """By which a trial must grow or shrink to meet the target. A jump is often right beside."""
        xp = np if self.in_python else jnp
        sign = xp.where(excess > 0, 1.0, -1.0)

        def still_to_go(factor: Number) -> Number:
            buffer = xp.maximum(trial * factor**sign, self.least)
            is_lowest = (buffer == self.least) & (sign < 0)
            return xp.where(is_lowest, -1.0, sign * _log_excess(starts, self.target, buffer))

        length = absolute(newton_step)
        factor = roots.first_crossing(
            still_to_go,
            low=xp.ones(()),
            guess=1 + xp.where(length <= _LONG_STEP, length, _SEARCH_RTOL),
            at_low=absolute(excess),
            rtol=_SEARCH_RTOL,
            wanted=wanted,
            in_python=self.in_python,
        )
        # The search ends just past the root, which on the way down is the unsafe side.
        return xp.where(sign > 0, factor, (1 + _SEARCH_RTOL) / factor)

    def _unless_none(self, size: Number) -> Number:
        return backend(size, self.least).where(size > 2 * self.least, size, 0.0)


def _with_derivatives(starts: _Starts, target: Number, size: Number, stand_in: Number) -> Number:
    """Where the size is 0, it has none, and a harmless stand-in is differentiated."""
    varying = roots.with_derivatives(
        lambda buffer: _mean_chance(starts, buffer).value - target,
        lambda buffer: _mean_chance(constants(starts), buffer).value,
        jnp.where(size > 0, size, stand_in),
    )
    return jnp.where(size > 0, varying, 0.0)
