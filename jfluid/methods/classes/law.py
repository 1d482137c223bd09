"""The stationary law of many classes, as a sum of exponentials from each end of the buffer.

Every quantity is worked out twice: from the whole interpolating series, and from a shorter one.
Their difference is its error.
"""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import Flags, Number
from jfluid.jaxtools.compiling import compiled
from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.methods.classes import amplitudes
from jfluid.methods.classes import modes as mode_sums
from jfluid.methods.classes.amplitudes import ModeExpansion
from jfluid.methods.classes.panels import Panels, layout
from jfluid.methods.classes.spectra import ReversibleClass, reversible_class
from jfluid.methods.core.solution import Estimate, Points, Solution, exact_where, map_points
from jfluid.models.classes import ClassArrays
from jfluid.models.timeline import rounded_net

BySeries = Float[Array, "2 ends labels"]

# The trapezoidal rule in log(x / (buffer − x)) resolves every scale next to either end.
_STEP = 0.25
_LOG_ODDS = np.arange(-40, 36, _STEP)


class ModeSum(Solution):
    """Σ weights e^{−rates × distance}, with the distance from the bottom or from the top.

    That is P(X > x), or if the queue `is_overloaded`, P(X <= x).
    """

    weights: BySeries
    rates: BySeries
    is_overloaded: Flags
    buffer: Number
    drift: Number
    mean_input: Number
    capacity: Number
    is_never_empty: Flags
    doubt: Number  # a relative error that the two series share

    def _sum(self, factors: Callable[[BySeries, Array], BySeries], x: Points) -> Estimate:
        """Σ weights × factors(rates, distances), at each x."""
        length = jnp.minimum(self.buffer, 1e200)

        def at_level(x: Array) -> tuple[Array, Array]:
            distances = jnp.stack([x, jnp.maximum(length - x, 0)])[: self.rates.shape[1], None]
            terms = self.weights * factors(self.rates, distances)
            return terms.sum((1, 2)), lax.stop_gradient(jnp.abs(terms[0]).sum())

        sums, size = map_points(at_level, x, self.rates.size)
        value = sums[..., 0]
        return Estimate(value, self._error(value, sums[..., 1]) + 16 * ROUNDOFF * size)

    def _error(self, value: Array, shorter: Array) -> Array:
        depth = -jnp.log(jnp.clip(jnp.abs(value), 1e-300, 1.0))
        shared = (self.doubt + 64 * ROUNDOFF) * (1 + depth) * jnp.abs(value)
        return lax.stop_gradient(2 * jnp.abs(value - shorter) + shared)

    def _side(self, x: Points, is_tail: bool) -> Estimate:
        """P(X > x) or P(X <= x), as if the buffer went on for a moment at its end."""
        value, error = self._sum(lambda rates, distance: jnp.exp(-rates * distance), x)
        is_other_side = self.is_overloaded == is_tail
        return Estimate(
            jnp.where(is_other_side, 1 - value, value), error + is_other_side * ROUNDOFF
        )

    @compiled
    def sf(self, x: Points) -> Estimate:
        return exact_where(x >= self.buffer, 0.0, self._side(x, is_tail=True))

    @compiled
    def cdf(self, x: Points) -> Estimate:
        estimate = exact_where((x == 0) & self.is_never_empty, 0.0, self._side(x, is_tail=False))
        return exact_where(x >= self.buffer, 1.0, estimate)

    @compiled
    def pdf(self, x: Points) -> Estimate:
        signs = amplitudes.SIGNS[: self.rates.shape[1], None] * (1 - 2 * self.is_overloaded)
        density = self._sum(lambda rates, distance: signs * rates * jnp.exp(-rates * distance), x)
        return exact_where(x >= self.buffer, 0.0, density)

    @compiled(static=["order"])
    def moment(self, order: int) -> Estimate:
        """∫ k x^(k−1) P(X > x) dx."""
        if self.rates.shape[1] == 1:
            factorial = float(math.factorial(order))
            moment = self._sum(lambda rates, _: factorial / rates**order, np.zeros((1, 1)))
            return moment.apply(lambda a: a[0])
        faded = jnp.where(self.is_overloaded, np.inf, (80 + 4 * order) / self._slowest()[0])
        top = jnp.minimum(self.buffer, lax.stop_gradient(faded))
        share = 1 / (1 + np.exp(-_LOG_ODDS))
        weights = _STEP * order * top**order * share**order / (1 + np.exp(_LOG_ODDS))
        tail, error = self._side(top * share[None], is_tail=True)
        coarser = 2 * tail[:, ::2] @ weights[::2]
        value = tail @ weights
        # The rule's error is squared when its step is halved.
        of_rule = (value - coarser) ** 2 / jnp.maximum(value, 1e-300)
        return Estimate(value, lax.stop_gradient(error @ weights + of_rule))

    def _slowest(self) -> Float[Array, " 2"]:
        """The bottom's last label has it, if any state fills."""
        return jnp.where(self.weights[:, 0, -1] != 0, self.rates[:, 0, -1], np.inf)

    @compiled
    def decay_rate(self) -> Estimate:
        rate, shorter = self._slowest()[:, None]
        is_bounded = (self.buffer < np.inf) | (rate == np.inf)
        return exact_where(is_bounded, np.inf, Estimate(rate, self._error(rate, shorter)))

    @compiled
    def scale(self) -> Float[Array, " 1"]:
        rate = self._slowest()[:1]
        return jnp.where((rate > 0) & (rate < np.inf), 1 / rate, 1.0)

    @compiled
    def p_full(self) -> Estimate:
        at_top = self._side(jnp.minimum(self.buffer, 1e200).reshape(1, 1), is_tail=True)
        return exact_where(self.buffer == np.inf, 0.0, at_top.apply(lambda a: a[0]))

    def spilt(self) -> Estimate:
        """The rate at which the far end turns fluid away: loss, or if overloaded, idle capacity.

        It is the sum's net flow, the same at every level. Only the constant mode has any.
        """
        if self.rates.shape[1] == 1:
            return Estimate(jnp.zeros(1), jnp.zeros(1))
        constant = jnp.where(self.is_overloaded, self.weights[:, 0, -1], self.weights[:, 1, -1])
        rate, shorter = -jnp.abs(self.drift) * constant[:, None]
        return Estimate(rate, self._error(rate, shorter))

    def _share(self, excess: Array, flow: Number) -> Estimate:
        """What the drift leaves over is turned away too."""
        rate, error = self.spilt()
        divisor = jnp.where(flow > 0, flow, 1.0)
        return Estimate(
            (rate + excess) / divisor, (error + 8 * ROUNDOFF * (excess > 0) * flow) / divisor
        )

    @compiled
    def loss(self) -> Estimate:
        return self._share(jnp.where(self.is_overloaded, self.drift, 0), self.mean_input)

    @compiled
    def shortfall(self) -> Estimate:
        return self._share(jnp.where(self.is_overloaded, 0, -self.drift), self.capacity)


