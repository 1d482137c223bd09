"""The distributions that the questions return, in the vocabulary of `scipy.stats`."""

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfluid.laws.accuracy import vouch
from jfluid.methods.quantile import quantile
from jfluid.methods.solution import Estimate, Points, Solution, Tolerance
from jfluid.models import checks
from jfluid.models.start import as_points
from jfluid.numerics.arrays import Numbers
from jfluid.numerics.records import Record, static
from jfluid.numerics.tracing import backend, bucket, is_traced, known, on_device, plain, visible
from jfluid.support.limits import MAX_ORDER

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Law(Record):
    """The distribution of a non-negative quantity, at one time or at several.

    A result has the shape of the times, followed by that of the argument.
    """

    _solution: Solution
    _valid: Bool[Array, " times"]
    _times: Float[Array, "*t"] | None
    _tolerance: Tolerance = static()
    _advice: str = static(default="")
    _quantity: str = static(default="buffer content")

    def sf(self, x: Numbers) -> Float[Array, "..."]:
        """P(X > x), which is right-continuous and keeps its digits in the tail."""
        return self._answer("sf", *self._at("sf", x, below=1.0, above=0.0))

    def cdf(self, x: Numbers) -> Float[Array, "..."]:
        """P(X <= x), which keeps its digits when it is small."""
        return self._answer("cdf", *self._at("cdf", x, below=0.0, above=1.0))

    def pdf(self, x: Numbers) -> Float[Array, "..."]:
        """The density from the right. It leaves out the atoms, such as the one at 0."""
        estimate, valid = self._at("pdf", x, below=0.0, above=0.0)
        # A density's error is weighed against the steepest one that the tolerance can hide.
        unit = 1e6 / self._per_time(self._solution.scale(), valid.ndim)
        return self._answer("pdf", estimate, valid, unit, most=np.inf)

    def error(self, x: Numbers) -> Float[Array, "..."]:
        """The estimated absolute error of `sf(x)`."""
        estimate, valid = self._at("sf", x, below=1.0, above=0.0)
        return on_device(backend(estimate, valid).where(valid, estimate.error, np.nan))

    def isf(self, p: Numbers) -> Float[Array, "..."]:
        """The least x with P(X > x) <= p."""
        p = self._probabilities(p)
        seen, solution = known(p), self._solution
        if seen is not None and (seen > 0).any():
            solution = solution.down_to(float(seen[seen > 0].min()))
        possible = (visible(p) >= 0) & (visible(p) <= 1)
        grid = self._grid(backend(p).where(possible, p, 1.0))
        estimate = self._crop(quantile(solution, grid), p.shape)
        valid = self._per_time(self._valid, estimate.value.ndim) & possible
        return self._answer("isf", estimate, valid, 0.0, most=np.inf)

    def mean(self) -> Float[Array, "..."]:
        """E[X]."""
        return self.moment(1)

    def moment(self, k: int) -> Float[Array, "..."]:
        """E[X^k], for a whole number k."""
        k = checks.as_count(k, "k", least=0)
        if k > MAX_ORDER:
            raise ValueError(f"k is {k:,}, and the limit on the order of a moment is {MAX_ORDER}.")
        if k == 0:
            return self.sf(-1.0)
        unit = self._per_time(self._solution.scale()) ** k
        return self._summary(f"moment({k})", self._solution.moment(k), unit, most=np.inf)

    def plot(self, ax: "Axes | None" = None, *, x: Numbers | None = None, **style: Any) -> "Axes":
        """Draw P(X > x) on a logarithmic axis, one curve for each time, and return the axes.

        `x` sets the range; other keywords go to matplotlib's `plot`.
        """
        from jfluid.laws.plots import plot_tail

        return plot_tail(self, ax, x, style)

    def __repr__(self) -> str:
        when = "" if self._times is None else f" at t={checks.show(self._times)}"
        return f"<law of the {self._quantity}{when}>"

    @property
    def _shape(self) -> tuple[int, ...]:
        return () if self._times is None else self._times.shape

    def _range(self) -> np.ndarray:
        """From 0 to about where the tail has fallen by nine decades, for tables and plots."""
        scale = float(np.max(self._solution.scale()))
        levels = np.append(0.0, scale * 2.0 ** np.linspace(-16, 10, 127))
        value, error = (np.reshape(a, (-1, 128)) for a in self._at("sf", levels, 1.0, 0.0)[0])
        alive = (value > np.maximum(1e-9 * value[:, :1], 3 * error)).any(0)
        return np.array([0.0, levels[min(alive.sum(), 127)] if alive.any() else 1.0])

    def _per_time(self, array: Any, ndim: int = 0) -> Any:
        """One value for each time, shaped to broadcast against a result."""
        array = plain(array)[: math.prod(self._shape)]
        return array.reshape(self._shape + (1,) * (ndim - len(self._shape)))

    def _grid(self, x: Any) -> Points:
        """The same points for each time. Concrete ones are padded, to share compiled code."""
        x = x.ravel() if x.size else np.zeros(1)
        if not is_traced(x, self._solution):
            x = np.pad(x, (0, bucket(max(x.size, 8), 2 if x.size > 16 else 1) - x.size), "edge")
        return backend(x).broadcast_to(x, (len(self._valid), x.size))

    def _crop(self, estimate: Estimate, shape: tuple[int, ...]) -> Estimate:
        def cropped(array: Any) -> Any:
            array = plain(array)[: math.prod(self._shape), : math.prod(shape)]
            return array.reshape(self._shape + shape + array.shape[2:])

        return Estimate(*map(cropped, estimate))

    def _probabilities(self, p: Numbers) -> Any:
        p = as_points(p, "p", math.prod(self._shape))
        checks.require(p, "p", lambda v: (v >= 0) & (v <= 1), "a probability, from 0 to 1")
        return p

    def _levels(self, x: Numbers) -> tuple[Any, Any]:
        x = as_points(x, "x", math.prod(self._shape))
        checks.require(x, "x", lambda v: v == v, "a number")
        valid = self._per_time(self._valid, len(self._shape) + x.ndim)
        return x, valid & (visible(x) == visible(x))

    def _at(self, name: str, x: Numbers, below: float, above: float) -> tuple[Estimate, Any]:
        """A formula of the solution, extended to the x where the answer is certain."""
        x, valid = self._levels(x)
        inside = (visible(x) >= 0) & (visible(x) < np.inf)
        grid = self._grid(backend(x).where(inside, x, 0.0))
        value, error = self._crop(getattr(self._solution, name)(grid), x.shape)
        if is_traced(inside) or not inside.all():
            xp = backend(value, error, inside)
            value = xp.where(inside, value, xp.where(visible(x) < 0, below, above))
            error = xp.where(inside, error, 0.0)
        return Estimate(value, error), valid

    def _summary(self, name: str, estimate: Estimate, unit: Any = 1.0, most: float = 1.0) -> Array:
        estimate = Estimate(*map(self._per_time, estimate))
        return self._answer(name, estimate, self._per_time(self._valid), unit, most)

    def _answer(
        self, name: str, estimate: Estimate, valid: Any, unit: Any = 1.0, most: float = 1.0
    ) -> Float[Array, "..."]:
        value = vouch(estimate, self._tolerance, valid, name, self._advice, unit)
        return _confine(value, most) if is_traced(value) else on_device(np.clip(value, 0.0, most))


