"""An on-off source whose bursts and silences have any lengths."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jfluid.jaxtools.arrays import Reals
from jfluid.jaxtools.tracing import backend, is_traced, on_host
from jfluid.laws.accuracy import warn
from jfluid.models import checks
from jfluid.models.finite import Source
from jfluid.numerics import phase_fit
from jfluid.numerics.phase_fit import Lengths, PhaseRow, WantedTail
from jfluid.support import progress
from jfluid.traces.fit.fitting import FitWarning

_CLOSE = 0.005  # the relative error of a tail that is aimed at
_TOO_FAR = 10  # times that, from which it warns
_DEPTHS = 1e-10, 1e-6, 1e-3, 0.1  # tails to follow a law down to; a steep one allows only the last
_SAMPLING_ERRORS = 2.0  # standard errors of an empirical tail that are close; twice that warns


class Reach(NamedTuple):
    """The longest lengths whose tails the fit follows. Beyond them, it falls exponentially."""

    on: float
    off: float


class Bursts(Source):
    """A `Source` that remembers how far its fit holds."""

    holds_to: Reach = eqx.field(static=True)

    def __init__(self, generator: Reals, rates: Reals, holds_to: Reach) -> None:
        self.holds_to = holds_to
        super().__init__(generator, rates)


class _Length(NamedTuple):
    means: Reals
    start: Reals
    holds_to: float


@progress.waiting("Fitting the lengths")
def bursts(on: Any, off: Any, peak: ArrayLike = 1.0) -> Source:
    """One on-off source, whose lengths need not be exponential.

    Each law is fitted by up to 32 exponential phases, with exactly its mean. The result's
    `holds_to.on` and `holds_to.off` are the longest lengths whose tails it follows. A shape that
    it cannot follow, or an infinite variance, gives a `FitWarning`. The silent states come first.

    Args:
        on: The length of a burst: the mean of an exponential one, a `scipy.stats` distribution,
            or an array of samples.
        off: The length of a silence, likewise.
        peak: The rate at which it sends during a burst.

    Example:
        >>> import scipy.stats
        >>> viewer = jf.bursts(on=scipy.stats.lomax(2.5), off=4.0, peak=3.0)
        >>> print(f"{jf.FluidQueue(viewer, 1.0).load():.4f} {viewer.holds_to.on:.0f}")
        0.4286 9999
    """
    peak = on_host(checks.as_scalar(peak, "peak"))
    checks.require_non_negative(peak, "peak")
    burst = _phases_of(on, "on")
    silence = _phases_of(off, "off")
    xp = backend(burst, silence)

    def within(phases: _Length) -> Reals:
        return xp.diag(1 / phases.means[:-1], 1)

    def onward(ending: _Length, following: _Length) -> Reals:
        is_last = np.arange(len(ending.means)) == len(ending.means) - 1
        return xp.outer(is_last / ending.means, following.start)

    jumps = xp.block(
        [[within(silence), onward(silence, burst)], [onward(burst, silence), within(burst)]]
    )
    is_on = np.arange(len(jumps)) >= len(silence.means)
    return Bursts(jumps, peak * is_on, Reach(burst.holds_to, silence.holds_to))


def _phases_of(lengths: Any, name: str) -> _Length:
    if hasattr(lengths, "support"):
        return _from_distribution(lengths, name)
    values = checks.as_floats(lengths, name)
    if values.ndim == 0:
        checks.require(values, name, lambda v: (v > 0) & (v < np.inf), "a finite mean above 0")
        return _Length(values[None], np.ones(1), math.inf)
    if is_traced(values):
        raise ValueError(
            f"The samples in {name} fix the number of states, so they cannot be traced."
        )
    return _from_samples(np.asarray(values), name)


def _allowed_miss(depth: float, tail: Lengths) -> Lengths:
    return _CLOSE * np.maximum(tail, depth)


def _from_distribution(law: Any, name: str) -> _Length:
    """SciPy's newer distributions have other names for the same methods."""
    tail: Callable[[Lengths], Lengths] = getattr(law, "sf", None) or law.ccdf
    length_at = getattr(law, "isf", None) or law.iccdf
    try:
        lowest = float(law.support()[0])
        mean = float(law.mean())
        variance = float((getattr(law, "var", None) or law.variance)())
    except TypeError:
        raise ValueError(
            f"{name} must be one distribution with its parameters, as scipy.stats.lomax(2.5) is."
        ) from None
    if not lowest >= 0:
        raise ValueError(f"{name} is a length, but its distribution starts at {lowest:g}.")
    if not 0 < mean < math.inf:
        raise ValueError(
            f"The mean of {name} is {mean:g}, but must be finite and above 0. With an infinite "
            "mean the source has no long run: cut the distribution off at some length."
        )

    for depth in _DEPTHS:
        longest = float(length_at(depth))
        target = WantedTail(mean, longest, tail, functools.partial(_allowed_miss, depth))
        row = phase_fit.fit(target)
        if row.misfit <= _TOO_FAR:
            break
    if row.misfit > _TOO_FAR:
        _warn_of_shape(name, row, f"off by {_CLOSE * row.misfit:.0%}")
    if not variance < math.inf:
        warn(
            f"{name} has an infinite variance. The fit holds up to a length of {longest:.3g}, "
            f"which {depth:g} of them exceed, and then falls exponentially. So it understates the "
            "queue at levels that only longer ones reach, and the mean content may truly be inf.",
            FitWarning,
        )
    return _Length(row.means, row.start, longest)


def _from_samples(samples: Lengths, name: str) -> _Length:
    if samples.ndim != 1 or len(samples) < 2:
        raise ValueError(
            f"{name} must be a mean, a distribution, or a list of two samples or more, but has "
            f"shape {samples.shape}."
        )
    checks.require_non_negative(samples, name)
    if not samples.any():
        raise ValueError(f"The samples in {name} are all 0, but their mean must be above 0.")
    rising = np.sort(samples)
    count = len(rising)

    def tail(lengths: Lengths) -> Lengths:
        return 1 - np.searchsorted(rising, lengths) / count

    def allowed(p: Lengths) -> Lengths:
        return _CLOSE * p + _SAMPLING_ERRORS * np.sqrt((p * (1 - p) + 1 / count) / count)

    row = phase_fit.fit(WantedTail(float(rising.mean()), float(rising[-1]), tail, allowed))
    if row.misfit > 2:
        _warn_of_shape(name, row, "further off than sampling explains")
    return _Length(row.means, row.start, float(rising[-1]))


def _warn_of_shape(name: str, row: PhaseRow, how_far: str) -> None:
    warn(
        f"The fit cannot follow the shape of {name}: near a length of {row.worst:.3g}, its tail is "
        f"{how_far}. Exponential phases blur a sharp edge or a narrow peak. The mean is exact.",
        FitWarning,
    )
