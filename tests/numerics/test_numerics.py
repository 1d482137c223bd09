import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies

from jfluid.numerics import (
    complex_math,
    contour,
    exponential,
    mmatrix,
    periodic_mean,
    poisson,
    roots,
    tiles,
)
from tests.oracles import seeds


def test_poisson_keeps_its_digits_at_any_mean():
    pairs = [(0, 0.0), (1, 0.0), (0, 3.0), (7, 1e-9), (15, 20.0), (1100, 1e3), (99_000, 1e5)]
    k, mean = np.array(pairs).T
    with mpmath.workdps(40):
        exact = [mpmath.mpf(m) ** n * mpmath.exp(-m) / mpmath.factorial(n) for n, m in pairs]
    np.testing.assert_allclose(jax.jit(poisson.pmf)(k, mean), np.array(exact, float), rtol=3e-14)


def test_the_series_is_as_long_as_the_paper_says():
    assert poisson.terms_needed(500.0, 1e-5) - 1 in (598, 599)  # N = 598, or one to spare


@pytest.mark.parametrize("size", [5, 70])
def test_inverse_of_a_nearly_singular_matrix_is_right_in_every_entry(size):
    rng = np.random.default_rng(0)
    links = np.diag(10 ** rng.uniform(-4, 0, size - 1), 1) + np.diag(np.ones(size - 1), -1)
    sums = np.eye(size)[0] * 1e-30
    with mpmath.workdps(200):
        matrix = -mpmath.matrix(links)
        for i in range(size):
            matrix[i, i] = mpmath.fsum(links[i]) + sums[i]
        exact = np.array(mpmath.lu_solve(matrix, np.eye(size)[-1]).tolist(), float)
    np.testing.assert_allclose(jax.jit(mmatrix.inverse)(links, sums)[:, -1:], exact, rtol=1e-13)


@functools.partial(jax.jit, static_argnums=0)
def both_sides(is_cpu, up, gain, u, v, n, ends):
    """On (lines, segments, points), by way of seven lanes, of which one is idle."""
    plain, tiling = tiles.tiling(np.int64(3), np.int64(64), 3), tiles.tiling(np.int64(3), n + 1, 7)
    blank = jnp.zeros((32, 4, 7, 1))
    runs = tiles.prepare(*(a[..., None] for a in (up, 1 - gain, gain)), tiling, blank, is_cpu)

    def solve(given, ends, transposed):
        given = tiles.retile(jnp.moveaxis(given, 2, 0)[..., None], plain, tiling, blank)
        source, sink = lambda i, y: (given[i], y), lambda i, piece, y: y.at[i].set(piece)
        y, _, left = tiles.solve(runs, n, ends[..., None], source, sink, blank, blank, transposed)
        y = tiles.retile(y, tiling, plain, jnp.zeros((64, 4, 3, 1)))
        return jnp.moveaxis(y[..., 0], 0, 2), left[::-1, :, 0]

    back, back_ends = solve(v, 0 * ends, True)
    return jnp.where(np.arange(64) <= n, solve(u, ends, False)[0], 0), back, back_ends


@pytest.mark.parametrize("is_cpu", [True, False])
@given(seeds)
def test_tiles_match_a_loop_and_their_own_transpose(is_cpu, seed):
    rng = np.random.default_rng(seed)
    n, up = rng.integers(64), np.arange(3) < np.arange(4)[:, None]
    gain, ends = rng.choice([0, 1e-9, 0.1, 0.7, 1], (4, 3)), rng.random((2, 4))
    u, v = (rng.random((4, 3, 64)) * (np.arange(64) < stop) for stop in (n, n + 1))
    expected = np.zeros_like(u)
    for line in range(4):
        for value, segments, step in (
            (ends[0, line], range(line), 1),
            (ends[1, line], range(2, line - 1, -1), -1),
        ):
            for j in segments:
                ks = range(n + 1)[::step]
                expected[line, j, ks[0]] = value
                for k in ks[1:]:
                    value = (1 - gain[line, j]) * value + u[line, j, k - (step > 0)]
                    expected[line, j, k] = value
    y, back, back_ends = map(np.asarray, both_sides(is_cpu, up, gain, u, v, n, ends))
    np.testing.assert_allclose(y, expected, rtol=1e-13, atol=1e-140)
    assert (y * v).sum() == pytest.approx((u * back).sum() + (ends * back_ends).sum(), rel=1e-13)


