"""The mean number of times that W rises through x, which is at least the chance that it does.

By Rice's formula, for the slope d of W, that mean is

    ∫ E[d⁺ δ(W_t − x)] dt,        plus P(d > 0) if x = 0.

Both δ and d⁺ are integrals of exponentials: d⁺ = (1 / 2πi) ∫ e^{sd} / s² ds, on any line Re s > 0.
So the integrand at each t is a double integral of the transform of `transforms.py`.

W has atoms until the sources have jumped a few times, and d always has. No quadrature would
converge on those, so they are blurred in two ways that can only raise the result:

- x is replaced by the curve x − U β(t), for a normal U with a mean above 0. Where U >= 0, a path
  that reaches x has crossed that curve too. So it is enough to divide by P(U >= 0).
- More normal noise is added to d. That raises the mean of d⁺, which is convex.

The trapezoidal rule in s also errs upward, since what it aliases is positive. The rules in θ and t
are compared with ones of twice the step, and a multiple of the difference is added.
"""

import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jfluid.jaxtools.arrays import AnyArray, Number
from jfluid.jaxtools.gradients import extent, greatest
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.methods.bound import saddle, transforms
from jfluid.methods.bound.saddle import Saddles
from jfluid.methods.bound.transforms import Group, Traffic
from jfluid.numerics import mmatrix

# The rule in s has a period of so many spreads of d, and ends where the noise has cut it off.
_PERIOD = 7.0
_OFFSETS = np.arange(-191, 193) * 2 * np.pi / _PERIOD
_NOISE = 3.8 / _OFFSETS[-1]  # over the spread of d

# The rule in θ has steps of half the integrand's width, which grow further out.
_STRETCHED = 0.12 * np.arange(40)
_HEIGHTS = 0.5 / 0.12 * np.sinh(_STRETCHED)
_HEIGHT_WEIGHTS = 0.5 * np.cosh(_STRETCHED) * np.where(_STRETCHED > 0, 1, 0.5)

_TIMES = 57
_RELEVANT = 10.0  # in the logarithm, below the integrand's peak

_MEAN_OF_U = 1.7
_CHANCE_OF_U = (1 + math.erf(_MEAN_OF_U / math.sqrt(2))) / 2
_BLUR_OF_X = 0.12  # an atom of W then passes x over a stretch that the rule in t resolves

_MARGIN = 1.02
_ERROR_MULTIPLE = 2.0


class _Scales(NamedTuple):
    spread: Number  # of d, on the paths that overflow
    jump_rate: Number  # of all sources together
    fastest_exit: Number
    rough_until: Number  # about when W loses its atoms
    diffusion: Number  # the limit of Var W_t / t
    memory: Number  # the longest time that a chain takes to forget its start


def _scales(traffic: Traffic) -> _Scales:
    def of_one(generator: AnyArray, pi: AnyArray, rates: AnyArray) -> Array:
        """Three figures that add up over the sources, and three of which the greatest counts."""
        killing = mmatrix.typical_rate(generator) * (np.arange(len(pi)) == pi.argmax())
        sojourns = mmatrix.inverse(mmatrix.with_restarts(generator), killing)
        exits = -generator.diagonal()
        variance = pi @ rates**2
        jump_rate = pi @ exits
        diffusion = 2 * (pi * rates) @ sojourns @ rates
        memory = pi @ sojourns.sum(1)
        return jnp.stack([variance, jump_rate, diffusion, extent(rates), greatest(exits), memory])

    def of_group(group: Group) -> Float[Array, "classes 6"]:
        return jax.vmap(of_one)(group.generators, group.pi, group.rates)

    table = jnp.concatenate([of_group(group) for group in traffic.groups])
    counts = jnp.concatenate([group.counts for group in traffic.groups])
    variance, jump_rate, diffusion = (1.0 * counts) @ table[:, :3] + 1e-100
    largest_jump, fastest_exit, memory = greatest(table[:, 3:], 0) + 1e-100

    # While the input is as high as the capacity, more sources are on, and it varies more.
    overload = jnp.maximum(1 - traffic.drift / (traffic.mean_input + 1e-100), 1)
    spread = jnp.sqrt(jnp.maximum(variance * overload, largest_jump**2 / 4))
    correlation_time = diffusion / (2 * variance)
    rough_until = jnp.minimum(correlation_time * largest_jump**2 / (4 * variance), memory)
    return _Scales(spread, jump_rate, fastest_exit, rough_until, diffusion, memory)