class ByStateToo(ModeSum):
    """The same law, which keeps its modes."""

    classes: tuple[ReversibleClass, ...]
    expansion: ModeExpansion

    @compiled
    def joint_sf(self, x: Points) -> Estimate:
        left, modes, coefficients, *_ = self.expansion
        ones = amplitudes.by_state(self.classes, lambda each: each.ones)
        pi = ones * amplitudes.by_state(self.classes, lambda each: each.pi)
        level = jnp.maximum(x[0], 0)
        distances = jnp.stack([level, jnp.maximum(jnp.minimum(self.buffer, 1e200) - level, 0)])

        def of_series(series: tuple[mode_sums.ClassModes, Array]) -> Array:
            modes, coefficients = series
            decay = jnp.exp(-modes.z[:, None] * distances[: len(coefficients), :, None])
            by_end = left, modes, coefficients[:, None] * decay
            return lax.map(lambda end: mode_sums.combined(*end), by_end).sum(0)

        scaled, shorter = lax.map(of_series, (modes, coefficients))
        rounding = 64 * ROUNDOFF * jnp.abs(scaled).max(1, keepdims=True) * ones
        side = scaled * ones
        error = self._error(side, shorter * ones) + rounding + self.is_overloaded * ROUNDOFF * pi
        tail = Estimate(jnp.where(self.is_overloaded, pi - side, side), lax.stop_gradient(error))
        tail = exact_where(x[0, :, None] >= self.buffer, 0.0, exact_where(x.T < 0, pi, tail))
        return tail.apply(lambda a: a[None])


def _as_classes(
    sources: tuple[ClassArrays, ...], counts: tuple[int, ...]
) -> tuple[ReversibleClass, ...]:
    return tuple(map(reversible_class, sources, counts))


@compiled(static=["counts", "ends", "most"], numpy=False, seconds=lambda *_, **__: 0.01)
def panels_for(
    sources: tuple[ClassArrays, ...], counts: tuple[int, ...], ends: int, most: int, fineness: float
) -> Panels:
    """With a first axis for the ends. They do not depend on the capacity or the buffer."""
    classes = _as_classes(sources, counts)
    signs = amplitudes.SIGNS[:ends]
    return lax.map(lambda sign: layout(amplitudes.mirrored(classes, sign), most, fineness), signs)


@compiled(static=["counts", "keeps_modes"])
def content(
    sources: tuple[ClassArrays, ...],
    counts: tuple[int, ...],
    panels: Panels,
    capacity: Number,
    buffer: Number,
    keeps_modes: bool = False,
) -> ModeSum:
    """The law of the content, for so many copies of each source."""
    classes = _as_classes(sources, counts)
    expansion = amplitudes.expand(classes, panels, capacity, buffer)
    modes = expansion.modes
    mean_input = np.array(counts) @ jnp.stack([one.pi @ one.rates for one in sources])
    drift = mean_input - capacity
    law = ModeSum(
        weights=expansion.amplitudes * modes.mass * ~expansion.is_artificial,
        rates=modes.z,
        is_overloaded=(expansion.drift > 0) & (len(panels.edges) == 2),
        buffer=buffer,
        drift=expansion.drift + drift - lax.stop_gradient(drift),
        mean_input=mean_input,
        capacity=capacity,
        is_never_empty=rounded_net(amplitudes.input_rates(classes).min(), capacity) > 0,
        doubt=expansion.doubt,
    )
    return ByStateToo(**vars(law), classes=classes, expansion=expansion) if keeps_modes else law


@compiled
def as_drops_see(law: ModeSum, all_wait: Flags) -> ModeSum:
    """The law of the delay. As in `stationary/delay.py`, P(delay > t) = c P(Q > ct) / accepted.

    An overloaded buffer accepts c, but for the little that is spilt while it is empty. So there,
    the constant term takes what that makes of the 1 in 1 − P(Q <= x).
    """
    (spilt,), _ = law.spilt()
    accepted = jnp.where(law.is_overloaded, law.capacity, law.mean_input) - spilt
    constant = jnp.where(law.is_overloaded, -spilt / accepted, 0)
    return dataclasses.replace(
        law,
        weights=(law.weights * (law.capacity / accepted)).at[:, 0, -1].add(constant),
        rates=law.rates * law.capacity,
        buffer=jnp.where(
            law.buffer < np.inf, jnp.minimum(law.buffer, 1e200) / law.capacity, np.inf
        ),
        is_never_empty=all_wait,
    )