def test_root_finder_copes_with_scales_and_jumps():
    where = np.array([1e-12, 3.0, 1e15])
    start = np.zeros(3), np.ones(3), np.ones(3)
    smooth = roots.first_crossing(lambda x: 1 - (x / where) ** 3, *start, 1e-12)
    stepped = roots.first_crossing(lambda x: jnp.where(x < where, 1.0, -1.0), *start, 1e-12)
    np.testing.assert_allclose([smooth, stepped], [where, where], rtol=2e-12)
    assert (stepped >= where).all()


def test_the_complex_exponential_errs_only_by_the_rounding_of_its_angle():
    z = np.random.default_rng(0).normal(size=(200, 2)) @ [1, 1j] * np.geomspace(1e-9, 100, 200)
    assert (abs(jax.jit(complex_math.exp)(z) / np.exp(z) - 1) <= 2e-15 + 4e-16 * abs(z)).all()


@pytest.mark.slow
def test_a_stiff_generators_exponential_and_its_derivative_keep_their_digits():
    """Rates 1e9 apart: more squarings than a derivative keeps, in a batch of several chunks."""
    jumps = np.array([[0, 1e9, 0.5], [2e9, 0, 0], [0, 0, 0]])
    change, x = np.array([[0, 3e8, 1], [0, 0, 2], [0, 0, 0]]), np.array([1e-9, 1.0, 90.0])

    def survival(step):
        generator = -mmatrix.assemble(jumps + step * change, jnp.zeros(3))
        return exponential.action(generator, jnp.array([1.0, 1, 0]), x, stochastic=True)[0]

    def exact(step, x):
        rates = mpmath.matrix(jumps) + step * mpmath.matrix(change)
        power = mpmath.expm((rates - mpmath.diag(rates * mpmath.ones(3, 1))) * x)
        return power[0, 0] + power[0, 1]

    both = jax.jit(jax.vmap(lambda step: (survival(step), jax.jacrev(survival)(step))))
    values, slopes = both(np.linspace(1, 0, 9001))
    with mpmath.workdps(80):
        for i, point in enumerate(map(mpmath.mpf, x)):
            slope = (exact(1e-25, point) - (value := exact(0, point))) / 1e-25
            assert values[-1, i] == pytest.approx(float(value), rel=1e-12, abs=0)
            assert slopes[-1, i] == pytest.approx(float(slope), rel=1e-6, abs=0)


def test_a_line_splits_and_inverts_a_two_sided_exponential():
    """e^{−2x} above 0, and 3e^x below."""

    @jax.jit
    def above_zero(x):
        line = contour.Line(jnp.array(-1.0), jnp.array(4.0), 3072)
        both = 1 / (line.nodes + 2) + 3 / (1 - line.nodes)
        return line.invert(contour.projector(3072)(jnp.stack([both, both])), x)

    for x, expected in (-1.0, 0.0), (0.5, np.exp(-1)), (4.0, np.exp(-8)):
        value, error = above_zero(x)
        assert abs(value - expected) <= error < 1e-11


@jax.jit
def mean_of_pulse(start, length):
    def f(x):
        return jnp.stack([((x - start) % 1 < length) * 1.0, jnp.cos(2 * np.pi * x) ** 2])

    return periodic_mean.mean_of(f, values=2, points=48, rounds=8, rtol=1e-5)


@given(strategies.floats(0, 1), strategies.floats(0.05, 0.95))
def test_a_periodic_mean_finds_the_jumps(start, length):
    (pulse, wave), error = mean_of_pulse(start, length)
    assert abs(pulse - length) <= error + 1e-15 < 1e-4
    assert wave == pytest.approx(0.5, abs=1e-3)