class _Blur(NamedTuple):
    """At one time, W gains `of_level` × U, and d gains `of_slope` × U and more noise."""

    of_level: Array  # β(t)
    of_slope: Array  # β′(t)
    extra_variance: Array

    def log_transform(self, theta: Inexact[Array, "..."], s: Inexact[Array, "..."]) -> Array:
        on_u = theta * self.of_level + s * self.of_slope
        return _MEAN_OF_U * on_u + on_u**2 / 2 + self.extra_variance * s**2 / 2


def _blur(scales: _Scales, x: Number, t: Array) -> _Blur:
    """β starts at 0, and dies away once W is smooth by itself."""
    noise = _NOISE * scales.spread

    def beta(t: Array) -> Array:
        reach = 3 * scales.spread * t
        return (noise * t + _BLUR_OF_X * x * reach / (x + reach)) / (
            1 + (t / scales.rough_until) ** 2
        )

    of_level, of_slope = jax.jvp(beta, (t,), (jnp.ones_like(t),))
    return _Blur(of_level, of_slope, jnp.maximum(noise**2 - of_slope**2, 0))


class _Contour(NamedTuple):
    t: Array
    theta: Array
    s: Array
    width: Array
    is_start: Array  # it is for P(d > 0), and not for a rate of crossing


def _integral(traffic: Traffic, scales: _Scales, x: Number, at: _Contour) -> Float[Array, " 2"]:
    """The rate of crossing at one time, by the rule in θ and by every other one of its nodes."""
    blur = _blur(scales, x, at.t)
    theta = at.theta + 1j * at.width * _HEIGHTS
    # For each θ, the rule in s is centred where the blur lets the most through.
    shear = blur.of_level * blur.of_slope / (blur.of_slope**2 + blur.extra_variance)
    centres = at.s - 1j * shear * theta.imag
    offsets = _OFFSETS / scales.spread
    ratio, log_first = transforms.on_contour(traffic, at.t, theta, centres, offsets)

    theta = theta[:, None]
    s = centres[:, None] + 1j * offsets
    exponent = log_first + (theta * at.t + s) * traffic.drift - theta * x
    kernel = jnp.where(at.is_start, 1 / s, 1 / s**2)
    terms = ratio * jnp.exp(exponent + blur.log_transform(theta, s)) * kernel
    by_theta = terms.real.sum(1) / (_PERIOD * scales.spread)

    weighted = by_theta * _HEIGHT_WEIGHTS * at.width / np.pi
    both_rules = jnp.stack([weighted.sum(), 2 * weighted[::2].sum()])
    return jnp.where(at.is_start, by_theta[0], both_rules)


def _all_times(traffic: Traffic, scales: _Scales, x: Number, horizon: Number) -> Array:
    """From before anything has happened until the drift has won, as far as rounding allows."""
    first = jnp.minimum(0.01 / scales.jump_rate, horizon / 100)
    first = jnp.where(x > 0, jnp.minimum(first, x / (100 * scales.spread)), first)
    fall = jnp.maximum(-traffic.drift, 1e-100)
    last = 30 * (x / fall + scales.diffusion / fall**2 + scales.memory)
    sources = sum(group.counts.sum() for group in traffic.groups)
    last_with_digits = 1e-3 / (ROUNDOFF * sources * scales.fastest_exit)
    last = jnp.maximum(jnp.minimum(jnp.minimum(last, last_with_digits), horizon), 2 * first)
    return first * (last / first) ** np.linspace(0, 1, _TIMES)


class _TimeGrid(NamedTuple):
    t: Float[Array, " times"]  # in a geometric series
    saddles: Saddles


def _counts(grid: _TimeGrid) -> Bool[Array, " times"]:
    share = grid.saddles.log_integral + jnp.log(grid.t)
    return share > share.max() - _RELEVANT


