import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given

import jfluid as jf
from tests import oracles
from tests.oracles import assert_matches, cases, queue_of, random_chain, seeds

METHOD = jf.Recurrence()
PAPER = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), 0.8)


def solve(queue, t, initial=None, **options):
    return jf.transient(queue, t, initial=initial, **{"method": METHOD, **options})


def sf(queue, t, x, initial):
    return solve(queue, t, initial).sf(x)


def is_short(case):
    return -np.diagonal(oracles.source_of(case).generator).min() * case["t"] <= 200


def arguments(case):
    queue, start = oracles.padded(case)
    return queue, case["t"], np.resize(np.array(case["x"], float), 8), start


class TestReferenceCases(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    @pytest.mark.reference
    def test_values(self):
        tail = self.variant(sf)
        for (case,) in (c.values for c in cases("transient", where=is_short)):
            assert_matches(tail(*arguments(case))[: len(case["x"])], case)

    @chex.variants(with_jit=True, without_jit=True)
    @pytest.mark.slow
    def test_gradients(self):
        gradient = self.variant(jax.grad(sf))
        for (case,) in (c.values for c in cases("transient_gradient")):
            queue = oracles.padded(case)[0]
            result = gradient(queue, case["t"], case["x"], case.get("initial"))
            assert_matches(oracles.pick_derivative(result, case), case)
            assert not np.diagonal(result.source.generator).any()


@pytest.mark.slow
@pytest.mark.parametrize("case", cases("transient", where=lambda case: not is_short(case)))
def test_long_reference_cases_are_pruned_within_their_bound(case):
    law, x = solve(queue_of(case), case["t"], case["initial"]), case["x"]
    assert_matches(law.sf(x), case)
    assert (abs(law.sf(x) - np.array(case["values"])) <= law.error(x) + 1e-11 * law.sf(x)).all()


@pytest.mark.parametrize("seed", [1, 4])
def test_error_is_a_bound_at_the_tightest_tolerance(seed):
    jumps, rates, start = random_chain(seed)
    x = 2 * (rates.max() - 2) * np.array([0, 0.1, 0.5, 0.9, 0.99])
    law = solve(jf.FluidQueue(jf.Source(jumps, rates), 2), 2.0, start, rtol=1e-12, atol=1e-100)
    exact = oracles.exact_transient(jumps, rates - 2, start, 2.0, x)
    for value, error, truth in zip(law.sf(x).tolist(), law.error(x).tolist(), exact, strict=True):
        assert abs(value - truth) <= error <= 1e-12 * value


@given(seeds)
def test_units_and_the_order_of_states_do_not_matter(seed):
    jumps, rates, start = random_chain(seed)
    rng, x = np.random.default_rng(seed), np.array([0, 0.37, 1.3, 2.9])
    order, (time, volume) = rng.permutation(4), 2.0 ** rng.integers(-40, 40, 2)
    other = jf.Source(jumps[np.ix_(order, order)] / time, rates[order] * volume / time)
    np.testing.assert_allclose(
        sf(jf.FluidQueue(other, 2 * volume / time), 2 * time, x * volume, start[order]),
        sf(jf.FluidQueue(jf.Source(jumps, rates), 2), 2.0, x, start),
        rtol=1e-11,
    )


@given(seeds)
def test_a_jump_is_the_chance_of_never_leaving_one_rate(seed):
    jumps, rates, start = random_chain(seed)
    source = jf.Source(jumps, rates)
    law = solve(jf.FluidQueue(source, 2), 2.0, start)
    for rate in np.unique(rates[rates > 2]):
        same, x = rates == rate, 2 * (rate - 2)
        stay = scipy.linalg.expm(2 * np.asarray(source.generator)[np.ix_(same, same)])
        before, on = law.sf([np.nextafter(x, 0), x])
        assert before - on == pytest.approx(start[same] @ stay.sum(1), abs=1e-13)


def test_the_whole_law_is_consistent():
    law, x = solve(PAPER, [1.0, 6.0]), np.array([-1, 0, 0.1, 0.5, 1.1, 9, np.inf])
    np.testing.assert_allclose(law.sf(x) + law.cdf(x), 1, rtol=1e-13)
    np.testing.assert_allclose(law.p_empty(), 1 - law.sf(0), rtol=1e-13)
    np.testing.assert_allclose(law.joint_sf(x).sum(-1), law.sf(x), rtol=1e-13)
    np.testing.assert_allclose(law.joint_sf(-1), np.array([[4, 4, 1]] * 2) / 9, rtol=1e-13)
    slope = oracles.central_difference(law.sf, x[2:5])
    np.testing.assert_allclose(law.pdf(x[2:5]), -slope, rtol=1e-7)
    nodes, weights = np.polynomial.legendre.leggauss(32)
    for k in (1, 3):
        integral = 0
        for low, high in ((0, 1.2), (1.2, 7.2)):
            y = low + (high - low) * (nodes + 1) / 2
            integral += (high - low) / 2 * weights @ (k * y ** (k - 1) * law.sf(y)[1])
        assert law.moment(k)[1] == pytest.approx(float(integral), rel=1e-12)


def test_quantiles_stop_on_atoms():
    law = solve(PAPER, 1.0)
    x = law.isf([1, 0.7, 0.5, 0.3, 0.1, 1e-20, 0])
    np.testing.assert_allclose(x[np.array([0, 1, 3, 5, 6])], [0, 0, 0.2, 1.2, 1.2], rtol=1e-14)
    np.testing.assert_allclose(law.sf(x[np.array([2, 4])]), [0.5, 0.1], rtol=1e-11)


def test_the_left_tail_keeps_its_digits():
    """The buffer is empty only if the source has died and what it sent has drained."""
    queue = jf.FluidQueue(jf.Source([[0, 1e-13], [0, 0]], [3, 0]), 1)
    law = solve(queue, 3.0, 0, atol=1e-30)
    assert law.p_empty() == pytest.approx(1e-13, rel=1e-9, abs=0)
    assert law.pdf(1.0) == pytest.approx(1e-13 / 3, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("source", "t", "expected"),
    [
        (jf.Source([[0]], [3]), 2.0, [1, 1, 1, 0]),
        (jf.Source([[0]], [1]), 2.0, [1, 0, 0, 0]),
        (jf.Source([[0, 1], [1, 0]], [0, 0.5]), 2.0, [1, 0, 0, 0]),
        (jf.Source([[0, 1], [1, 0]], [3, 0]), 0.0, [1, 0, 0, 0]),
        (jf.Source([[0, 1], [0, 0]], [3, 1]), 2.0, [1, 1, np.exp(-1.5), 0]),
    ],
)
def test_degenerate_models(source, t, expected):
    np.testing.assert_allclose(sf(jf.FluidQueue(source, 1), t, [-1, 0, 3, 4], 0), expected, 1e-13)


def test_a_capacity_that_is_a_source():
    link = jf.Source([[0, 0.2], [1, 0]], [1.5, 0])
    generator = jf.superpose(PAPER.source, link).generator
    same = jf.FluidQueue(jf.Source(generator, [0, 0, 1, 1, 2, 2]), [1.5, 0] * 3)
    expected = sf(same, 2.0, 0.7, None)
    assert sf(jf.FluidQueue(PAPER.source, link), 2.0, 0.7, None) == pytest.approx(float(expected))


def test_a_large_sparse_generator():
    """A ring on which the first state alone fills, and is never seen again."""
    ring = scipy.sparse.eye_array(1500, k=1) + scipy.sparse.eye_array(1500, k=-1499)
    queue = jf.FluidQueue(jf.Source(ring, np.append(2.0, np.ones(1499))), 1)
    assert sf(queue, 3.0, 2.0, 0) == pytest.approx(np.exp(-2), rel=1e-12)


@pytest.mark.slow
def test_forward_reverse_and_second_derivatives_match_differences():
    jumps, _, start = random_chain(3)
    rng, rates = np.random.default_rng(0), np.array([0.5, 3, 3, 3])
    direction = rng.random((4, 4)) * (1 - np.eye(4)), rng.random(4), np.array([1, -1, 2, -2]) / 20

    def along(e):
        source = jf.Source(
            jumps + 0.1 + e * direction[0] - 0.1 * np.eye(4), rates + e * direction[1]
        )
        queue = jf.FluidQueue(source, 2 + e / 3)
        return sf(queue, 2 + e, 0.8 - e, start + e * direction[2])

    slope, curvature = jax.jit(lambda e: jax.jvp(jax.grad(along), (e,), (1.0,)))(0.0)
    assert slope == pytest.approx(oracles.central_difference(along, 0.0), rel=1e-7)
    assert jax.jvp(along, (0.0,), (1.0,))[1] == pytest.approx(float(slope), rel=1e-9)
    second = (along(1e-4) - 2 * along(0.0) + along(-1e-4)) / 1e-8
    assert curvature == pytest.approx(float(second), rel=1e-4)


@pytest.mark.slow
def test_a_batch_may_change_which_states_fill_and_keeps_its_faults_apart():
    def tail(capacity, t):
        return sf(jf.FluidQueue(PAPER.source, capacity), t, 0.3, 0)

    capacity, t = np.array([0.5, 1.0, 1.5, 2.5, -1.0, 0.5, 0.5]), np.array([2.0] * 5 + [-1, 1e4])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(tail)))(capacity, t)
    np.testing.assert_allclose(values[:4], [tail(c, 2.0) for c in capacity[:4]], rtol=1e-8)
    from_above = [(tail(c + 1e-7, 2.0) - tail(c, 2.0)) / 1e-7 for c in capacity[:4]]
    np.testing.assert_allclose(slopes[:4], from_above, rtol=1e-5)
    assert np.isnan(values[4:]).all()
    assert np.isnan(slopes[4:]).all()