class ContentLaw(Law):
    """The distribution of a buffer's content, jointly with the state of the chain."""

    def joint_sf(self, x: Numbers) -> Float[Array, "... states"]:
        """P(Q > x and the chain is in state i), with i on a last axis."""
        x, valid = self._levels(x)
        finite = backend(x).clip(backend(x).where(visible(x) == visible(x), x, 0.0), -1.0, 1e300)
        estimate = self._crop(self._solution.joint_sf(self._grid(finite)), x.shape)
        return self._answer("joint_sf", estimate, valid[..., None])

    def p_empty(self) -> Float[Array, "..."]:
        """P(Q = 0)."""
        return self.cdf(0.0)

    def p_full(self) -> Float[Array, "..."]:
        """P(Q = buffer), which is 0 for an unlimited buffer."""
        return self._summary("p_full", self._solution.p_full())

    def loss(self) -> Float[Array, "..."]:
        """The rate at which fluid is lost over the rate at which it arrives, at that time."""
        return self._summary("loss", self._solution.loss())


@jax.custom_jvp
def _confine(value: Array, most: float) -> Array:
    """Undo rounding that leaves [0, most], without flattening the derivative there."""
    return jnp.clip(value, 0.0, most)


_confine.defjvp(lambda primals, tangents: (_confine(*primals), tangents[0]))
