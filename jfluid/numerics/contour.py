"""Two-sided Laplace transforms f(ξ) = ∫ e^{−ξx} F(x) dx, sampled on a vertical line.

The nodes are ξ = γ + iaω, with ω the sinh of a grid, so one set of them serves every x. The
trapezoidal rule converges geometrically there, and so does the rule that takes every other node
for a principal value (Stenger 1993, "Numerical Methods Based on Sinc and Analytic Functions").
The difference between the even nodes' sum and the odd ones' shows the error.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Complex, Float

from jfluid.jaxtools.precision import ROUNDOFF
from jfluid.jaxtools.records import Record, static
from jfluid.numerics import phasors
from jfluid.numerics.phasors import size_of

_CUTS = np.pi / 2 * np.array([[1.0], [0.88]])  # radians a node; half of the grid aliases at π
_STRETCH = {1: 13.7, 11: 28.0, 41: 16.0}  # asinh ω, as a polynomial on [−1, 1]
_FILTER_WIDTH = 11.5  # in radians, for an error of e^{−width² / 4}

Samples = Complex[Array, " nodes"]
Functions = Complex[Array, "functions nodes"]


class _Quadrature(NamedTuple):
    omega: Float[np.ndarray, " nodes"]
    weight: Float[np.ndarray, " nodes"]
    slip: Float[np.ndarray, " nodes"]  # what rounding took from ω, which neighbours' gaps feel
    log_step: Float[np.ndarray, " nodes"]
    inward: Float[np.ndarray, " nodes"]  # the distance from the nearer end, in nodes


@functools.cache
def _grid(size: int) -> _Quadrature:
    """ω grows by a fixed factor up to about 1e4, then ever faster up to 1e24."""
    share = np.arange(1 - size, size, 2, dtype=np.longdouble) / (size - 1)
    stretched = sum(factor * share**power for power, factor in _STRETCH.items())
    slope = sum(power * factor * share ** (power - 1) for power, factor in _STRETCH.items())
    log_step = slope * np.longdouble(2) / (size - 1)
    omega, weight = np.sinh(stretched), log_step * np.cosh(stretched)
    arrays: tuple = (
        omega,
        weight,
        omega - omega.astype(float),
        log_step,
        (1 - abs(share)) * size / 2,
    )
    return _Quadrature(*(a.astype(float) for a in arrays))


def _at_infinity(f: Complex[Array, "*functions nodes"]) -> Complex[Array, " *functions"]:
    """The limit, from the two nodes near ±1e11 i."""
    far = f.shape[-1] // 31
    return (f[..., far] + f[..., -1 - far]) / 2


class Line(Record):
    """The line Re ξ = `shift`. The nodes are even up to a height of `scale`, then geometric."""

    shift: Float[Array, ""]
    scale: Float[Array, ""]
    size: int = static()

    @property
    def nodes(self) -> Samples:
        return self.shift + 1j * self.scale * _grid(self.size).omega

    def resolved(self, x: Float[Array, ""]) -> Float[Array, "2 nodes"]:
        """A smooth step to 0 where e^{ξx} turns too fast for the nodes, and an earlier step."""
        _, weight, _, log_step, inward = _grid(self.size)
        width = np.minimum(_FILTER_WIDTH * log_step, _CUTS / 6)
        phase = lax.stop_gradient(jnp.abs(x) * self.scale) * weight
        return erfc(jnp.maximum((phase - _CUTS) / width, 6 - inward / 4)) / 2

    def bound(self, f: Samples) -> Float[Array, ""]:
        """About the largest |F(x)| e^{−γx}."""
        return size_of(f) @ _grid(self.size).weight * self.scale / (2 * np.pi)

    def invert(self, f: Complex[Array, "2 nodes"], x: Float[Array, ""]) -> tuple[Array, Array]:
        """F(x) and its error, from f and a rougher f. At a jump, the middle."""
        omega, weight, *_ = _grid(self.size)
        steps, growth = self.resolved(x), jnp.exp(self.shift * x)
        turning = phasors.exp(1j * jnp.where(steps[0] > 0, self.scale * omega, 0) * x)
        terms = f * steps * turning * (self.scale * weight / (2 * np.pi))
        (even, odd), rough = terms[0].reshape(-1, 2).sum(0), terms[1].sum()
        rounding = ROUNDOFF * (8 + jnp.abs(self.shift * x)) * size_of(terms[0]).sum()
        unseen = (1 - steps[1, self.size // 2]) * self.bound(f[0])
        error = size_of(even - odd) + size_of(even + odd - rough) + rounding + unseen
        return growth * (even + odd), lax.stop_gradient(growth * error)

    def jump(self, f: Samples) -> Complex[Array, ""]:
        """F(0+) − F(0−)."""
        return _at_infinity(self.nodes * f)


def projector(size: int) -> Callable[[Functions], Functions]:
    """From the transform of F to that of F 1(x > 0) on the same line, by Cauchy's integral."""
    # Without the barrier, XLA would compute the table and store it in the program.
    omega, weight, slip = lax.optimization_barrier(_grid(size)[:3])
    gaps = (omega[::2] - omega[1::2, None]) + (slip[::2] - slip[1::2, None])
    hilbert = weight[1::2, None] / (np.pi * gaps)

    def positive_part(f: Functions) -> Functions:
        # A jump at 0 would reach past the grid's ends. This one lies on x < 0, so it can go. Its
        # pole lies far enough out to keep it no larger than f, whose digits it would take.
        jump = lax.stop_gradient(_at_infinity(1j * omega * f))[:, None]
        f -= jump / (1j * omega - 1 - size_of(jump) / (size_of(f).max(1, keepdims=True) + 1e-300))
        parts = jnp.stack([f.real, f.imag])
        # The grid is symmetric, so one table serves both halves.
        even, odd = jnp.stack([parts[..., 1::2], -parts[..., -2::-2]]) @ hilbert
        real, imag = jnp.stack([even, odd[..., ::-1]], -1).reshape(parts.shape)
        return f / 2 + lax.complex(imag, -real)

    return positive_part