def test_a_derivative_by_the_level_is_refused_or_nan():
    def tail(level):
        return solve(PAPER, 1.0, 0, level=level).sf(0.1)

    assert np.isnan(jax.jit(jax.value_and_grad(tail))(0.0)).all()
    with pytest.raises(ValueError, match="derivative by the level.*Transform"):
        jax.grad(tail)(0.0)


def test_too_few_steps_warn():
    with pytest.warns(jf.AccuracyWarning, match="^p_empty misses.*the recurrence.*max_steps"):
        solve(PAPER, 6.0, method=jf.Recurrence(max_steps=20)).p_empty()


def test_stationarity_detection_agrees_with_the_exact_series():
    queue, x = jf.FluidQueue(PAPER.source, 1.4), [0, 0.5, 2]
    law = solve(queue, 150.0, 0, method=jf.Recurrence(detect_stationarity=True), atol=1e-8)
    np.testing.assert_allclose(law.sf(x), sf(queue, 150.0, x, 0), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: solve(PAPER, [1, -2]), r"t\[1\] is -2"),
        (lambda: solve(PAPER, 1, 3), "a state from 0 to 2"),
        (lambda: solve(PAPER, 1, [0.5, 0.5]), r"shape \(3,\)"),
        (lambda: solve(PAPER, 1, [0.5, 0.6, 0]), "sum of initial is 1.1"),
        (lambda: solve(PAPER, 1, rtol=-1), "rtol"),
        (lambda: solve(PAPER, 1, method="fast"), "method must be"),
        (lambda: solve(PAPER.source, 1), "FluidQueue"),
        (lambda: solve(PAPER, 1e9), "steps.*GB"),
        pytest.param(
            lambda: solve(jf.FluidQueue(jf.OnOff(5000, 1, 1), 2500), 1).sf(0),
            "limit is .*Transform",
            marks=pytest.mark.slow,
        ),
        (lambda: solve(jf.FluidQueue(jf.Source(np.zeros((2, 2)), [0, 1]), 1), 1), r"\[0\], \[1\]"),
        (lambda: solve(PAPER, 1).sf(np.nan), "x is nan"),
        (lambda: solve(PAPER, 1).isf(2), "p is 2"),
    ],
)
def test_mistakes_are_named(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()


def test_32_bit_mode_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="64-bit"):
        solve(PAPER, 1.0)


def test_the_gradient_exports_for_cuda():
    exported = jax.export.export(jax.jit(jax.grad(sf)), platforms=["cuda"])
    assert "callback" not in exported(PAPER, 1.0, jnp.ones(()), 0).mlir_module()


def test_plot_draws_jumps_as_gaps():
    ax = solve(PAPER, 1.0).plot()
    assert ax.get_yscale() == "log"
    assert [round(c.get_segments()[0][0, 0], 9) for c in ax.collections] == [0.2, 1.2]


@pytest.mark.slow
def test_a_batch_may_mix_many_steps_with_many_filling_rates():
    def tail(pace, capacity):
        queue = jf.FluidQueue(jf.OnOff(15, pace / 2, pace), capacity)
        return jf.transient(queue, 1.0, initial=8, method=jf.Recurrence()).sf([0.0, 0.3]).sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(tail)))
    paces, capacities = np.array([0.1, 14.0]), np.array([0.5, 11.5])
    alone = [both(paces[[i, i]], capacities[[i, i]]) for i in (0, 1)]
    np.testing.assert_allclose(both(paces, capacities), np.array(alone)[..., 0].T, 1e-9, 1e-12)