def _narrowed(grid: _TimeGrid) -> _TimeGrid:
    """The times that count, and one more on either side. Each starts from the next later saddle."""
    counts = _counts(grid)
    first = grid.t[jnp.maximum(counts.argmax() - 1, 0)]
    last = grid.t[::-1][jnp.maximum(counts[::-1].argmax() - 1, 0)]
    t = first * (last / first) ** np.linspace(0, 1, _TIMES)
    later = jnp.minimum((grid.t < t[:, None]).sum(1), _TIMES - 1)
    guess = jax.tree.map(lambda a: a[later], grid.saddles)
    # Early on, θ may be negative. It is then θt that changes slowly.
    theta = jnp.where(guess.theta < 0, guess.theta * grid.t[later] / t, guess.theta)
    return _TimeGrid(t, guess._replace(theta=theta))


def _contours(
    traffic: Traffic, scales: _Scales, x: Number, horizon: Number
) -> tuple[_Contour, Bool[Array, ""]]:
    """Return them, and whether the latest time that can be reached still counts.

    The first is for the start. The others are spread over the times at which crossings are likely.
    """

    def log_integrand(t: Array, theta: Array, s: Array) -> Array:
        total = transforms.log_transform(traffic, t, theta, s) - theta * x
        return total + _blur(scales, x, t).log_transform(theta, s) - 2 * jnp.log(s)

    def search(guess: _TimeGrid, _: None) -> tuple[_TimeGrid, _TimeGrid]:
        found = _TimeGrid(guess.t, saddle.find(log_integrand, *guess))
        return _narrowed(found), found

    least_s = 1.5 / scales.spread
    zero = jnp.zeros(_TIMES)
    first = _TimeGrid(
        _all_times(traffic, scales, x, horizon), Saddles(zero, zero + least_s, zero, zero)
    )
    _, both = lax.scan(search, first, length=2)
    wide, narrow = (jax.tree.map(operator.itemgetter(i), both) for i in range(2))

    # So early, W is t d. The start counts only if x is 0.
    on_d = (x == 0) * (wide.saddles.theta[0] * wide.t[0] + wide.saddles.s[0])
    start = _Contour(wide.t[0], zero[0], jnp.maximum(on_d, least_s), zero[0], jnp.array(True))
    theta, s, width, _ = narrow.saddles
    later = _Contour(narrow.t, theta, s, width, zero > 0)
    return jax.tree.map(jnp.append, start, later), _counts(wide)[-1]


def bound(traffic: Traffic, x: Number, horizon: Number) -> Array:
    """The mean crossings by the horizon, with their error. It is inf where that has no digits."""
    scales = _scales(traffic)
    # A level that is passed long before the first jump is taken as 0, which is on the safe side.
    x = jnp.where(x * scales.jump_rate > 1e-3 * scales.spread, x, 0.0)

    contours, goes_on = _contours(*lax.stop_gradient((traffic, scales, x, horizon)))
    step = jnp.log(contours.t[2] / contours.t[1])
    reaches_horizon = contours.t[-1] >= horizon * (1 - 1e-9)
    # If the times end at the horizon, they all stretch with it.
    end = jnp.where(reaches_horizon, horizon, 1.0)
    contours = contours._replace(t=contours.t * (end / lax.stop_gradient(end)))

    integrals = lax.map(jax.checkpoint(lambda at: _integral(traffic, scales, x, at)), contours)
    at_start = jnp.where(x == 0, integrals[0, 0], 0)
    by_log_t, by_coarser = (integrals[1:] * contours.t[1:, None]).T
    total = jnp.trapezoid(by_log_t, dx=step)
    error = jnp.abs(total - jnp.trapezoid(by_log_t[::2], dx=2 * step))
    error += step * jnp.abs(by_log_t - by_coarser).sum()
    before_first = jnp.abs(by_log_t[0])  # the rate of crossing does not fall from t = 0 to there

    result = (at_start + total + before_first + _ERROR_MULTIPLE * error) * _MARGIN / _CHANCE_OF_U
    is_sound = (total + error >= 0) & (reaches_horizon | ~goes_on)
    return jnp.where(is_sound, result, np.inf)
